/* Whether a stationary point of a convex function is a minimum, where the Hessian is singular or not steady. In doubles
   a slope may have rounded to 0 on a way down that never ends, and a weak curvature may pass for none. */

#define FO_GAIN FO_PRECISION(1e-9, 1e-4)       /* of the value: a change that counts as none */
#define FO_RESOLVED FO_PRECISION(1e-10, 1e-4)  /* of the scaled point: its square does too, beside a value of 0 */
#define FO_GAP FO_PRECISION(1e-9, 1e-4)        /* no eigenvalue lies between a true null space and this */
#define FO_FAINTEST FO_PRECISION(1e-26, 1e-11) /* a curvature that products with the Hessian can show */
#define FO_CLEAR 1e3                           /* times what counts as none: a rise beyond doubt */
#define FO_REACH 3                             /* times the point's size: back past wherever a run-off began */

/* The curvature along the null vector e, less what the other eigenvectors explain. For a sum of squares it has twice
   the digits of the eigenvalue. */
static real fo_hidden_curvature(const fo_check *c, const real *e, real length)
{
    const fo_problem *p = c->p;
    const ptrdiff_t n = p->n;
    real curvature;
    for (ptrdiff_t j = 0; j < n; j++) c->v[j] = c->held[j] != 0 ? 0 : length * e[j] / c->scale[j];
    p->hvp(p->context, c->x, c->v, c->w);
    fo_add_penalty_curvature(p, c->x, c->v, c->w);
    for (ptrdiff_t j = 0; j < n; j++) c->w[j] = c->held[j] != 0 ? 0 : c->w[j] / c->scale[j] / length;
    curvature = fo_dot(e, c->w, n);
    for (ptrdiff_t k = 0; k < n; k++) {
        const real along = fo_dot(c->other + k * n, c->w, n);
        if (c->values[k] > FO_GAP) curvature -= along * along / c->values[k];
    }
    return curvature;
}

/* Rounding gives another figure at each length. One that repeats is a true curvature, which the step has ignored. */
static int fo_is_null(const fo_check *c, const real *e)
{
    const real first = fo_hidden_curvature(c, e, 1);
    return !(first > FO_FAINTEST) || fabs(fo_hidden_curvature(c, e, 0.7) - first) > 0.03 * first ||
           fabs(fo_hidden_curvature(c, e, 1.9) - first) > 0.03 * first;
}

/* How much the value has risen so far along e, or at a bound before that. `ends` is set if the way ends. */
static real fo_rise(const fo_check *c, const real *e, real reach, int *ends)
{
    const fo_problem *p = c->p;
    real share = 1, rise;
    for (ptrdiff_t j = 0; j < p->n; j++) {
        c->v[j] = c->held[j] != 0 ? 0 : reach * e[j] / c->scale[j];
        if (c->v[j] != 0 && fabs(e[j]) > FO_ACCURACY)
            share = fo_min(share, ((c->v[j] > 0 ? p->upper[j] : p->lower[j]) - c->x[j]) / c->v[j]);
    }
    for (ptrdiff_t j = 0; j < p->n; j++) c->y[j] = c->x[j] + share * c->v[j];
    fo_project(p, c->y);
    rise = fo_evaluate(p, c->y, c->u, c->sums) + fo_penalty(p, c->y) - c->value;
    *ends = share < 1;
    return isnan(rise) ? INFINITY : rise;
}

/* Far along each eigenvector, the value must have risen on both sides or on neither. */
static int fo_is_convex_minimum(const fo_check *c)
{
    const ptrdiff_t n = c->p->n;
    real size, none, zero;
    for (ptrdiff_t j = 0; j < n; j++) {
        if (c->x[j] != 0 && fo_largest(c->H + j * n, n) == 0) return 0; /* a plateau */
        c->u[j] = c->held[j] != 0 ? 0 : c->scale[j] * c->x[j];
    }
    size = fo_norm(c->u, n);
    none = FO_GAIN * fabs(c->value) + FO_RESOLVED * size * FO_RESOLVED * size;
    fo_copy(c->other, c->H, n * n);
    zero = fo_eigen(c->other, n, c->values);
    for (ptrdiff_t k = 0; k < n; k++) {
        const real *e = c->other + k * n;
        real reach = 0, slope = 0, rises[2];
        int ends[2];
        for (ptrdiff_t j = 0; j < n; j++) {
            if (c->held[j] == 0) reach += FO_REACH * fabs(e[j] * c->scale[j] * c->x[j]);
            slope += e[j] * c->slope[j] / c->scale[j];
        }
        if (c->values[k] <= FO_GAP && (c->values[k] > zero || fabs(slope) * size > none || !fo_is_null(c, e))) return 0;
        if (reach == 0) reach = 1;
        rises[0] = fo_rise(c, e, reach, ends);
        rises[1] = fo_rise(c, e, -reach, ends + 1);
        for (int side = 0; side < 2; side++) {
            const real other = rises[1 - side], level = none + (isinf(other) ? 0 : FO_GAIN * other);
            if (rises[side] < -none || (!ends[side] && rises[side] <= level && other > FO_CLEAR * none)) return 0;
        }
    }
    return 1;
}
