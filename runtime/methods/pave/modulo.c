/* A periodic state is read modulo its range, as the doubles about it; the upper end is the lower one.
 * A row of `circles` holds its axis, the first and the last double that stand for themselves, and then
 * the range's width, start and end: each as three short parts and a bound on what they miss. */
#include <float.h>
typedef char dsps_needs_sums_rounded_to_double[FLT_EVAL_METHOD == 2 || FLT_EVAL_METHOD < 0 ? -1 : 1];

static double size_of(double value)
{
    return value < 0 ? -value : value;
}

/* Returns exactly what the rounded sum lacks (Knuth). */
static double add_to(double *total, double term)
{
    const double before = *total, sum = before + term, share = sum - before;
    *total = sum;
    return (before - (sum - share)) + (term - share);
}

/* Encloses value - turns * width - offset. Each product is exact. */
static void less(double value, double turns, const double *width, const double *offset, double ends[2])
{
    double tail = 0, doubt = size_of(turns) * width[3] + offset[3], step;
    int i;
    for (i = 0; i < 6; i++) {
        const double error = add_to(&value, i < 3 ? -turns * width[i] : -offset[i - 3]);
        tail += error;
        doubt += 0x1p-49 * size_of(error);
    }
    tail = add_to(&value, tail);
    step = 0x1.0000000000001p-53 * size_of(value) + 4 * doubt;
    ends[0] = tail >= doubt ? value : value - step;
    ends[1] = -tail >= doubt ? value : value + step;
}

/* Returns 0 if it cannot tell how many turns to take off. */
static int read_modulo(const double *circle, double *low, double *high)
{
    static const double zero[4] = {0, 0, 0, 0};
    const double value = *low, *width = circle + 3, *start = circle + 7, *end = circle + 11;
    const double share = (value - circle[1]) / (width[0] + width[1]);
    double turns, past_start[2], past_end[2], ends[2];
    if (value >= circle[1] && value <= circle[2])
        return 1;
    if (!(size_of(share) < 0x1p26 - 4))
        return 0;
    turns = (double)((long)share - (share < (double)(long)share));
    less(value, turns, width, start, past_start);
    turns -= past_start[1] < 0;
    less(value, turns, width, end, past_end);
    turns += past_end[0] >= 0;
    less(value, turns, width, start, past_start);
    less(value, turns, width, end, past_end);
    less(value, turns, width, zero, ends);
    *low = ends[0];
    *high = ends[1];
    return past_start[0] >= 0 && past_end[1] < 0;
}
