/* The kind of a stationary point of a small model. Where the tests can't decide, it is FO_DEGENERATE. */

#define FO_STEADY 0.3 /* the relative change in curvature up to which its sign is trusted */

/* Whether the gradient at y is what the Hessian predicts, as it is not beyond a kink. */
static int fo_gradient_follows(const fo_check *c)
{
    const ptrdiff_t n = c->p->n;
    real *error = c->other, *move = c->u;
    /* On a bound, the slope that holds a variable may be that of a piece outside it. */
    for (ptrdiff_t j = 0; j < n; j++)
        if (c->held[j] != 0 && fo_blocked(c->p, j, c->x[j], -c->gradient[j]))
            c->y[j] += copysign(4 * FO_EPS * fabs(c->x[j]) + FO_PRECISION(1e-150, 1e-25), c->gradient[j]);
    fo_project(c->p, c->y);
    fo_evaluate(c->p, c->y, error, c->sums);
    for (ptrdiff_t j = 0; j < n; j++) {
        if (c->held[j] != 0 && c->y[j] != c->x[j] && !(error[j] * copysign(1, c->gradient[j]) > 0)) return 0;
        move[j] = c->held[j] != 0 ? 0 : (c->y[j] - c->x[j]) * c->scale[j];
    }
    for (ptrdiff_t j = 0; j < n; j++)
        error[j] = c->held[j] != 0 ? 0 : (error[j] - c->gradient[j]) / c->scale[j] - fo_dot(c->H + j * n, move, n);
    fo_newton(c, error);
    return fo_norm(error, n) <= FO_STEADY * fo_norm(move, n);
}

/* Whether the matrix M, which is used up, has the Hessian's curvature in every direction, to within this share. */
static int fo_is_near(const fo_check *c, real *M, real share)
{
    const ptrdiff_t n = c->p->n;
    real trace = 0;
    fo_scale_hessian(c, M);
    fo_subtract(M, M, c->H, n * n);
    if (c->definite && c->softness * fo_norm(M, n * n) <= share) return 1;
    /* The eigenvalues of H^-1 (M - H) are the relative changes, and this trace is the sum of their squares. */
    for (ptrdiff_t j = 0; j < n; j++) fo_newton(c, M + j * n);
    for (ptrdiff_t j = 0; j < n; j++)
        for (ptrdiff_t i = 0; i < n; i++) trace += M[j * n + i] * M[i * n + j];
    return fabs(trace) <= share * share;
}

/* Whether the Hessian speaks for the stationary point beside x. Just off an inflection or the floor of a valley it
   doesn't: there its least eigenvalue is as small as the distance. So it is compared with the Hessians at two points
   that enclose the stationary point; twelve Newton steps cross that of any power up to the eleventh. */
static int fo_is_steady(const fo_check *c)
{
    const fo_problem *p = c->p;
    const ptrdiff_t n = p->n;
    real t = INFINITY;
    for (ptrdiff_t j = 0; j < n; j++) c->v[j] = fo_scattered(j);
    fo_newton(c, c->v);
    for (ptrdiff_t j = 0; j < n; j++) {
        c->v[j] = c->held[j] != 0 ? 0 : c->v[j] / c->scale[j];
        if (c->x[j] != 0 && c->v[j] != 0) t = fo_min(t, FO_MARGIN * fabs(c->x[j] / c->v[j]));
    }
    if (isinf(t)) t = FO_PRECISION(1e-100, 1e-15) / fo_length_scale(c->v, n);
    for (int side = 0; side < 2; side++, t = -t) {
        for (ptrdiff_t j = 0; j < n; j++) c->y[j] = c->x[j] + 12 * c->step[j] + t * c->v[j];
        fo_project(p, c->y);
        if (!fo_finite(c->y, n) || (p->kinks && !fo_gradient_follows(c))) return 0;
        fo_hessian(c, c->y, c->other);
        if (!fo_is_near(c, c->other, FO_STEADY)) return 0;
    }
    return 1;
}

static fo_verdict fo_dense_verdict(const fo_check *c)
{
    const ptrdiff_t n = c->p->n;
    ptrdiff_t falling = 0, rising = 0;
    int levels_off = 0;
    if (c->definite && fo_is_steady(c)) return FO_STRICT_LOCAL_MINIMUM;
    for (ptrdiff_t j = 0; j < n; j++) levels_off |= c->x[j] != 0 && fo_largest(c->H + j * n, n) == 0;
    if (c->p->convex) return levels_off ? FO_DEGENERATE : FO_LOCAL_MINIMUM;
    if (c->definite || c->weak) return FO_DEGENERATE;
    for (ptrdiff_t j = 0; j < n; j++) {
        falling += c->values[j] < -FO_MARGIN;
        rising += c->values[j] > FO_MARGIN;
    }
    if (falling == 0 || (rising == 0 && falling < n) || !fo_is_steady(c)) return FO_DEGENERATE;
    return rising > 0 ? FO_SADDLE : FO_STRICT_LOCAL_MAXIMUM;
}

/* The least and the greatest eigenvalue of the Hessian itself, in the variables that are not held. */
static void fo_extremes(const fo_check *c, real *least, real *greatest)
{
    const ptrdiff_t n = c->p->n;
    real *next = c->other, size = 0;
    ptrdiff_t count = 0;
    for (ptrdiff_t j = 0; j < n; j++)
        if (c->held[j] == 0) size = fo_max(size, c->scale[j]), count++;
    /* The singular values of a Cholesky factor keep the digits of a small eigenvalue. */
    for (ptrdiff_t j = 0; j < n; j++)
        for (ptrdiff_t i = 0; i < n && c->held[j] == 0; i++) {
            const real of_factor = j <= i ? c->factor[i * n + j] : 0;
            const real entry = c->definite ? of_factor : c->H[j * n + i] * (c->scale[j] / size);
            if (c->held[i] == 0) *next++ = entry * (c->scale[i] / size);
        }
    if (c->definite) fo_orthogonalise(c->other, count, count, count);
    else fo_eigen(c->other, count, c->u);
    *least = *greatest = NAN;
    for (ptrdiff_t j = 0; j < count; j++) {
        const real root = size * fo_norm(c->other + j * count, count);
        const real value = c->definite ? root * root : c->u[j] * size * size;
        *least = fo_min(value, *least);
        *greatest = fo_max(value, *greatest);
    }
}
