/* A flow's step, in as many parts as it needs. Where the field on a box cannot carry a start out of that box
 * within a part, the solution exists and stays in it (Picard and Lindelof). Taylor's remainder is then bounded
 * on that box. `period` holds its middle and its relative doubt. */

/* Columns of `flows`. FIELD gives whether it is defined and the rates, at the probes; REMAINDER the
 * coefficients of order DSPS_ORDER + 1 there; SERIES those up to DSPS_ORDER, at the next states. */
enum { FIELD, REMAINDER, SERIES, FLOWING, FIRST_ROW, LAST_ROW, FIRST_PROBE };

#define MOST_HALVINGS 15
#define ROUGH_HALVINGS 5 /* across a kink the step is of first order */
#define MOST_GUESSES 5
#define GROWTH 1.3      /* of a guess at the box */
#define TOLERATED 2e-4  /* of a part's move, as its remainder */
#define NEGLIGIBLE 1e-9 /* of a core's width */

/* What a flowing state does in one part. */
typedef struct {
    double ends[2];       /* how far it may go back, and forth */
    double middle, doubt; /* of its remainder */
} move;

/* The register of a flow's symbol: its flowing states, and then its held values. */
static form *symbol_of(int flow, int place)
{
    return work.registers + flow_symbols[flows[flow][FIRST_ROW] + place];
}

/* Relative, of a part's length to this power, with the rounding of a sum of DSPS_ORDER + 2 terms. */
static double doubt_of_power(int order)
{
    return 2 * order * period[1] + 4 * ROUNDING;
}

/* The flow's symbols all through a part: as intervals, or as forms with the moves in their slack. */
static void load_probes(int flow, const move *moves, int as_forms)
{
    for (int place = 0; place < flows[flow][LAST_ROW] - flows[flow][FIRST_ROW]; place++) {
        const form *x = symbol_of(flow, place);
        form *probe = work.registers + flows[flow][FIRST_PROBE] + place;
        const int is_flowing = place < flows[flow][FLOWING];
        const double back = is_flowing ? moves[place].ends[0] : 0, forth = is_flowing ? moves[place].ends[1] : 0;
        const double slack = (back + forth) / 2 * UP + (fabs(x->centre) + back + forth) * ROUNDING;
        if (as_forms) {
            set_interval(probe, (forth - back) / 2, slack);
            add_scaled(probe, x, 1, ROUNDING);
            finish(probe, 0);
        } else {
            set_interval(probe, x->centre + (forth - back) / 2, (slack + radius(x)) * UP);
        }
    }
}

/* The moves must begin at 0. */
static int bound_moves(int flow, move *moves, double length)
{
    for (int guess = 0; guess < MOST_GUESSES; guess++) {
        double wider[DSPS_STATES][2] = {{0}};
        int fits = 1;
        load_probes(flow, moves, 0);
        run(flows[flow][FIELD]);
        if (truth(flows[flow][FIELD], 0) != EVERYWHERE)
            return 0;
        for (int axis = 0; axis < flows[flow][FLOWING]; axis++) {
            const form *rate = output(flows[flow][FIELD], 1 + axis);
            for (int end = 0; end < 2; end++) {
                const double most = ((end ? rate->centre : -rate->centre) + reach(rate)) * length * UP;
                if (!(most < INFINITY))
                    return 0;
                fits &= most < moves[axis].ends[end];
                wider[axis][end] = larger(most * GROWTH, 0.1 * length * reach(rate)) + TINY;
            }
        }
        if (fits)
            return 1;
        for (int axis = 0; axis < flows[flow][FLOWING]; axis++)
            for (int end = 0; end < 2; end++)
                moves[axis].ends[end] = larger(moves[axis].ends[end], wider[axis][end]);
    }
    return 0;
}

/* At the probes, which still hold the part's box. Returns the largest, as a share of what is tolerated. */
static double bound_remainders(int flow, move *moves, double length)
{
    double power = length, excess = 0;
    run(flows[flow][REMAINDER]);
    for (int k = 0; k < DSPS_ORDER; k++)
        power *= length;
    if (!(power > TINY))
        return INFINITY;
    for (int axis = 0; axis < flows[flow][FLOWING]; axis++) {
        const form *coefficient = output(flows[flow][REMAINDER], axis);
        const double middle = coefficient->centre * power, spread = radius(coefficient) * power;
        const double doubt = (spread + (fabs(middle) + spread) * doubt_of_power(DSPS_ORDER + 1)) * UP + TINY;
        const double width = WIDTHS[symbol_of(flow, axis) - NEXT];
        const double tolerated = TOLERATED * (moves[axis].ends[0] + moves[axis].ends[1]) + NEGLIGIBLE * width;
        moves[axis].middle = middle;
        moves[axis].doubt = doubt;
        excess = doubt < INFINITY ? larger(excess, doubt / tolerated) : INFINITY;
    }
    return excess;
}

static void add_series(int flow, const move *moves, long segment, int first, int order, double length)
{
    for (int axis = 0; axis < flows[flow][FLOWING]; axis++) {
        form *x = symbol_of(flow, axis);
        const double size = fabs(x->centre) + x->spread + fabs(moves[axis].middle);
        double power = 1;
        x->centre += moves[axis].middle;
        x->slack += moves[axis].doubt + size * 4 * ROUNDING;
        for (int k = 0; k < order; k++) {
            const form *coefficient = output(segment, first + k * flows[flow][FLOWING] + axis);
            power *= length;
            add_scaled(x, coefficient, power, power * doubt_of_power(k + 1));
        }
        finish(x, 0);
    }
}

/* Returns the remainder, as a share of what is tolerated. Above 1, nothing was moved. */
static double take_part(int flow, int halvings)
{
    const double length = period[0] / (double)(1L << halvings);
    move moves[DSPS_STATES] = {{{0, 0}, 0, 0}};
    if (!bound_moves(flow, moves, length * (1 + 2 * period[1]) * UP))
        return INFINITY;
    work.is_kinked = 0;
    const double excess = bound_remainders(flow, moves, length);
    if (!work.is_kinked && excess < INFINITY) {
        if (excess > 1 && halvings < MOST_HALVINGS)
            return excess;
        run(flows[flow][SERIES]);
        if (!work.is_kinked) {
            add_series(flow, moves, flows[flow][SERIES], 0, DSPS_ORDER, length);
            return smaller(excess, 1);
        }
    }
    if (halvings < ROUGH_HALVINGS)
        return INFINITY;
    load_probes(flow, moves, 1);
    run(flows[flow][FIELD]);
    for (int axis = 0; axis < DSPS_STATES; axis++)
        moves[axis].middle = moves[axis].doubt = 0;
    /* The mean rate over the part lies in the field's form over all the part's states, since that form is convex. */
    add_series(flow, moves, flows[flow][FIELD], 1, 1, length);
    return halvings == ROUGH_HALVINGS ? 1 : 0;
}

/* Moves the next states on by a period. Returns 0 unless the flow is proved to exist and to be defined. */
static int flow_ahead(int flow)
{
    const int held = (int)(flows[flow][LAST_ROW] - flows[flow][FIRST_ROW] - flows[flow][FLOWING]);
    int halvings = work.halvings;
    long done = 0;
    while (done < 1L << MOST_HALVINGS) {
        settle(NEXT, DSPS_STATES + held);
        const int used = work.used;
        const long part = 1L << (MOST_HALVINGS - halvings);
        const double excess = take_part(flow, halvings);
        if (excess <= 1) {
            done += part;
            if (excess < 0.5 / (1 << DSPS_ORDER) && halvings && !(done & part))
                halvings--;
        } else if (halvings == MOST_HALVINGS || is_hopeless(NEXT)) {
            return 0;
        } else {
            halvings++;
            work.used = used;
        }
    }
    work.halvings = halvings;
    return 1;
}
