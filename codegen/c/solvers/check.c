/* Whether a point is stationary, by a test that no change of units can alter: is the Newton step negligible? */

#define FO_DENSE(n) ((n) <= FO_SMALL ? (n) * (n) : 0)
#define FO_CHECK_WORK(n) (3 * FO_DENSE(n) + 9 * (n))

#define FO_ACCURACY FO_PRECISION(1e-6, 1e-3) /* of each variable at a stationary point, relative to it */
#define FO_MARGIN FO_PRECISION(1e-7, 1e-4)   /* a relative change that a sign must survive */

typedef struct {
    const fo_problem *p;
    const real *x, *gradient; /* that of the smooth part */
    real value;
    real *slope, *held;  /* the shortest subgradient; 1 for a variable that a bound or a kink holds firmly */
    real *step, *scale;  /* the Newton step; the root of the Hessian's diagonal */
    real *H, *factor, *other; /* H is scaled, and is the identity in the held variables */
    real *values, *u, *v, *w, *y, *sums;
    real zero, softness; /* an eigenvalue that can't be told from 0; see fo_softness */
    int definite, weak;  /* `weak`: a variable on a bound or a kink is not held firmly */
} fo_check;

/* `sums` is the work memory of fo_evaluate. */
static void fo_check_memory(fo_check *c, const fo_problem *p, real *work, real *sums)
{
    real **const vectors[] = {&c->slope, &c->held, &c->step, &c->scale, &c->values, &c->u, &c->v, &c->w, &c->y};
    memset(c, 0, sizeof *c);
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++) *vectors[k] = fo_take(&work, p->n);
    c->H = fo_take(&work, FO_DENSE(p->n));
    c->factor = fo_take(&work, FO_DENSE(p->n));
    c->other = work;
    c->sums = sums;
    c->p = p;
}

/* The norm of x - prox(x - g): that of the gradient, where no bound or prox term is in the way. */
static real fo_stationarity(const fo_problem *p, const real *x, const real *g, real *scratch)
{
    int has_prox = p->weights != NULL;
#if FO_HAS_SETS
    has_prox |= p->sets != NULL;
#endif
    if (has_prox) {
        fo_subtract(scratch, x, g, p->n);
        fo_prox(p, scratch, 1);
        fo_subtract(scratch, x, scratch, p->n);
    } else {
        for (ptrdiff_t i = 0; i < p->n; i++) scratch[i] = fo_clip(g[i], x[i] - p->upper[i], x[i] - p->lower[i]);
    }
    return fo_norm(scratch, p->n);
}

/* Numbers of size 1/2 to 1 and either sign, with no pattern that a model could share. */
static real fo_scattered(ptrdiff_t i)
{
    const unsigned long k = (unsigned long)i + 1, bits = ((k * k * 2654435761UL + k * 40503UL) >> 9) & 1023;
    return (real)bits / 1024 - (bits < 512 ? 1 : 0);
}

/* The shortest subgradient, with the penalty at this strength. `pinned` marks the variables on a kink or a bound. */
static void fo_shortest(const fo_check *c, real strength, real *slope, real *pinned)
{
    const fo_problem *p = c->p;
    fo_copy(slope, c->gradient, p->n);
    fo_clear(pinned, p->n);
    fo_add_penalty_slope(p, c->x, strength, slope, pinned);
    for (ptrdiff_t i = 0; i < p->n; i++)
        if (p->lower[i] == p->upper[i] || (fabs(slope[i]) > 0 && fo_blocked(p, i, c->x[i], -slope[i]))) {
            slope[i] = 0;
            pinned[i] = 1;
        }
}

static void fo_find_face(fo_check *c)
{
    fo_shortest(c, 1 - FO_MARGIN, c->u, c->held);
    fo_shortest(c, 1, c->slope, c->v);
    c->weak = 0;
    for (ptrdiff_t i = 0; i < c->p->n; i++) {
        const int on_edge = c->v[i] != 0 || c->x[i] <= c->p->lower[i] || c->x[i] >= c->p->upper[i];
        if (c->u[i] != 0 || c->slope[i] != 0) c->held[i] = 0;
        c->weak |= on_edge && c->held[i] == 0;
    }
}

static void fo_hessian(const fo_check *c, const real *x, real *H)
{
    const fo_problem *p = c->p;
    if (p->hessian) p->hessian(p->context, x, H);
    for (ptrdiff_t j = 0; j < p->n && (!p->hessian || p->groups > 0); j++) {
        for (ptrdiff_t i = 0; i < p->n; i++) c->w[i] = i == j ? 1 : 0;
        if (!p->hessian) p->hvp(p->context, x, c->w, H + j * p->n);
        fo_add_penalty_curvature(p, x, c->w, H + j * p->n);
    }
}

/* A slope that a slight move of the other variables could undo holds nothing. */
static void fo_release(fo_check *c)
{
    const fo_problem *p = c->p;
    fo_copy(c->u, c->held, p->n);
    for (ptrdiff_t j = 0; j < p->n; j++) {
        real doubt = 0;
        if (c->u[j] == 0 || p->weights || p->lower[j] == p->upper[j]) continue;
        for (ptrdiff_t i = 0; i < p->n; i++)
            if (c->x[i] != 0) doubt += fabs(c->H[j * p->n + i] * c->x[i]) * (c->u[i] != 0 ? FO_MARGIN : 1);
        if (isfinite(doubt) && fabs(c->gradient[j]) <= FO_MARGIN * doubt) {
            c->held[j] = 0;
            c->weak = 1;
        }
    }
}

static void fo_scale_hessian(const fo_check *c, real *H)
{
    const ptrdiff_t n = c->p->n;
    for (ptrdiff_t j = 0; j < n; j++)
        for (ptrdiff_t i = 0; i <= j; i++) {
            const real mean = (H[j * n + i] / 2 + H[i * n + j] / 2) / c->scale[i] / c->scale[j];
            H[j * n + i] = H[i * n + j] = c->held[i] == 0 && c->held[j] == 0 ? mean : i == j ? 1 : 0;
        }
}

/* Forms the Hessian, and its Cholesky factor if it is definite. Fails where it is not finite. */
static int fo_factor_hessian(fo_check *c)
{
    const ptrdiff_t n = c->p->n;
    fo_hessian(c, c->x, c->H);
    fo_release(c);
    for (ptrdiff_t j = 0; j < n; j++) {
        const real diagonal = fabs(c->H[j * n + j]);
        c->scale[j] = c->held[j] == 0 && diagonal > 0 ? sqrt(diagonal) : 1;
    }
    fo_scale_hessian(c, c->H);
    if (!fo_finite(c->H, n * n)) return 0;
    fo_copy(c->factor, c->H, n * n);
    c->softness = fo_cholesky(c->factor, n) ? fo_softness(c->factor, n, c->u) : INFINITY;
    c->definite = c->softness < FO_PRECISION(1e13, 1e6);
    return 1;
}

/* The same, with its eigenvectors in place of a factor that it lacks. */
static int fo_find_curvature(fo_check *c)
{
    const ptrdiff_t n = c->p->n;
    if (!fo_factor_hessian(c)) return 0;
    if (c->definite) return 1;
    fo_copy(c->factor, c->H, n * n);
    c->zero = fo_eigen(c->factor, n, c->values);
    return 1;
}

/* Solves with the scaled Hessian, in place. Where that is 0, only a slope as small as rounding gives a small step. */
static void fo_newton(const fo_check *c, real *r)
{
    const ptrdiff_t n = c->p->n;
    if (c->definite) {
        fo_cholesky_solve(c->factor, n, r);
        return;
    }
    for (ptrdiff_t j = 0; j < n; j++)
        c->w[j] = fo_dot(c->factor + j * n, r, n) / (fabs(c->values[j]) > c->zero ? c->values[j] : FO_MARGIN);
    fo_clear(r, n);
    for (ptrdiff_t j = 0; j < n; j++) fo_add(r, c->w[j], c->factor + j * n, n);
}

/* Where large terms cancel, as in a polynomial far from 0, a step that is small beside each variable may still gain much.
   This is its size as a multiple of that which the value, the terms' sum or their rounding excuses. */
static real fo_gain_excess(const fo_check *c, real accuracy)
{
    const ptrdiff_t n = c->p->n;
    const real size = fo_norm(c->u, n), gain = fabs(fo_dot(c->slope, c->step, n));
    real sum = 0;
    if (size == 0 || gain <= accuracy * fabs(c->value)) return 0;
    for (ptrdiff_t j = 0; j < n; j++) c->w[j] = copysign(c->u[j], c->x[j]) / size;
    for (ptrdiff_t j = 0; j < n; j++) sum += c->w[j] * fo_dot(c->H + j * n, c->w, n);
    return sqrt(gain) / size / (10 * accuracy * sqrt(fabs(sum)) + FO_PRECISION(1e3, 10) * FO_EPS);
}

/* The Newton step as a multiple of the step that counts as none. */
static real fo_dense_excess(fo_check *c, real accuracy)
{
    const ptrdiff_t n = c->p->n;
    real excess = 0, largest = 0;
    int is_invisible;
    for (ptrdiff_t j = 0; j < n; j++) {
        const int is_dead = fo_largest(c->H + j * n, n) == 0;
        if (is_dead && c->slope[j] != 0) return INFINITY;
        c->step[j] = -c->slope[j] / c->scale[j];
        c->u[j] = c->held[j] != 0 || is_dead ? 0 : fabs(c->scale[j] * c->x[j]);
        largest = fo_max(largest, c->u[j]);
    }
    fo_newton(c, c->step);
    for (ptrdiff_t j = 0; j < n; j++) c->step[j] = c->held[j] != 0 ? 0 : c->step[j] / c->scale[j];
    if (!fo_finite(c->step, n)) return INFINITY;
    /* A variable far smaller than the largest need not have digits of its own if the value could not show them, or
       if it is on its way to 0. */
    is_invisible = fabs(fo_dot(c->slope, c->step, n)) <= FO_PRECISION(1e3, 10) * FO_EPS * fabs(c->value);
    for (ptrdiff_t j = 0; j < n; j++) {
        const real step = fabs(c->step[j]) * c->scale[j];
        real coupling = 0, allowed;
        for (ptrdiff_t i = 0; i < n; i++) coupling += fabs(c->H[j * n + i]) * c->u[i];
        allowed = accuracy * c->u[j] + 16 * FO_EPS * coupling;
        if (is_invisible) allowed = fo_max(allowed, accuracy * largest);
        if (fabs(c->x[j] + c->step[j]) <= 0.1 * fabs(c->step[j]))
            allowed = fo_max(allowed, fo_max(accuracy * fo_max(coupling, 1e-5 * largest),
                                             1e-3 * accuracy * sqrt(fabs(c->value))));
        if (step > 0) excess = fo_max(excess, step / allowed);
    }
    return fo_max(excess, fo_gain_excess(c, accuracy));
}
