/* The test that an enclosure lies in a core: {x : normals (x - origin) <= offsets}, or, for an ellipsoid,
 * {x : |normals (x - origin)|_2 <= its first offset}. */
enum { IS_ELLIPSOID, LAW, FIRST_FACET, LAST_FACET }; /* columns of `cores` */

/* A row's value at the centre; how far the slack and rounding can move it; and how far the whole box can. */
typedef struct {
    double value, slack, box;
} extent;

static inline extent along(int core, long facet)
{
    const double rounding = (DSPS_STATES + 4) * 0x1p-52;
    double value = 0, slack = 0, box = 0;
    for (int axis = 0; axis < DSPS_STATES; axis++) {
        const form *x = STATES + axis;
        const double weight = normals[facet][axis], offset = x->centre - origins[core][axis];
        value += weight * offset;
        slack += fabs(weight) * (x->slack + rounding * (fabs(offset) + radius(x)));
        box += fabs(weight) * radius(x);
    }
    return (extent){value, slack * UP + TINY, box * UP};
}

/* The row times the states' columns, in `work.image`. */
static void load_row(long facet)
{
    clear_columns(work.image, 0, work.used);
    for (int axis = 0; axis < DSPS_STATES; axis++)
        add_columns(work.image, STATES[axis].columns, normals[facet][axis], STATES[axis].count);
}

#if DSPS_POLYTOPES
/* Begins at the facet that failed last, since it will most likely fail again. */
static int in_polytope(int core)
{
    const long first = cores[core][FIRST_FACET], count = cores[core][LAST_FACET] - first;
    const long hint = first <= work.hint && work.hint < first + count ? work.hint - first : 0;
    for (long place = hint; place < hint + count; place++) {
        const long facet = first + (place < count ? place : place - count);
        extent row = along(core, facet);
        const double room = (offsets[facet] - row.value) / UP;
        if (row.slack < room && !(row.slack + row.box < room)) {
            load_row(facet);
            row.box = spread_of(work.image, work.used);
        }
        if (!(row.slack + row.box < room)) {
            work.hint = facet;
            return 0;
        }
    }
    return 1;
}
#endif

#if DSPS_ELLIPSOIDS
/* By the triangle inequality, over the centre, the ellipsoid and each generator. */
static int in_ellipsoid(int core)
{
    double squares = 0, *lengths = work.importance;
    for (long facet = cores[core][FIRST_FACET]; facet < cores[core][LAST_FACET]; facet++) {
        const extent row = along(core, facet);
        squares += squared(fabs(row.value) + row.slack);
    }
    if (!(squares < 1))
        return 0;
    clear_columns(lengths, 0, work.used);
    for (long facet = cores[core][FIRST_FACET]; facet < cores[core][LAST_FACET]; facet++) {
        load_row(facet);
        for (int c = 0; c < work.used; c++)
            lengths[c < DSPS_BALL ? 0 : c] += squared(work.image[c]);
    }
    double total = sqrt(squares);
    for (int c = 0; c < work.used; c++)
        total += sqrt(lengths[c]);
    return total * UP * UP < offsets[cores[core][FIRST_FACET]];
}
#endif

/* If so, `work` holds the law of the core. */
static int has_entered(void)
{
    for (int core = 0; core < DSPS_POLYTOPES + DSPS_ELLIPSOIDS; core++) {
        work.core_law = (int)cores[core][LAW];
#if DSPS_POLYTOPES
        if (!cores[core][IS_ELLIPSOID] && in_polytope(core))
            return 1;
#endif
#if DSPS_ELLIPSOIDS
        if (cores[core][IS_ELLIPSOID] && in_ellipsoid(core))
            return 1;
#endif
    }
    return 0;
}
