/* Runs a segment of code on affine forms. A function is enclosed where it is defined. A row of `code` is
 * (op, target, first, second); SUM, AT_MOST and BELOW take the terms from `first` up to `second`. */
enum { SUM, PRODUCT, SQUARE, RECIPROCAL, SIN, COS, EXP, LOG, SQRT, TANH, ATAN, ABS, MIN, MAX, SIGN,
       AT_MOST, BELOW, BOTH, EITHER };
enum { NOWHERE, SOMEWHERE, EVERYWHERE }; /* where a condition holds; SOMEWHERE means not known */
enum { SAFE, GUARDS, ALLOWED, FIRST_LAW }; /* segments */

#define LIBRARY_ERROR 0x1p-46 /* 64 units in the last place, for a library function and a few operations on it */
#define MOST_BEND 0.77        /* of tanh and of atan; their third derivatives are at most 2 in size */

/* f(a, b) is within the remainder of centre + slope * (a - its centre) + second_slope * (b - its centre). */
typedef struct {
    double centre, slope, second_slope, remainder;
} plane;

static inline double sign_of(double c)
{
    return (c > 0) - (c < 0);
}

/* By Taylor's theorem, where r^2 times the second derivative lies between 0, `least` and `most`. */
static plane tangent(double value, double slope, double r, double least, double most)
{
    const double below = smaller(least, 0) / 2, above = larger(most, 0) / 2;
    const double rounding = (fabs(value) + fabs(slope) * r + above - below) * LIBRARY_ERROR + (r + 1) * 1e-300;
    return (plane){value + (above + below) / 2, slope, 0, (above - below) / 2 + rounding};
}

static plane between(double low, double high)
{
    return (plane){low / 2 + high / 2, 0, 0, (high - low) / 2 + (fabs(low) + fabs(high)) * LIBRARY_ERROR};
}

/* Across the kink, |t| - (c / r) (t - c) falls from r at both ends to c^2 / r at 0. */
static plane secant_of_abs(double c, double r)
{
    const double slope = c / r;
    return (plane){(r + slope * c) / 2, slope, 0, (r - slope * c) / 2 + r * 4 * ROUNDING};
}

/* (a + b + side * |a - b|) / 2 */
static plane extreme(double side, const form *first, const form *second)
{
    const double a = first->centre, b = second->centre, lead = a - b;
    const double span = (radius(first) + radius(second) + (fabs(a) + fabs(b)) * ROUNDING) * UP;
    if (fabs(lead) >= span && span < INFINITY)
        return side * lead > 0 ? (plane){a, 1, 0, 0} : (plane){b, 0, 1, 0};
    const plane gap = secant_of_abs(lead, span);
    const double rounding = (fabs(a) + fabs(b) + span) * 4 * ROUNDING;
    return (plane){(a + b + side * gap.centre) / 2, (1 + side * gap.slope) / 2, (1 - side * gap.slope) / 2,
                   gap.remainder / 2 + rounding};
}

static plane wave(double value, double slope, double r)
{
    const plane near = tangent(value, slope, r, larger(-value - r, -1) * r * r, smaller(-value + r, 1) * r * r);
    return near.remainder < 1 ? near : (plane){0, 0, 0, 1};
}

static plane saturating(int is_tanh, double c, double r, double wide)
{
    const double value = is_tanh ? tanh(c) : atan(c), slope = 1 / (is_tanh ? squared(cosh(c)) : 1 + c * c);
    const double bend = -2 * slope * (is_tanh ? value : c * slope);
    const plane near =
        tangent(value, slope, r, larger(bend - 2 * r, -MOST_BEND) * r * r, smaller(bend + 2 * r, MOST_BEND) * r * r);
    if (r < 0.5)
        return near;
    const plane ends = is_tanh ? between(tanh(c - wide), tanh(c + wide)) : between(atan(c - wide), atan(c + wide));
    return near.remainder < ends.remainder ? near : ends;
}

/* For t within r of c; `wide` is r with room for rounding. */
static plane line(int op, double c, double r, double wide)
{
    const plane unknown = {0, 0, 0, INFINITY};
    const double nearest = fabs(c) - wide;
    if (op == ABS)
        return fabs(c) >= r ? (plane){fabs(c), sign_of(c), 0, 0} : secant_of_abs(c, r);
    if (!(fabs(c) + wide < INFINITY))
        return unknown;
    if (op == SIN)
        return wave(sin(c), cos(c), r);
    if (op == COS)
        return wave(cos(c), -sin(c), r);
    if (op == TANH || op == ATAN)
        return saturating(op == TANH, c, r, wide);
    if (op == EXP)
        return tangent(exp(c), exp(c), r, 0, (exp(c + wide) + TINY) * r * r);
    if (op == RECIPROCAL && nearest > 0) {
        const double bend = sign_of(c) * 2 * squared(r / nearest) / nearest;
        return tangent(1 / c, -1 / c / c, r, bend, bend);
    }
    if (op == LOG && c - wide > 0)
        return tangent(log(c), 1 / c, r, -squared(r / nearest), 0);
    if (op == SQRT && c > 2 * wide)
        return tangent(sqrt(c), 0.5 / sqrt(c), r, -squared(r / nearest) * sqrt(nearest) / 4, 0);
    if (op == SQRT)
        return between(sqrt(larger(c - wide, 0)), sqrt(larger(c + wide, 0)));
    return unknown;
}

static plane plane_of(int op, const form *a, const form *b)
{
    const double c = a->centre, r = radius(a);
    if (op == PRODUCT)
        return (plane){c * b->centre, b->centre, c, r * radius(b) * UP};
    if (op == SQUARE)
        return (plane){c * c + r * r / 2, 2 * c, 0, r * r / 2 * UP};
    if (op == MIN || op == MAX)
        return extreme(op == MAX ? 1 : -1, a, b);
    if (op == SIGN) {
        work.is_kinked |= !(fabs(c) > r);
        return fabs(c) > r ? (plane){sign_of(c), 0, 0, 0} : (plane){0, 0, 0, 1};
    }
    return line(op, c, r, reach(a));
}

static void apply(int op, form *target, const form *a, const form *b)
{
    const plane fit = plane_of(op, a, b);
    set_interval(target, fit.centre, fabs(fit.centre) * ROUNDING);
    if (fit.slope != 0)
        add_deviation(target, a, fit.slope);
    if (fit.second_slope != 0)
        add_deviation(target, b, fit.second_slope);
    finish(target, fit.remainder);
}

static void sum(form *target, long first, long last)
{
    set_interval(target, 0, 0);
    for (long term = first; term < last; term++)
        add_scaled(target, work.registers + sources[term], weights[term][0], weights[term][1]);
    finish(target, 0);
}

/* Strict or not: the slack is never 0, so a value on the border is not known. */
static int compared(long first, long last)
{
    double centre = 0, slack = TINY;
    for (long term = first; term < last; term++) {
        const form *source = work.registers + sources[term];
        const double weight = weights[term][0], doubt = weights[term][1];
        centre += weight * source->centre;
        slack += (fabs(weight) + doubt) * radius(source) + doubt * fabs(source->centre);
    }
    return -centre > slack * UP ? EVERYWHERE : centre > slack * UP ? NOWHERE : SOMEWHERE;
}

static void run(long segment)
{
    form *const all = work.registers;
    for (long row = segments[segment][0]; row < segments[segment][1]; row++) {
        const int op = (int)code[row][0];
        const long a = code[row][2], b = code[row][3];
        form *target = all + code[row][1];
        if (op == SUM)
            sum(target, a, b);
        else if (op >= BOTH)
            target->centre = op == BOTH ? smaller(all[a].centre, all[b].centre) : larger(all[a].centre, all[b].centre);
        else if (op >= AT_MOST)
            target->centre = compared(a, b);
        else
            apply(op, target, all + a, all + b);
    }
}

static inline const form *output(long segment, long place)
{
    return work.registers + outputs[segments[segment][2] + place];
}

static inline int truth(long segment, long place)
{
    return (int)output(segment, place)->centre;
}
