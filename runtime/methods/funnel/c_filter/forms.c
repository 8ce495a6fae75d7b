/* Affine forms. A register holds centre + l . eta + g . epsilon, within its slack. The unknowns are
 * shared by all registers: eta lies in the unit ball and has the first DSPS_BALL columns, and each
 * epsilon lies in [-1, 1]. Slack is a register's own, and takes each rounding. NaN or an infinite slack
 * means that nothing is known, and passes no test. */
#include <float.h>
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "the proof does not hold with -ffast-math or -ffinite-math-only"
#endif
#if FLT_EVAL_METHOD == 2 || FLT_EVAL_METHOD < 0
#error "the proof needs each operation rounded to a double"
#endif
#ifndef DSPS_STORAGE
#define DSPS_STORAGE static
#endif

#define UP (1 + 0x1p-38)   /* above the rounding of any sum of sizes here */
#define ROUNDING 0x1p-50   /* of a few operations */
#define TINY 1e-140        /* above all that underflow takes; its square is not subnormal */
#define OWN_GENERATOR 0.02 /* of the spread: a larger remainder gets one, so that its uses can cancel */

typedef struct {
    double centre, spread, slack; /* the spread bounds |l|_2 + |g|_1 */
    double *columns;              /* past the count, they hold rubbish */
    int count;
} form;

/* An enclosure of the states. With a spread of 0, a state has no columns. */
typedef struct {
    double centre[DSPS_STATES], spread[DSPS_STATES], slack[DSPS_STATES], columns[DSPS_STATES][DSPS_COLUMNS];
    int used, limit; /* an empty place has 0 used */
} member;

DSPS_STORAGE struct {
    form registers[DSPS_REGISTERS];
    double rows[DSPS_FORM_ROWS][DSPS_COLUMNS]; /* the registers' columns */
    double image[DSPS_COLUMNS], importance[DSPS_COLUMNS], square[DSPS_BALL][DSPS_BALL];
    member members[2][DSPS_MEMBERS]; /* of this step and of the next */
    double start[DSPS_STATES], start_radius[DSPS_STATES];
    int used, limit; /* the columns in use, and how many of them call for merging */
    int is_kinked, halvings, has_parted, core_law;
    long hint; /* the facet that last failed */
    double spent; /* steps */
} work;
typedef char dsps_work_is_as_small_as_stated[sizeof work <= DSPS_WORK_BYTES ? 1 : -1];

#define STATES (work.registers + DSPS_FIRST_STATE)
#define CONTROLS (STATES + DSPS_STATES)
#define NEXT (work.registers + DSPS_FIRST_NEXT) /* the next states, and then what a flow holds */

static void reset_registers(void)
{
    for (long i = 0; i < DSPS_REGISTERS; i++)
        work.registers[i] = (form){centres[i], 0, 0, work.rows[form_rows[i]], 0};
}

/* Each keeps a NaN in `a`. */
static inline double larger(double a, double b)
{
    return b > a ? b : a;
}

static inline double smaller(double a, double b)
{
    return b < a ? b : a;
}

static inline double squared(double a)
{
    return a * a;
}

/* The loops over columns take most of the time. Written in fours, they become vector instructions at -O2. */
static inline void add_columns(double *restrict into, const double *restrict from, double weight, int count)
{
    int c = 0;
    for (; c + 4 <= count; c += 4)
        for (int lane = 0; lane < 4; lane++)
            into[c + lane] += weight * from[c + lane];
    for (; c < count; c++)
        into[c] += weight * from[c];
}

static inline void set_columns(double *restrict into, const double *restrict from, double weight, int count)
{
    int c = 0;
    for (; c + 4 <= count; c += 4)
        for (int lane = 0; lane < 4; lane++)
            into[c + lane] = weight * from[c + lane];
    for (; c < count; c++)
        into[c] = weight * from[c];
}

static inline void clear_columns(double *columns, int first, int last)
{
    for (int c = first; c < last; c++)
        columns[c] = 0;
}

static double spread_of(const double *columns, int count)
{
    double squares = 0, total, sizes[4] = {0, 0, 0, 0};
    int c = 0;
    for (; c < DSPS_BALL && c < count; c++)
        squares += squared(columns[c]);
    for (; c + 4 <= count; c += 4)
        for (int lane = 0; lane < 4; lane++)
            sizes[lane] += fabs(columns[c + lane]);
    total = sqrt(squares) + ((sizes[0] + sizes[2]) + (sizes[1] + sizes[3]));
    for (; c < count; c++)
        total += fabs(columns[c]);
    return total * UP + TINY;
}

static inline double radius(const form *x)
{
    return (x->spread + x->slack) * UP;
}

/* As `radius`, with room for the rounding of the centre plus or minus it. */
static inline double reach(const form *x)
{
    return (radius(x) + fabs(x->centre) * ROUNDING) * UP;
}

static inline void set_interval(form *x, double centre, double slack)
{
    x->centre = centre;
    x->spread = 0;
    x->slack = slack;
    x->count = 0;
}

static inline void widen(form *x, int count)
{
    clear_columns(x->columns, x->count, count);
    if (x->count < count)
        x->count = count;
}

static void add_generator(form *x, double size)
{
    widen(x, work.used + 1);
    x->columns[work.used++] = size;
    x->spread = (x->spread + size) * UP;
}

static inline void add_scaled_columns(form *into, const form *from, double weight)
{
    add_columns(into->columns, from->columns, weight, into->count < from->count ? into->count : from->count);
    if (into->count < from->count) {
        set_columns(into->columns + into->count, from->columns + into->count, weight, from->count - into->count);
        into->count = from->count;
    }
}

/* The true weight is within `doubt`, which must cover this term's rounding too. `finish` must follow. */
static inline void add_scaled(form *into, const form *from, double weight, double doubt)
{
    add_scaled_columns(into, from, weight);
    into->centre += weight * from->centre;
    into->slack += fabs(weight) * from->slack + doubt * (fabs(from->centre) + from->spread + from->slack);
}

/* Adds weight * (from - its centre). `finish` must follow. */
static inline void add_deviation(form *into, const form *from, double weight)
{
    add_scaled_columns(into, from, weight);
    into->slack += fabs(weight) * (from->slack + ROUNDING * radius(from));
}

static void finish(form *x, double remainder)
{
    x->spread = x->count ? spread_of(x->columns, x->count) : 0;
    if (x->count && remainder > OWN_GENERATOR * x->spread && work.used < DSPS_ROOM) {
        add_generator(x, remainder * UP);
        remainder = 0;
    }
    /* A sum that overflowed on its way may have any value. */
    x->slack = isfinite(x->centre) ? (x->slack + remainder) * UP + TINY : INFINITY;
}
