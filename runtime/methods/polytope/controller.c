#define DSPS_SIZE (DSPS_STATES + DSPS_CONTROLS)

static double size_of(double value)
{
    return value < 0 ? -value : value;
}

/* `rounding` covers the error of each sum, so no state outside the proved set passes. */
static int is_inside(const double state[DSPS_STATES])
{
    int facet, i;
    for (facet = 0; facet < DSPS_FACETS; facet++) {
        double sum = 0, error = rounding[facet];
        for (i = 0; i < DSPS_STATES; i++)
            sum += facet_normals[facet * DSPS_STATES + i] * state[i];
#if DSPS_UNBOUNDED
        for (i = 0; i < DSPS_STATES; i++)
            error += far_rounding[facet * DSPS_STATES + i] * size_of(state[i]);
#endif
        if (!(sum - facet_offsets[facet] <= -error))
            return 0;
    }
    for (i = 0; i < DSPS_STATES; i++)
        if (!(state[i] >= lowest[i] && state[i] <= highest[i]))
            return 0;
    return 1;
}

/* NaN becomes `low`. */
static double clamp(double value, double low, double high)
{
    value = value >= low ? value : low;
    return value > high ? high : value;
}

/* Hildreth's method, on the row that gains most each round. The clamps that follow make the answer safe. */
static void move_to_nearest(const double room[DSPS_ROWS], double input[DSPS_CONTROLS])
{
    const double *middle = centre + DSPS_STATES, *half = radius + DSPS_STATES;
    double weights[DSPS_ROWS] = {0};
    int round, row, i;
    for (i = 0; i < DSPS_CONTROLS; i++)
        input[i] = clamp(input[i], middle[i] - 1e6 * half[i], middle[i] + 1e6 * half[i]);
    for (round = 0; round < DSPS_ROUNDS; round++) {
        double longest = 0;
        int chosen = 0;
        for (row = 0; row < DSPS_ROWS; row++) {
            double step = -room[row] / lengths[row];
            for (i = 0; i < DSPS_CONTROLS; i++)
                step += directions[row * DSPS_CONTROLS + i] * (input[i] - middle[i]);
            step = step < -weights[row] ? -weights[row] : step;
            if (size_of(step) > size_of(longest)) {
                longest = step;
                chosen = row;
            }
        }
        if (longest == 0)
            return;
        weights[chosen] += longest;
        for (i = 0; i < DSPS_CONTROLS; i++)
            input[i] -= longest * directions[chosen * DSPS_CONTROLS + i];
    }
}

/* Each control in turn has a range, given the state and the controls before it. */
static int choose(const double state[DSPS_STATES], const double *wanted, double input[DSPS_CONTROLS])
{
    double room[DSPS_ROWS];
    int row, i;
    if (!is_inside(state))
        return 0;
    for (row = 0; row < DSPS_ROWS; row++) {
        room[row] = offsets[row];
        for (i = 0; i < DSPS_STATES; i++)
            room[row] -= normals[row * DSPS_SIZE + i] * ((state[i] - centre[i]) / radius[i]);
    }
    for (i = 0; wanted && i < DSPS_CONTROLS; i++)
        input[i] = wanted[i];
    if (wanted && DSPS_CONTROLS > 1)
        move_to_nearest(room, input);
    for (i = 0; i < DSPS_CONTROLS; i++) {
        const int axis = DSPS_STATES + i;
        double low = -4, high = 4;
        for (row = first_rows[i]; row < first_rows[i + 1]; row++) {
            const double slope = normals[row * DSPS_SIZE + axis], end = room[row] / slope;
            low = slope < 0 && end > low ? end : low;
            high = slope > 0 && end < high ? end : high;
        }
        low = centre[axis] + radius[axis] * low;
        high = centre[axis] + radius[axis] * high;
        input[i] = clamp(wanted ? input[i] : low / 2 + high / 2, low, high);
        for (row = 0; row < DSPS_ROWS; row++)
            room[row] -= (input[i] - centre[axis]) / radius[axis] * normals[row * DSPS_SIZE + axis];
    }
    return 1;
}
