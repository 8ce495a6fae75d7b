#include <float.h>
#if FLT_EVAL_METHOD == 2 || FLT_EVAL_METHOD < 0
#error "the proof needs each operation rounded to a double"
#endif
#ifndef DSPS_STORAGE
#define DSPS_STORAGE static
#endif
typedef char dsps_work_is_as_small_as_stated[sizeof(dsps_work) <= DSPS_WORK_BYTES ? 1 : -1];

static int sums_round_to_nearest(void)
{
    static const volatile double one = 1, small = 0x1p-60;
    const double a = one, b = small;
    return (a + b) - a == 0 && a - b == a;
}

/* With no wanted input, a backup controller's. */
static int choose(const double state[DSPS_STATES], const double *wanted, double input[DSPS_CONTROLS])
{
    DSPS_STORAGE dsps_work work;
    for (int axis = 0; axis < DSPS_STATES; axis++) {
        if (!isfinite(state[axis]))
            return 0;
        work.start[axis][LOW] = work.start[axis][HIGH] = state[axis];
    }
#ifdef DSPS_CIRCLES
    for (int circle = 0; circle < DSPS_CIRCLES; circle++) {
        double *ends = work.start[(int)circles[circle][0]];
        if (!read_modulo(circles[circle], &ends[LOW], &ends[HIGH]))
            return 0;
    }
#endif
    for (int control = 0; wanted && control < DSPS_CONTROLS; control++)
        work.inputs[WANTED][control] = wanted[control];
    load_constants(&work);
    if (!sums_round_to_nearest() || !choose_input(&work, wanted != 0))
        return 0;
    for (int control = 0; control < DSPS_CONTROLS; control++)
        input[control] = work.inputs[BEST][control];
    return 1;
}
