/* The first point: strictly inside the bounds, with scales and multipliers. */

#define FO_COLD_BARRIER 0.1
#define FO_WARM_BARRIER FO_PRECISION(1e-5, 1e-4)
#define FO_LEAPING_BARRIER FO_PRECISION(1e-7, 1e-5) /* a convex problem needs less room, since it may leap */
#define FO_COLD_PUSH 1e-2
#define FO_STEEPEST 100                       /* a function with a larger slope at the start is scaled down */
#define FO_LEAST_SCALE 1e-8
#define FO_LEAP_GROWTH 10                     /* of theta */

/* Lists the bounds of those members of v that have this many. */
static void fo_list_bounds(fo_state *s, int sides)
{
    for (fo_int i = 0; i < s->size; i++) {
        const real limits[] = {s->lower[i], s->upper[i]};
        if (fo_is_fixed(s, i) || (limits[0] > -INFINITY) + (limits[1] < INFINITY) != sides) continue;
        for (int side = 0; side < 2; side++) {
            if (isinf(limits[side])) continue;
            s->bounded[s->bounds] = i;
            s->sign[s->bounds] = side ? -1 : 1;
            s->limit[s->bounds++] = limits[side];
        }
    }
}

/* A cold start keeps a fixed distance from the bounds. A warm one stays as near as its multiplier and mu suggest. */
static real fo_inside(const fo_state *s, ptrdiff_t i, real value, const real *multiplier)
{
    const real lower = s->lower[i], upper = s->upper[i], half = (upper - lower) / 2;
    real below = FO_COLD_PUSH * fo_min(fo_max(fabs(lower), 1), 2 * half);
    real above = FO_COLD_PUSH * fo_min(fo_max(fabs(upper), 1), 2 * half);
    if (multiplier) {
        below = fo_min(below, s->mu / fo_max(-*multiplier, sqrt(s->mu)));
        above = fo_min(above, s->mu / fo_max(*multiplier, sqrt(s->mu)));
    }
    return fo_clip(value, isinf(lower) ? lower : lower + below, isinf(upper) ? upper : upper - above);
}

static void fo_find_gaps(const fo_state *s, const fo_point *at)
{
    for (ptrdiff_t k = 0; k < s->bounds; k++) {
        at->gap[k] = s->sign[k] * (at->v[s->bounded[k]] - s->limit[k]);
        if (!(at->gap[k] > 0)) at->gap[k] = FO_EPS * fabs(s->limit[k]) + FO_FREE;
    }
}

/* Scales are powers of 2, which change no digit. */
static real fo_scale_for(real slope)
{
    real scale = 1;
    while (scale * slope > FO_STEEPEST && scale > FO_LEAST_SCALE) scale /= 2;
    return scale;
}

/* Applies the scales to what has been evaluated without them. */
static void fo_choose_scales(fo_state *s)
{
    const fo_pattern *J = &s->p->jacobian;
    real steepest = 0;
    fo_clear(s->y, s->m);
    if (s->p->derived) fo_find_slope(s, 1, s->y);
    for (ptrdiff_t j = 0; j < s->own_n; j++)
        if (!fo_is_fixed(s, j)) steepest = fo_max(steepest, fabs((s->p->derived ? s->slope : s->gradient)[j]));
    s->scale = fo_scale_for(steepest);
    s->at.f *= s->scale;
    for (ptrdiff_t j = 0; j < s->n; j++) s->gradient[j] *= s->scale;
    if (fo_largest(s->jacobian, J->count) <= FO_STEEPEST) return;
    for (ptrdiff_t e = 0; e < J->count; e++)
        if (!fo_is_fixed(s, J->columns[e]) && J->rows[e] < s->own_m)
            s->row_scale[J->rows[e]] = fo_min(s->row_scale[J->rows[e]], fo_scale_for(fabs(s->jacobian[e])));
    for (ptrdiff_t e = 0; e < J->count; e++) s->jacobian[e] *= s->row_scale[J->rows[e]];
    for (ptrdiff_t i = 0; i < s->m; i++) s->at.rows[i] *= s->row_scale[i];
}

/* `multipliers` is NULL for a cold start. It fails where the model is not finite. */
static int fo_start_at(fo_state *s, const real *x, const real *multipliers, real mu)
{
    const fo_nlp *p = s->p;
    const ptrdiff_t n = s->n, m = s->m;
    real *v = s->at.v;
    s->mu = mu;
    s->scale = s->step = 1;
    s->bounds = s->filtered = s->refusals = 0;
    s->last_shift = s->slack = 0;
    fo_copy(s->lower, p->lower, n);
    fo_copy(s->upper, p->upper, n);
    for (ptrdiff_t i = 0; i < m; i++) s->row_scale[i] = 1;
    for (ptrdiff_t j = 0; j < n; j++) {
        v[j] = fo_inside(s, j, x[j], multipliers ? multipliers + m + j : NULL);
        s->extent[j] = fabs(v[j]);
    }
    fo_evaluate_rows(s, &s->at);
    if (!isfinite(s->at.f) || !fo_finite(s->at.rows, m) || !fo_differentiate(s, v)) return 0;
    fo_choose_scales(s);

    for (ptrdiff_t i = 0; i < m; i++) {
        s->lower[n + i] = s->row_scale[i] * p->row_lower[i];
        s->upper[n + i] = s->row_scale[i] * p->row_upper[i];
        s->y[i] = multipliers ? multipliers[i] * s->scale / s->row_scale[i] : 0;
        v[n + i] = fo_inside(s, n + i, s->at.rows[i], multipliers ? s->y + i : NULL);
    }
    fo_list_bounds(s, 1);
    s->one_sided = s->bounds;
    fo_list_bounds(s, 2);
    fo_find_gaps(s, &s->at);
    for (ptrdiff_t k = 0; k < s->bounds; k++) {
        const fo_int i = s->bounded[k];
        if (!multipliers) s->z[k] = 1;
        else s->z[k] = fo_max(-s->sign[k] * (i < n ? s->scale * multipliers[m + i] : s->y[i - n]), mu / s->at.gap[k]);
    }
    if (!fo_assess(s, &s->at)) return 0;
    s->theta_small = 1e-4 * fo_max(s->at.theta, 1);
    s->theta_large = 1e4 * fo_max(s->at.theta, 1);
    if (!multipliers) fo_estimate_multipliers(s);
    fo_find_slope(s, 1, s->y);
    return 1;
}

/* A warm start at the end of the whole step, for when the active limits have changed: a step that stops at the first
   bound would find them one by one. There is no line search, so it is only for problems with one minimum. */
static int fo_leap(fo_state *s)
{
    fo_point *trial = &s->trial;
    real *duals = s->residual;
    fo_clear(duals, s->size);
    for (ptrdiff_t k = 0; k < s->bounds; k++) duals[s->bounded[k]] -= s->sign[k] * fo_max(s->z[k] + s->dz[k], 0);
    for (ptrdiff_t i = 0; i < s->size; i++) trial->v[i] = fo_inside(s, i, s->at.v[i] + s->dv[i], duals + i);
    fo_find_gaps(s, trial);
    fo_evaluate_rows(s, trial);
    if (!fo_assess(s, trial) || trial->theta > FO_LEAP_GROWTH * fo_max(s->at.theta, 1)) return 0;
    fo_move(s, 1, s->mu);
    for (ptrdiff_t k = 0; k < s->bounds; k++)
        s->z[k] = fo_max(-s->sign[k] * duals[s->bounded[k]], s->mu / s->at.gap[k]);
    s->filtered = 0;
    return 1;
}
