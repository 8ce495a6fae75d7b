/* Keeps an enclosure's size bounded: slack becomes generators, and the least of them join the ellipsoid.
 * Under the first rows of `metric` a core is about a unit ball; its last row has that core's widths. */
#define WIDTHS metric[DSPS_STATES]
#define LEAST_SLACK 1e-10 /* of a core's size. Slack wraps, which costs nothing while it is this small */
#define LEAST_GENERATOR 1e-6
#define HELD_SHARE 2.0 /* of the states' largest generator: what a held value's whole range counts for */
#define THRESHOLD_BISECTIONS 12
#define HOPELESS 1e6 /* core widths */

static int is_hopeless(const form *states)
{
    for (int axis = 0; axis < DSPS_STATES; axis++)
        if (!(radius(states + axis) < HOPELESS * WIDTHS[axis]))
            return 1;
    return 0;
}

/* Each generator's length in the metric. The ellipsoid's columns all get their joint length. */
static void weigh(const form *x, int count)
{
    double largest = 0, joint = 0;
    for (int c = 0; c < work.used; c++)
        work.importance[c] = TINY * TINY;
    for (int row = 0; row < DSPS_STATES; row++) {
        set_columns(work.image, x[row].columns, metric[row][row], work.used);
        for (int axis = row + 1; axis < DSPS_STATES; axis++)
            add_columns(work.image, x[axis].columns, metric[row][axis], work.used);
        for (int c = 0; c < work.used; c++)
            work.importance[c] += squared(work.image[c]);
    }
    for (int c = 0; count > DSPS_STATES && c < work.used; c++)
        largest = larger(largest, work.importance[c]);
    for (int row = DSPS_STATES; row < count; row++) {
        const double weight = HELD_SHARE * sqrt(largest) / (x[row].spread + TINY);
        for (int c = 0; c < work.used; c++)
            work.importance[c] += squared(weight * x[row].columns[c]);
    }
    for (int c = 0; c < DSPS_BALL; c++)
        joint += work.importance[c];
    for (int c = 0; c < work.used; c++)
        work.importance[c] = sqrt(c < DSPS_BALL ? joint : work.importance[c]);
}

/* At most DSPS_KEPT of the generators are above it. */
static double threshold_of_kept(void)
{
    double low = LEAST_GENERATOR, high = LEAST_GENERATOR, threshold = LEAST_GENERATOR;
    for (int c = DSPS_BALL; c < work.used; c++)
        high = larger(high, work.importance[c]);
    for (int turn = 0; turn < THRESHOLD_BISECTIONS; turn++) {
        int above = 0;
        for (int c = DSPS_BALL; c < work.used; c++)
            above += work.importance[c] > threshold;
        if (above > DSPS_KEPT)
            low = threshold;
        else
            high = threshold;
        if (high == low)
            break;
        threshold = sqrt(low * high);
    }
    return high;
}

/* For any weights w > 0, the ellipsoid of (sum w) (sum Q / w) holds the sum of those of the Q (Cauchy-Schwarz).
 * The diagonal is raised past the rounding of this sum and of its Cholesky factor (Higham, 2002, theorem 10.3). */
static void sum_ellipsoids(const form *x, int count, double threshold)
{
    double total = work.importance[0];
    for (int c = DSPS_BALL; c < work.used; c++)
        total += work.importance[c] > threshold ? 0 : work.importance[c];
    for (int row = 0; row < count; row++)
        clear_columns(work.square[row], 0, row + 1);
    for (int c = 0; c < work.used; c++) {
        if (c >= DSPS_BALL && work.importance[c] > threshold)
            continue;
        const double share = total * UP / work.importance[c];
        for (int row = 0; row < count; row++) {
            const double scaled = x[row].columns[c] * share;
            for (int other = 0; scaled != 0 && other <= row; other++)
                work.square[row][other] += scaled * x[other].columns[c];
        }
    }
    const double raised = 1 + (double)count * (work.used + count + 8) * 0x1p-50;
    for (int row = 0; row < count; row++)
        work.square[row][row] = work.square[row][row] * raised + TINY * TINY;
}

/* Cholesky's, in place, of the lower triangle. */
static int factor(int count)
{
    for (int row = 0; row < count; row++)
        for (int other = 0; other <= row; other++) {
            double rest = work.square[row][other];
            for (int c = 0; c < other; c++)
                rest -= work.square[row][c] * work.square[other][c];
            if (row == other && !(0 < rest && rest < INFINITY))
                return 0;
            work.square[row][other] = row == other ? sqrt(rest) : rest / work.square[other][other];
        }
    return 1;
}

static void merge(form *x, int count)
{
    int kept = DSPS_BALL;
    for (int row = 0; row < count; row++)
        widen(x + row, work.used);
    weigh(x, count);
    const double threshold = threshold_of_kept();
    sum_ellipsoids(x, count, threshold);
    const int is_factored = factor(count);
    for (int row = 0; row < count; row++) {
        double *columns = x[row].columns;
        for (int c = 0; c < DSPS_BALL; c++)
            columns[c] = c <= row ? work.square[row][c] : 0;
        kept = DSPS_BALL;
        for (int c = DSPS_BALL; c < work.used; c++) {
            columns[kept] = columns[c];
            kept += work.importance[c] > threshold;
        }
        x[row].count = kept;
        x[row].spread = is_factored ? spread_of(columns, kept) : INFINITY;
        x[row].slack += is_factored ? 0 : INFINITY;
    }
    const int third = (kept - DSPS_BALL) / 3;
    work.used = kept;
    work.limit = kept + (third > 2 * DSPS_BALL ? third : 2 * DSPS_BALL);
}

/* Of so many registers: the states, and then any held values. Every other register is void after it. */
static void settle(form *x, int count)
{
    for (int row = 0; row < count; row++) {
        const double size = row < DSPS_STATES ? WIDTHS[row] : fabs(x[row].centre) + TINY / squared(LEAST_SLACK);
        if (x[row].slack > LEAST_SLACK * size) {
            add_generator(x + row, x[row].slack);
            x[row].slack = 0;
        }
    }
    if (work.used > work.limit)
        merge(x, count);
}
