/* The members of a funnel: where runs part, by a mode or at a periodic state's seam, each part has an enclosure. */

/* The centre and the slack of a next state, once it is wrapped. */
typedef struct {
    double centre, slack;
} shifted;

/* Into the states' registers; its place becomes empty. */
static void load(member *from)
{
    for (int axis = 0; axis < DSPS_STATES; axis++) {
        form *x = STATES + axis;
        set_interval(x, from->centre[axis], from->slack[axis]);
        x->spread = from->spread[axis];
        x->count = x->spread != 0 ? from->used : 0;
        set_columns(x->columns, from->columns[axis], 1, x->count);
    }
    work.used = from->used;
    work.limit = from->limit;
    from->used = 0;
}

static void store(member *into, const shifted *next)
{
    for (int axis = 0; axis < DSPS_STATES; axis++) {
        into->centre[axis] = next[axis].centre;
        into->slack[axis] = next[axis].slack;
        into->spread[axis] = NEXT[axis].spread;
        if (NEXT[axis].spread != 0) {
            widen(NEXT + axis, work.used);
            set_columns(into->columns[axis], NEXT[axis].columns, 1, work.used);
        }
    }
    into->used = work.used;
    into->limit = work.limit;
}

#if DSPS_MEMBERS > 1
static void join_boxes(member *into, const shifted *next)
{
    for (int axis = 0; axis < DSPS_STATES; axis++) {
        const double own = into->centre[axis], own_half = (into->spread[axis] + into->slack[axis]) * UP;
        const double other = next[axis].centre, other_half = (NEXT[axis].spread + next[axis].slack) * UP;
        const double low = smaller(own - own_half, other - other_half);
        const double high = larger(own + own_half, other + other_half);
        const int is_known = fabs(own) + own_half + fabs(other) + other_half < INFINITY;
        into->centre[axis] = low / 2 + high / 2;
        into->spread[axis] = 0;
        into->slack[axis] = is_known ? ((high - low) / 2 + (fabs(low) + fabs(high)) * ROUNDING) * UP + TINY : INFINITY;
    }
    into->used = DSPS_BALL;
}

/* Each of two forms is their mean, plus or minus half their difference. Forms of one parent differ little. */
static void join_forms(member *into, const shifted *next)
{
    const int used = into->used > work.used ? into->used : work.used, has_room = used < DSPS_ROOM;
    for (int axis = 0; axis < DSPS_STATES; axis++) {
        const int own_count = into->spread[axis] != 0 ? into->used : 0;
        double *columns = into->columns[axis], *difference = work.image;
        widen(NEXT + axis, used);
        for (int c = 0; c < used; c++) {
            const double own = c < own_count ? columns[c] : 0;
            columns[c] = (own + NEXT[axis].columns[c]) / 2;
            difference[c] = (own - NEXT[axis].columns[c]) / 2;
        }
        const double centre = (into->centre[axis] + next[axis].centre) / 2;
        const double apart = (into->centre[axis] - next[axis].centre) / 2;
        const double sizes = fabs(centre) + fabs(apart) + into->spread[axis] + NEXT[axis].spread;
        const double slack = into->slack[axis] + next[axis].slack + spread_of(difference, used) + sizes * ROUNDING;
        columns[used] = apart;
        into->centre[axis] = centre;
        into->spread[axis] = spread_of(columns, used + has_room);
        into->slack[axis] = (slack + (has_room ? 0 : fabs(apart))) * UP;
    }
    into->used = used + has_room;
}

static void store_or_join(member *into, const shifted *next, int is_kin)
{
    if (!into->used)
        store(into, next);
    else if (is_kin)
        join_forms(into, next);
    else
        join_boxes(into, next);
}
#endif

#ifdef DSPS_CIRCLES
#define MOST_TURNS 0x1p40

/* The least and the most turns by which a next state is past its range. A row of `wraps` has the range's
 * low end, its width or 0, and a bound on the doubt of each. */
static void count_turns(int axis, double *least, double *most)
{
    const double width = wraps[axis][1], turns = (NEXT[axis].centre - wraps[axis][0]) / width;
    const double doubt = (reach(NEXT + axis) + (fabs(turns) + 2) * 4 * wraps[axis][2]) / width * UP;
    *least = floor(turns - doubt * UP);
    *most = floor(turns + doubt * UP);
}

static void take_off_turns(shifted *next, int axis, double turns)
{
    if (turns != 0) {
        next->slack = (next->slack + fabs(turns) * 2 * wraps[axis][2] + fabs(next->centre) * ROUNDING) * UP;
        next->centre -= turns * wraps[axis][1];
    }
}
#endif

/* Stores the next states, wrapped, among so many members. Returns 0 if they reach all round a periodic state.
 * Across a seam both shifts are stored whole, which holds every wrapped state and some more. */
static int pass_on(member *members, long history, int count)
{
    int choices = 1;
#ifdef DSPS_CIRCLES
    double least[DSPS_STATES] = {0}, most[DSPS_STATES] = {0};
    for (int axis = 0; axis < DSPS_STATES; axis++)
        if (wraps[axis][1] != 0) {
            count_turns(axis, least + axis, most + axis);
            if (!(most[axis] - least[axis] <= 1 && fabs(least[axis]) < MOST_TURNS && choices <= count))
                return 0;
            choices *= most[axis] > least[axis] ? 2 : 1;
            work.has_parted |= choices > 1;
        }
#endif
    for (int choice = 0; choice < choices; choice++) {
        member *into = members + (history * choices + choice) % count;
        shifted next[DSPS_STATES];
        for (int axis = 0; axis < DSPS_STATES; axis++)
            next[axis] = (shifted){NEXT[axis].centre, NEXT[axis].slack};
#ifdef DSPS_CIRCLES
        for (int axis = 0, rest = choice; axis < DSPS_STATES; axis++) {
            const int is_across = most[axis] > least[axis];
            take_off_turns(next + axis, axis, least[axis] + (is_across ? rest % 2 : 0));
            rest /= is_across ? 2 : 1;
        }
#endif
#if DSPS_MEMBERS > 1
        store_or_join(into, next, count == 1);
#else
        store(into, next);
#endif
    }
    return 1;
}
