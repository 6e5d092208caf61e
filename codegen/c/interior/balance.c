/* What can be told of the barrier's point where the Newton matrix is singular: whether it is feasible and stationary
   beside its own terms, and whether a convex problem has its minimum there. */

#define FO_NEGLIGIBLE FO_PRECISION(1e-6, 1e-3) /* a step or a residual, relative to what it belongs to */
#define FO_FEASIBLE FO_PRECISION(1e-8, 1e-5)   /* a violation, relative to the row's terms */
#define FO_LEVEL FO_PRECISION(1e-12, 1e-5)     /* a slope with no curvature to end it, relative to its terms */
#define FO_FAR 3          /* times the point's size: back past wherever a run-off began */
#define FO_CLEAR_RISE 1e3 /* times what counts as none */

/* A variable near 0 has no size of its own, and keeps this share of that which it had, up to 1. It is taken to
   have had a hair at least: a regulator's state decays until its digits underflow. */
static const real *fo_find_sizes(const fo_state *s, const real *x, real share)
{
    for (ptrdiff_t j = 0; j < s->n; j++) s->solution[j] = fo_max(fabs(x[j]), share * fo_clip(s->extent[j], FO_HAIR, 1));
    return s->solution;
}

/* Beside each row's terms at this point, and the rounding of the steps that led there. */
static int fo_is_feasible(const fo_state *s, const fo_point *at, real accuracy)
{
    real *terms = s->sigma;
    fo_size_terms(s, fo_find_sizes(s, at->v, FO_EPS / FO_FEASIBLE), s->y, terms);
    for (ptrdiff_t i = s->n; i < s->size; i++) {
        const real row = at->rows[i - s->n], violation = fo_max(s->lower[i] - row, row - s->upper[i]);
        if (violation > accuracy * (terms[i] + fabs(row))) return 0;
    }
    return 1;
}

/* Whether each slope of the Lagrangian is negligible beside its terms, and complementarity beside the objective's.
   Only at the last look is a tiny variable taken to be on its way to 0: before that, its solution may just be small.
   `none` becomes a change in the objective that counts as none. */
static int fo_is_balanced(const fo_state *s, int is_last, real *none)
{
    const fo_pattern *J = &s->p->jacobian, *H = &s->p->hessian;
    const real *sizes = fo_find_sizes(s, s->at.v, is_last ? 1 : FO_EPS);
    real *terms = s->sigma, *is_curved = s->force, *residual = s->residual, gap = 0, of_slopes = 0;
    *none = 0;
    if (!fo_find_hessian(s, s->at.v, 1, s->y)) return 0;
    fo_size_terms(s, sizes, s->y, terms);
    fo_copy(residual, s->slope, s->size);
    fo_clear(is_curved, s->n);
    for (ptrdiff_t e = 0; e < H->count; e++) {
        is_curved[H->rows[e]] = is_curved[H->columns[e]] = 1;
        *none += 100 * FO_EPS * fabs(s->hessian[e] * sizes[H->rows[e]] * sizes[H->columns[e]]);
    }
    for (ptrdiff_t e = J->count - 1; e >= 0; e--)
        if (J->rows[e] >= s->own_m) is_curved[J->columns[e]] += is_curved[J->rows[e] + s->n - s->m] != 0;
    for (ptrdiff_t k = 0; k < s->bounds; k++) {
        residual[s->bounded[k]] -= s->sign[k] * s->z[k];
        gap += s->z[k] * s->at.gap[k];
    }
    for (ptrdiff_t j = 0; j < s->n; j++) {
        if (fo_is_fixed(s, j)) continue;
        /* A slope may have rounded to 0 on a way down that never ends. */
        if (is_curved[j] != 0 && terms[j] == 0 && s->at.v[j] != 0) return 0;
        const real of_barrier = is_curved[j] != 0 || s->gradient[j] != 0 ? 0 : s->mu;
        if (fabs(residual[j]) > (is_curved[j] != 0 ? FO_NEGLIGIBLE : FO_LEVEL) * terms[j] + of_barrier) return 0;
        of_slopes += fabs(s->gradient[j]) * sizes[j];
    }
    for (ptrdiff_t i = s->n; i < s->size; i++)
        if (!fo_is_fixed(s, i) && fabs(residual[i]) > FO_LEVEL * fabs(s->slope[i]) + s->mu) return 0;
    if (gap > *none + FO_FEASIBLE * of_slopes && *none + of_slopes > 0) return 0;
    *none += 10 * gap + 100 * FO_EPS * (fabs(s->at.f) + of_slopes);
    return 1;
}

/* How much the Lagrangian has risen so far along `solution`, or at a bound before that: `reached` says where. */
static real fo_rise_along(fo_state *s, real length, real *reached)
{
    const real *d = s->solution, largest = fo_largest(d, s->own_n);
    real share = 1, rise;
    for (ptrdiff_t j = 0; j < s->own_n; j++)
        if (fabs(d[j]) > FO_NEGLIGIBLE * largest)
            share = fo_min(share, ((length * d[j] > 0 ? s->upper : s->lower)[j] - s->at.v[j]) / (length * d[j]));
    for (ptrdiff_t j = 0; j < s->n; j++)
        s->trial.v[j] = fo_clip(s->at.v[j] + share * length * d[j], s->lower[j], s->upper[j]);
    fo_evaluate_rows(s, &s->trial);
    rise = s->trial.f - s->at.f;
    for (ptrdiff_t i = 0; i < s->own_m; i++) rise += s->y[i] * (s->trial.rows[i] - s->at.rows[i]);
    *reached = share * length;
    return isnan(rise) ? INFINITY : rise;
}

/* Whether a rise grows like a square, though too gently for the matrix to show. Then the problem is too badly
   conditioned for its slopes to mean much, and that rise may hide a way down. */
static int fo_is_faint_curvature(fo_state *s, real rise, real length, real norm)
{
    real half;
    return rise < 10 * s->shift * (length * norm) * (length * norm) && fo_rise_along(s, length / 2, &half) > rise / 6;
}

/* A slope may be lost among larger terms, on a way down that never ends. So far along the flat directions the
   Lagrangian must not have fallen, and must have risen on both sides or on neither. Inverse iteration finds a mixture
   of those directions, from an arbitrary start and from what is left of the slope. */
static int fo_has_no_way_down(fo_state *s, real none)
{
    const real curvature = fo_largest(s->hessian, s->p->hessian.count);
    fo_linearize_barrier(s, s->mu);
    s->shift = FO_DEPENDENT * (curvature > 0 ? curvature : 1);
    s->slack = FO_DEPENDENT;
    fo_set_diagonal(s);
    fo_factorize(s);
    for (int start = 0; start < 2; start++) {
        real along = 0, rises[2], reached[2];
        for (ptrdiff_t j = 0; j < s->n; j++) s->solution[j] = start ? s->slope[j] + s->force[j] : fo_jumbled(j);
        for (int k = 0; k < 3; k++) {
            const real length = fo_length_scale(s->solution, s->own_n);
            for (ptrdiff_t i = 0; i < s->size; i++)
                s->right[i] = i < s->own_n && !fo_is_fixed(s, i) ? s->solution[i] / length : 0;
            fo_kkt_solve(s);
        }
        const real norm = fo_norm(s->solution, s->own_n);
        if (norm == 0) continue;
        if (!isfinite(norm)) return 0;
        for (ptrdiff_t j = 0; j < s->own_n; j++) along += fabs(s->solution[j] / norm * s->at.v[j]);
        const real far = fo_max(FO_FAR * along, 1) / norm;
        for (int side = 0; side < 2; side++) rises[side] = fo_rise_along(s, side ? -far : far, reached + side);
        for (int side = 0; side < 2; side++) {
            const real other = rises[1 - side], level = none + (isinf(other) ? 0 : FO_FEASIBLE * other);
            const int is_endless = fabs(reached[side]) == far && rises[side] <= level;
            if (rises[side] < -none || (is_endless && other > FO_CLEAR_RISE * none)) return 0;
            if (rises[side] > none && fo_is_faint_curvature(s, rises[side], reached[side], norm)) return 0;
        }
    }
    return 1;
}
