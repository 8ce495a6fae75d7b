/* The set is a tree of cuts. A positive `child` is the lower of two nodes; any other is a leaf,
 * and -1 - child is its box, or -1 for none. The code only compares and clamps, so it is exact. */
static long walk(const double low[DSPS_STATES], const double high[DSPS_STATES])
{
    long stack[DSPS_STACK], box = -1;
    int height = 1, i;
    for (i = 0; i < DSPS_STATES; i++)
        if (!(low[i] >= hull[i] && high[i] <= hull[DSPS_STATES + i]))
            return -1;
    stack[0] = 0;
    while (height > 0) {
        long node = stack[--height];
        while (child[node] > 0) {
            const int is_below = high[axis[node]] <= cut[node], is_above = low[axis[node]] >= cut[node];
            if (!is_below && !is_above)
                break;
            if (is_below && is_above)
                stack[height++] = child[node] + 1;
            node = child[node] + !is_below;
        }
        if (-1 - child[node] > box)
            box = -1 - child[node];
    }
    return box;
}

static long find_box(const double state[DSPS_STATES])
{
    double low[DSPS_STATES], high[DSPS_STATES];
    int i;
    for (i = 0; i < DSPS_STATES; i++)
        low[i] = high[i] = state[i];
#ifdef DSPS_CIRCLES
    for (i = 0; i < DSPS_CIRCLES; i++) {
        const double *circle = circles + DSPS_CIRCLE_SIZE * i;
        if (!read_modulo(circle, low + (int)circle[0], high + (int)circle[0]))
            return -1;
    }
#endif
#ifdef DSPS_ENDLESS
    /* A box stands for its shifts towards an endless side too. The nearest is tried first, and then all behind it. */
    for (i = 0; i < DSPS_STATES; i++) {
        if (!(state[i] - state[i] == 0))
            return -1;
        if (endless[2 * i] && state[i] < hull[i])
            low[i] = high[i] = hull[i];
        if (endless[2 * i + 1] && state[i] > hull[DSPS_STATES + i])
            low[i] = high[i] = hull[DSPS_STATES + i];
    }
    if (walk(low, high) < 0)
        for (i = 0; i < DSPS_STATES; i++) {
            low[i] = endless[2 * i] ? hull[DSPS_STATES + i] : low[i];
            high[i] = endless[2 * i + 1] ? hull[i] : high[i];
        }
#endif
    return walk(low, high);
}

#ifdef DSPS_WEDGES
/* Brakes to rest, if in some wedge each face is at least its travel times the speed away. */
static int brake(const double state[DSPS_STATES], double input[DSPS_CONTROLS])
{
    const double speed = state[DSPS_SPEED], counted = speed > least_speed[0] ? speed : least_speed[0];
    int wedge, i, has_room = 0;
    for (wedge = 0; wedge < DSPS_WEDGES && !has_room; wedge++)
        for (i = 0, has_room = 1; i < DSPS_STATES; i++) {
            const int at = 2 * (DSPS_STATES * wedge + i);
            has_room &= state[i] - faces[at] >= travels[at] * counted;
            has_room &= faces[at + 1] - state[i] >= travels[at + 1] * counted;
        }
    for (i = 0; i < DSPS_CONTROLS && has_room; i++)
        input[i] = offsets[i] + gains[i] * speed;
    return has_room;
}
#else
#define brake(state, input) 0
#endif

/* With no wanted input, the middle of the widest certified box. */
static int choose(const double state[DSPS_STATES], const double *wanted, double input[DSPS_CONTROLS])
{
    const long box = find_box(state);
    double lowest = 0;
    long entry;
    int i;
    if (box < 0 || first_input[box] == first_input[box + 1])
        return brake(state, input);
    for (entry = first_input[box]; entry < first_input[box + 1]; entry++) {
        const double *ends = inputs + 2 * DSPS_CONTROLS * entry;
        double option[DSPS_CONTROLS], cost = 0;
        for (i = 0; i < DSPS_CONTROLS; i++) {
            const double low = ends[2 * i], high = ends[2 * i + 1];
            const double target = wanted ? wanted[i] : low / 2 + high / 2;
            double miss;
            option[i] = target < low ? low : target > high ? high : target;
            miss = (option[i] - target) / input_unit[0];
            cost += wanted ? miss * miss : low - high;
        }
        if (entry == first_input[box] || cost < lowest) {
            lowest = cost;
            for (i = 0; i < DSPS_CONTROLS; i++)
                input[i] = option[i];
        }
    }
    return 1;
}
