/* Values and gradients, as the first-order methods use them. */

#define FO_MAX_TRIALS 120
#define FO_MAX_EXTENSIONS 30
#define FO_EVALUATE_WORK(n) 0

static real fo_evaluate(const fo_problem *p, const real *x, real *gradient, real *work)
{
    (void)work;
    return p->value_and_gradient(p->context, x, gradient);
}

/* For a method, an infinite slope that presses on a bound, as that of sqrt at 0, counts as 0. */
static real fo_counted(const fo_problem *p, fo_iterate *at, const real *x, real *gradient)
{
    const real value = fo_evaluate(p, x, gradient, NULL);
    at->values++;
    at->derivatives++;
    if (!fo_finite(gradient, p->n))
        for (ptrdiff_t i = 0; i < p->n; i++)
            if (isinf(gradient[i]) && fo_blocked(p, i, x[i], -gradient[i])) gradient[i] = 0;
    return value;
}

static int fo_is_short(const real *move, const real *x, ptrdiff_t n)
{
    const real least = 1e-4 * fo_largest(x, n);
    for (ptrdiff_t i = 0; i < n; i++)
        if (!(fabs(move[i]) <= FO_PRECISION(1e-5, 1e-3) * fo_max(fabs(x[i]), least))) return 0;
    return 1;
}

/* f1 - f0 over a move from x; or, where that is rounding error, the trapezoid rule on the slopes at both ends. */
static real fo_change(real f0, real f1, real first, real last, const real *move, const real *x, ptrdiff_t n)
{
    const real measured = f1 - f0, integrated = (first + last) / 2;
    if (fabs(measured - integrated) <= FO_PRECISION(1e-13, 1e-5) * fabs(f0)) return integrated;
    if (fo_min(first, last) <= measured && measured <= fo_max(first, last)) return measured;
    /* The values contradict both slopes. Over a long move that is a hump; over a short one, terms have cancelled.
       Beside a large offset a hump can be short too, but then the slopes promise more than a plain change of value. */
    if (fabs(measured) > FO_PRECISION(1e-6, 1e-3) * fo_max(fabs(f0), fabs(f1)) &&
        fabs(measured) < fo_max(fabs(first), fabs(last)))
        return measured;
    return measured == 0 || fo_is_short(move, x, n) ? integrated : measured;
}
