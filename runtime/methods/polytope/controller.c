#define DSPS_SIZE (DSPS_STATES + DSPS_CONTROLS)

static double size_of(double value)
{
    return value < 0 ? -value : value;
}

#if DSPS_ANCHORED
/* What a row leaves, given the first `known` variables, less a share of each term and of its cushion.
 * The share covers rounding. A row with no term against it holds exactly, so the plant can rest on it. */
static double room_of(int row, const double point[], int known, const double caution[2])
{
    const double offset = anchored_offsets[row];
    double gain = offset > 0 ? offset : 0, loss = offset < 0 ? -offset : 0, room;
    int i, is_pressed = offset < 0;
    for (i = 0; i < known; i++) {
        const double slope = anchored_slopes[row * DSPS_SIZE + i], distance = point[i] - anchors[row * DSPS_SIZE + i];
        if ((slope > 0 && distance > 0) || (slope < 0 && distance < 0)) {
            loss += slope * distance;
            is_pressed = 1;
        } else
            gain -= slope * distance;
    }
    room = gain * (1 - caution[0]) - loss * (1 + caution[0]) - caution[1] * cushions[row] - 1e-290;
    return is_pressed || room > 0 ? room : 0;
}
#endif

/* `rounding` covers the error of each sum, so no state outside the proved set passes. */
static int is_inside(const double state[DSPS_STATES])
{
    int facet, i;
    for (facet = 0; facet < DSPS_FACETS; facet++) {
#if DSPS_ANCHORED
        if (!(room_of(DSPS_ROWS + facet, state, DSPS_STATES, cautions + 4) >= 0))
            return 0;
#else
        double sum = 0, error = rounding[facet];
        for (i = 0; i < DSPS_STATES; i++)
            sum += facet_normals[facet * DSPS_STATES + i] * state[i];
#if DSPS_UNBOUNDED
        for (i = 0; i < DSPS_STATES; i++)
            error += far_rounding[facet * DSPS_STATES + i] * size_of(state[i]);
#endif
        if (!(sum - facet_offsets[facet] <= -error))
            return 0;
#endif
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

#if DSPS_ANCHORED
/* Sets one control of the point, within ranges that hold back less and less. The last is proved, unless it is empty. */
static int settle(double point[DSPS_SIZE], int control, int is_wanted)
{
    const int axis = DSPS_STATES + control;
    double low = 0, high = 0;
    int caution, row;
    for (caution = 0; caution < 3; caution++) {
        low = -1e308;
        high = 1e308;
        for (row = first_rows[control]; row < first_rows[control + 1]; row++) {
            const double slope = anchored_slopes[row * DSPS_SIZE + axis];
            const double end = room_of(row, point, axis, cautions + 2 * caution) / slope;
            if (end != end)
                return 0;
            low = slope < 0 && end > low ? end : low;
            high = slope > 0 && end < high ? end : high;
        }
        point[axis] = (is_wanted || caution) && low <= high ? clamp(point[axis], low, high) : low / 2 + high / 2;
    }
    return low <= point[axis] && point[axis] <= high;
}
#endif

/* Each control in turn has a range, given the state and the controls before it. */
static int choose(const double state[DSPS_STATES], const double *wanted, double input[DSPS_CONTROLS])
{
    double room[DSPS_ROWS], point[DSPS_SIZE] = {0}, *chosen = point + DSPS_STATES;
    int row, i;
    if (!is_inside(state))
        return 0;
    for (row = 0; row < DSPS_ROWS; row++) {
        room[row] = offsets[row];
        for (i = 0; i < DSPS_STATES; i++)
            room[row] -= normals[row * DSPS_SIZE + i] * ((state[i] - centre[i]) / radius[i]);
    }
    for (i = 0; wanted && i < DSPS_CONTROLS; i++)
        chosen[i] = wanted[i];
    if (wanted && DSPS_CONTROLS > 1)
        move_to_nearest(room, chosen);
#if DSPS_ANCHORED
    for (i = 0; i < DSPS_STATES; i++)
        point[i] = state[i];
    for (i = 0; i < DSPS_CONTROLS; i++)
        if (!settle(point, i, wanted != 0))
            return 0;
#else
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
        chosen[i] = clamp(wanted ? chosen[i] : low / 2 + high / 2, low, high);
        for (row = 0; row < DSPS_ROWS; row++)
            room[row] -= (chosen[i] - centre[axis]) / radius[axis] * normals[row * DSPS_SIZE + axis];
    }
#endif
    for (i = 0; i < DSPS_CONTROLS; i++)
        input[i] = chosen[i];
    return 1;
}
