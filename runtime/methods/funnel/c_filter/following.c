/* Follows one funnel from the box in `work.start`. A core is safe forever, so a state whose runs all stay safe
 * until they enter one is too. */

/* Every run entered a core, at once or later; some run surely left; neither could be shown. */
typedef enum { BEGAN_IN_CORE, ENTERED, LEFT, LOST, GOES_ON } outcome;
/* Columns of `modes`. Its segment gives whether it is defined, and writes the next states and what a flow holds. */
enum { SEGMENT, FIRST_NOISE, LAST_NOISE, OWN_FLOW };

/* For each unit of caution: what a step adds to each state, in core widths, and to what its disturbances do. */
#define DRIFT 1e-9
#define NOISE_SHARE 0.01

static void begin(void)
{
    member *first = work.members[0];
    for (int place = 0; place < DSPS_MEMBERS; place++)
        work.members[0][place].used = work.members[1][place].used = 0;
    for (int axis = 0; axis < DSPS_STATES; axis++) {
        first->centre[axis] = work.start[axis];
        first->spread[axis] = 0;
        first->slack[axis] = work.start_radius[axis];
    }
    first->used = DSPS_BALL;
    first->limit = 3 * DSPS_BALL;
    work.has_parted = work.halvings = 0;
}

static int within_bounds(void)
{
    int within = EVERYWHERE;
    for (int axis = 0; axis < DSPS_STATES; axis++) {
        const form *x = STATES + axis;
        const double half = radius(x) != 0 ? reach(x) : 0, low = x->centre - half, high = x->centre + half;
        if (high < bounds[axis][0] || low > bounds[axis][1])
            return NOWHERE;
        if (!(bounds[axis][0] <= low && high <= bounds[axis][1]))
            within = SOMEWHERE;
    }
    return within;
}

static outcome look(int must_step)
{
    settle(STATES, DSPS_STATES);
    if (!must_step && has_entered())
        return ENTERED;
    const int used = work.used, within = within_bounds();
    run(SAFE);
    work.used = used;
    if (truth(SAFE, 0) == NOWHERE || within == NOWHERE)
        return LEFT;
    return truth(SAFE, 0) == EVERYWHERE && within == EVERYWHERE && !is_hopeless(STATES) ? GOES_ON : LOST;
}

static void load_controls(int law, const double *given)
{
    if (!given)
        run(FIRST_LAW + law);
    else /* it may stand for a value that is no double */
        for (int control = 0; control < DSPS_CONTROLS; control++)
            set_interval(CONTROLS + control, given[control], fabs(given[control]) * 0x1p-52);
}

/* A row of `noises` has a register, and that of `noise_ranges` its centre and radius. */
static void load_noises(int mode)
{
    for (long place = modes[mode][FIRST_NOISE]; place < modes[mode][LAST_NOISE]; place++) {
        const double centre = noise_ranges[place][0], half = noise_ranges[place][1];
        const int is_wide = half > 0x1p-48 * fabs(centre);
        set_interval(work.registers + noises[place], centre, is_wide ? 0 : half);
        if (is_wide)
            add_generator(work.registers + noises[place], half);
    }
}

static void amplify_columns(int first, int last, double caution)
{
    for (form *x = NEXT; x < NEXT + DSPS_BALL; x++)
        for (int c = first; c < last && c < x->count; c++) {
            const double added = x->columns[c] * caution * NOISE_SHARE;
            x->columns[c] += added;
            x->spread = (x->spread + fabs(added)) * UP;
            x->slack += fabs(x->columns[c]) * 0x1p-52;
        }
}

static outcome move_by(int mode, double caution)
{
    const int first_noise = work.used;
    load_noises(mode);
    const int last_noise = work.used;
    run(modes[mode][SEGMENT]);
    if (truth(modes[mode][SEGMENT], 0) != EVERYWHERE)
        return truth(modes[mode][SEGMENT], 0) == NOWHERE ? LEFT : LOST;
    if (caution != 0)
        amplify_columns(first_noise, last_noise, caution);
#ifdef DSPS_ORDER
    if (modes[mode][OWN_FLOW] >= 0 && !flow_ahead((int)modes[mode][OWN_FLOW]))
        return LOST;
#endif
    for (int axis = 0; axis < DSPS_STATES; axis++)
        NEXT[axis].slack += caution * DRIFT * WIDTHS[axis];
    return GOES_ON;
}

/* From the member at `place`, under every mode that may fire. */
static outcome step_into(member *members, int count, int place, double caution)
{
    const int used = work.used, limit = work.limit;
    int has_fired = 0;
    run(GUARDS);
    if (truth(GUARDS, 0) != EVERYWHERE)
        return truth(GUARDS, 0) == NOWHERE ? LEFT : LOST;
    for (int mode = 0; mode < DSPS_MODES; mode++) {
        const int fires = truth(GUARDS, 1 + mode);
        if (fires == NOWHERE)
            continue;
        work.used = used;
        work.limit = limit;
        work.has_parted |= has_fired;
        const outcome moved = move_by(mode, caution);
        if (moved != GOES_ON)
            return moved == LEFT && fires == EVERYWHERE ? LEFT : LOST;
        if (!pass_on(members, (long)place * DSPS_MODES + mode, count))
            return LOST;
        has_fired = 1;
    }
    return has_fired ? GOES_ON : LOST;
}

/* With up to `count` members, and the `first_input` if there is one. More caution widens each enclosure, and
 * allows fewer steps. */
static outcome follow(int law, double caution, const double *first_input, int count)
{
    const long long allowed = DSPS_STEPS - (long long)caution * (1 + DSPS_STEPS / 32);
    const long long last = (allowed > 0 ? allowed : 0) + (first_input != 0);
    begin();
    for (long long step = 0; step <= last; step++) {
        work.spent += 1;
        const double *given = step == 0 ? first_input : 0;
        const int side = (int)(step % 2);
        int is_open = 0;
        for (int place = 0; place < count; place++) {
            if (!work.members[side][place].used)
                continue;
            load(work.members[side] + place);
            outcome found = look(given != 0);
            if (found == GOES_ON) {
                load_controls(law, given);
                found = step_into(work.members[1 - side], count, place, caution);
            }
            if (found == GOES_ON)
                is_open = 1;
            else if (found != ENTERED)
                return found;
        }
        if (!is_open)
            return step ? ENTERED : BEGAN_IN_CORE;
    }
    return LOST;
}

/* Tries the laws in turn from `first`, and returns -1 if none proves the funnel. */
static int proving_law(int first, int count, double caution, const double *first_input)
{
    for (int turn = 0; turn < count; turn++) {
        const int law = (first + turn) % DSPS_LAWS;
        /* Runs that part are first joined at once, which is quick, and then kept apart by their last modes. */
        outcome found = follow(law, caution, first_input, 1);
        if (found == LOST && work.has_parted)
            found = follow(law, caution, first_input, DSPS_MEMBERS);
        if (found == ENTERED || found == BEGAN_IN_CORE)
            return found == ENTERED ? law : work.core_law;
    }
    return -1;
}
