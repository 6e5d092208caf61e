/* The kind of a stationary point of a small model. Where the tests can't decide, it is FO_DEGENERATE. */

#define FO_STEADY 0.3 /* the relative change in curvature up to which its sign is trusted */
#define FO_GROWTH 30  /* of a move that rounding has hidden */
#define FO_TINY FO_PRECISION(1e-150, 1e-25) /* a move off a bound at 0 */

/* Moves each variable of y that lies on a bound, and is `held` if that is given, inside by this much or an ulp or so. */
static void fo_move_inside(const fo_check *c, const real *held, real depth)
{
    const fo_problem *p = c->p;
    for (ptrdiff_t j = 0; j < p->n; j++) {
        const real move = 4 * FO_EPS * fabs(c->x[j]) + depth;
        if (!held || held[j] != 0) c->y[j] += c->x[j] <= p->lower[j] ? move : c->x[j] >= p->upper[j] ? -move : 0;
    }
    fo_project(p, c->y);
}

/* Whether the objective rises from the bounds inwards. The slopes at a corner can't tell: that of sqrt(u*v) is 0*inf
   there, and was set to 0. So they are taken just inside, where no product of the moves has underflowed yet. */
static int fo_rises_from_bounds(const fo_check *c)
{
    const fo_problem *p = c->p;
    real count = 0, promised = 0, found = 0, depth = FO_PRECISION(1e-280, 1e-30);
    for (ptrdiff_t j = 0; j < p->n; j++)
        if ((c->x[j] <= p->lower[j]) != (c->x[j] >= p->upper[j])) count++;
    if (count == 0) return 1;
    for (real factors = 1; factors < 2 * count; factors *= 2) depth = sqrt(depth);
    fo_copy(c->y, c->x, p->n);
    fo_move_inside(c, NULL, fo_min(depth, FO_ACCURACY));
    fo_evaluate(p, c->y, c->u, c->sums);
    for (ptrdiff_t j = 0; j < p->n; j++) {
        const real move = c->y[j] - c->x[j], slope = isfinite(c->gradient[j]) ? c->gradient[j] : 0;
        if (move == 0) continue;
        promised += fabs(slope * move);
        found += (c->u[j] - slope) * move;
    }
    return found >= -promised;
}

/* Whether the gradient at y is what the Hessian predicts. It is not beyond a kink, nor where rounding hides the move. */
static int fo_gradient_follows(const fo_check *c)
{
    const fo_problem *p = c->p;
    const ptrdiff_t n = p->n;
    real *error = c->other, *move = c->u;
    fo_evaluate(p, c->y, error, c->sums);
    fo_subtract(move, c->y, c->x, n);
    fo_add_penalty_curvature(p, c->x, move, error);
    for (ptrdiff_t j = 0; j < n; j++) {
        const int is_pressed = c->held[j] != 0 && move[j] != 0 && fo_blocked(p, j, c->x[j], -c->gradient[j]);
        if (is_pressed && !(error[j] * copysign(1, c->gradient[j]) > 0)) return 0;
        if (c->held[j] == 0 && move[j] != 0 && error[j] == c->gradient[j]) return 0;
        move[j] = c->held[j] != 0 ? 0 : move[j] * c->scale[j];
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

/* Sets y beyond the stationary point, so far along v. Twelve Newton steps cross that of any power up to the eleventh. */
static void fo_place(const fo_check *c, real t, int with_slopes)
{
    for (ptrdiff_t j = 0; j < c->p->n; j++) {
        const real move = t * c->v[j], least = move == 0 ? 0 : 16 * FO_EPS * fabs(c->x[j]);
        c->y[j] = c->x[j] + 12 * c->step[j] + copysign(fo_max(fabs(move), least), move);
    }
    /* On a bound, the slope that holds a variable may be that of a piece outside it. */
    if (with_slopes) fo_move_inside(c, c->held, FO_TINY);
    else fo_project(c->p, c->y);
}

/* The least multiple of v, from t on, at which the gradient follows the Hessian on both sides: within that the
   stationary point is known to lie. NaN if there is none, or a kink comes first. */
static real fo_enclosing_move(const fo_check *c, real t)
{
    const fo_problem *p = c->p;
    const real last = fo_max(fo_largest(c->x, p->n), 1) / fo_length_scale(c->v, p->n);
    real label = 0;
    fo_copy(c->y, c->x, p->n);
    fo_move_inside(c, c->held, FO_TINY);
    if (p->sides) label = p->sides(p->context, c->y);
    for (; t > 0 && isfinite(t); t *= FO_GROWTH) {
        int side = 1;
        for (; side >= -1; side -= 2) {
            fo_place(c, (real)side * t, 1);
            if (!fo_finite(c->y, p->n) || (p->sides && p->sides(p->context, c->y) != label)) return NAN;
            if (!fo_gradient_follows(c)) break;
        }
        if (side < -1) return t;
        if (t > last || (p->kinks && !p->sides)) break;
    }
    return NAN;
}

/* Whether the Hessian speaks for the stationary point beside x. Just off an inflection, the floor of a valley or a
   point where a variable has no effect, it doesn't: there its least eigenvalue is as small as the distance. So it is
   compared with the Hessians at two points that enclose the stationary point, along its softest direction. */
static int fo_is_steady(const fo_check *c, int with_slopes)
{
    const ptrdiff_t n = c->p->n;
    real t = INFINITY;
    for (ptrdiff_t j = 0; j < n; j++) c->v[j] = fo_scattered(j);
    fo_newton(c, c->v);
    for (ptrdiff_t j = 0; j < n; j++) {
        c->v[j] = c->held[j] != 0 ? 0 : c->v[j] / c->scale[j];
        if (c->x[j] != 0 && c->v[j] != 0) t = fo_min(t, FO_MARGIN * fabs(c->x[j] / c->v[j]));
    }
    if (isinf(t) || t == 0) t = FO_PRECISION(1e-100, 1e-15) / fo_length_scale(c->v, n);
    if (with_slopes) t = fo_enclosing_move(c, t);
    for (int side = 0; side < 2; side++, t = -t) {
        if (isnan(t)) return 0;
        fo_place(c, t, 0);
        if (!fo_finite(c->y, n)) return 0;
        fo_hessian(c, c->y, c->other);
        if (!fo_is_near(c, c->other, FO_STEADY)) return 0;
    }
    return 1;
}

static fo_verdict fo_dense_verdict(const fo_check *c)
{
    const ptrdiff_t n = c->p->n;
    ptrdiff_t falling = 0, rising = 0;
    if (c->definite && fo_is_steady(c, 1)) return FO_STRICT_LOCAL_MINIMUM;
    if (c->p->convex) return fo_is_convex_minimum(c) ? FO_LOCAL_MINIMUM : FO_DEGENERATE;
    if (c->definite || c->weak) return FO_DEGENERATE;
    for (ptrdiff_t j = 0; j < n; j++) {
        falling += c->values[j] < -FO_MARGIN;
        rising += c->values[j] > FO_MARGIN;
    }
    if (falling == 0 || (rising == 0 && falling < n) || !fo_is_steady(c, c->p->kinks)) return FO_DEGENERATE;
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
