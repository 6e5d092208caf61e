/* When a run is worth testing, and where it may be heading. */

/* The test needs second derivatives, so it is made only when the gradient or the step has become small. */
typedef struct {
    real largest_slope, longest_move, slope_gate, move_gate;
    long next_test;
} fo_gates;

static int fo_test_is_due(fo_gates *gates, long iteration, real slope, real move)
{
    const real promising = FO_PRECISION(1e-7, 1e-4);
    gates->largest_slope = fo_max(gates->largest_slope, slope);
    gates->longest_move = fo_max(gates->longest_move, move);
    return iteration >= gates->next_test || slope <= fo_min(promising * gates->largest_slope, gates->slope_gate) ||
           (move > 0 && move <= fo_min(promising * gates->longest_move, gates->move_gate));
}

static void fo_postpone(fo_gates *gates, long iteration, real slope, real move, real excess)
{
    const real factor = fo_clip(excess, 2, 1e3);
    gates->slope_gate = slope > 0 ? slope / factor : -1;
    gates->move_gate = move / factor / 10;
    if (iteration > gates->next_test / 2) gates->next_test = iteration < 1000000000L ? 2 * iteration : 2147483647L;
}

/* x, with the variables that have all but reached 0 or a bound set to it. `extent` holds their largest sizes so far. */
static void fo_snap(const fo_problem *p, const real *x, const real *extent, real nearness, real *limit)
{
    for (ptrdiff_t i = 0; i < p->n; i++) {
        const real reach = nearness * extent[i], low = p->lower[i], high = p->upper[i];
        limit[i] = x[i] - low <= reach ? low : high - x[i] <= reach ? high : fabs(x[i]) <= reach ? 0 : x[i];
    }
}
