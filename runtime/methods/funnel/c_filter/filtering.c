/* Chooses an input from which the funnel is proved: the wanted one, or one near it, or a backup law's.
 * An input other than a backup law's must pass with more caution than a state needs to be in the set. So the
 * next state is in the set with room to spare, although an enclosure from inside another need not lie in it. */
#define FOR_BACKUP 0.0 /* degrees of caution */
#define FOR_SET 1.0
#define FOR_WANTED 2.0
#define FINE_FOR_ONE 0x1p-10 /* control: a share of the way from the backup to the wanted input */
#define FINE_FOR_MORE 0x1p-6
#define TURNS 5     /* halvings of the angle at which the search looks aside */
#define EFFORT 1.25 /* times one funnel's limit: the steps after which the search ends */

typedef struct {
    const double *wanted;
    double backup[DSPS_CONTROLS], best[DSPS_CONTROLS], tried[DSPS_CONTROLS];
    int law; /* that proves the state */
} search;

static void copy_input(double *into, const double *from)
{
    for (int control = 0; control < DSPS_CONTROLS; control++)
        into[control] = from[control];
}

static double clamped(double value, const double ends[2])
{
    return smaller(larger(value, ends[0]), ends[1]);
}

static double distance(const search *s, const double *input)
{
    double total = 0;
    for (int control = 0; control < DSPS_CONTROLS; control++)
        total = hypot(total, input[control] - s->wanted[control]);
    return total;
}

/* Moves each control within its limits, or to the nearest of its values. NaN stands after the last of those. */
static void allow(double *input)
{
    for (int control = 0; control < DSPS_CONTROLS; control++) {
        const double tried = input[control];
        double gap = INFINITY;
        input[control] = clamped(tried, limits[control]);
        for (long place = 0; place < DSPS_VALUES; place++)
            if (fabs(values[control][place] - tried) < gap) {
                input[control] = values[control][place];
                gap = fabs(input[control] - tried);
            }
    }
}

/* Under so many laws from this one on. If so, the tried input becomes the best. */
static int is_better(search *s, int law, int laws)
{
    allow(s->tried);
    if (!(distance(s, s->tried) < distance(s, s->best)))
        return 0;
    for (int control = 0; control < DSPS_CONTROLS; control++)
        set_interval(CONTROLS + control, s->tried[control], 0);
    run(ALLOWED);
    if (truth(ALLOWED, 0) != EVERYWHERE || proving_law(law, laws, FOR_WANTED, s->tried) < 0)
        return 0;
    copy_input(s->best, s->tried);
    return 1;
}

/* Tries a little nearer to the wanted input than the best, and to one side. */
static void turn_aside(search *s, int control, double angle)
{
    const double before = distance(s, s->best);
    copy_input(s->tried, s->best);
    s->tried[control] += angle * before;
    const double share = (1 - angle * angle / 4) * before / distance(s, s->tried);
    for (int each = 0; each < DSPS_CONTROLS; each++)
        s->tried[each] = s->wanted[each] + share * (s->tried[each] - s->wanted[each]);
}

/* Tries so much of the way from the backup to the wanted input. */
static void go_towards(search *s, double share)
{
    for (int control = 0; control < DSPS_CONTROLS; control++) {
        const double goal = clamped(s->wanted[control], limits[control]);
        s->tried[control] = s->backup[control] + share * (goal - s->backup[control]);
    }
}

/* Whether the best input is now another than the backup. */
static int approach(search *s)
{
    const double fine = DSPS_CONTROLS == 1 ? FINE_FOR_ONE : FINE_FOR_MORE, most = EFFORT * DSPS_STEPS;
    double low = 0, angle = 1;
    int best_law = s->law, has_moved = 0;
    copy_input(s->tried, s->wanted);
    if (is_better(s, s->law, DSPS_LAWS))
        return 1;
    work.spent = 0;
    for (int other = s->law; other < s->law + DSPS_LAWS; other++) {
        /* A later law must first show that it gains a little. */
        double high = 1, share = other == s->law ? 0.5 : low + 2 * fine;
        while (high - low > fine && share < high && (other == s->law || work.spent < most)) {
            go_towards(s, share);
            if (is_better(s, other, 1)) {
                best_law = other;
                has_moved = 1;
            }
            if (distance(s, s->tried) >= distance(s, s->best))
                low = share;
            else
                high = share;
            share = other == s->law || high - low > 3 * fine ? (low + high) / 2 : high;
        }
    }
    for (int turn = 0; DSPS_CONTROLS > 1 && turn < TURNS; turn++, angle /= 2)
        for (int way = 0; way < 2 * DSPS_CONTROLS && work.spent < most; way++) {
            turn_aside(s, way / 2, way % 2 ? angle : -angle);
            has_moved |= is_better(s, best_law, 1);
        }
    return has_moved;
}

/* Returns 0 if the law's value is beyond the doubles. */
static int load_backup(search *s)
{
    for (int axis = 0; axis < DSPS_STATES; axis++)
        set_interval(STATES + axis, work.start[axis], 0);
    work.used = DSPS_BALL;
    run(FIRST_LAW + s->law);
    for (int control = 0; control < DSPS_CONTROLS; control++) {
        s->backup[control] = clamped(CONTROLS[control].centre, saturations[s->law * DSPS_CONTROLS + control]);
        if (!isfinite(s->backup[control]))
            return 0;
    }
    copy_input(s->best, s->backup);
    return 1;
}

/* Returns 0 for a state that is not finite, or too many turns from its range. */
static int load_start(const double state[DSPS_STATES])
{
    for (int axis = 0; axis < DSPS_STATES; axis++) {
        if (!isfinite(state[axis]))
            return 0;
        work.start[axis] = state[axis];
        work.start_radius[axis] = 0;
    }
#ifdef DSPS_CIRCLES
    for (int circle = 0; circle < DSPS_CIRCLES; circle++) {
        const int axis = (int)circles[circle][0];
        double low = state[axis], high = state[axis];
        if (!read_modulo(circles[circle], &low, &high))
            return 0;
        const double middle = low == high ? low : low / 2 + high / 2;
        work.start[axis] = middle;
        work.start_radius[axis] = low == high ? 0 : nextafter(larger(high - middle, middle - low), INFINITY);
    }
#endif
    return 1;
}

/* With no wanted input, a backup law's. */
static int choose(const double state[DSPS_STATES], const double *wanted, double input[DSPS_CONTROLS])
{
    search s = {wanted, {0}, {0}, {0}, 0};
    if (!load_start(state))
        return 0;
    reset_registers();
    s.law = proving_law(0, DSPS_LAWS, FOR_SET, 0);
    if (s.law < 0)
        s.law = proving_law(0, DSPS_LAWS, FOR_BACKUP, 0);
    if (s.law < 0 || !load_backup(&s))
        return 0;
    /* The backup is rounded, so the law's own funnel does not speak for it. */
    if (!(wanted && approach(&s)) && proving_law(s.law, DSPS_LAWS, FOR_BACKUP, s.backup) < 0)
        return 0;
    copy_input(input, s.best);
    return 1;
}
