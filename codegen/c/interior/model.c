/* The scaled model at a point, and how far that is from a solution. */

#define FO_DAMPING 1e-5 /* a pull towards a lone bound, or the barrier would push v away from it without end */

static int fo_is_fixed(const fo_state *s, ptrdiff_t i)
{
    return s->lower[i] == s->upper[i];
}

static void fo_evaluate_rows(const fo_state *s, fo_point *at)
{
    at->f = s->scale * s->p->values(s->p->context, at->v, at->rows);
    for (ptrdiff_t i = 0; i < s->own_m; i++) at->rows[i] *= s->row_scale[i];
    for (ptrdiff_t i = s->own_m; i < s->m; i++) {
        at->v[i + s->n - s->m] = at->rows[i];
        at->rows[i] = 0;
    }
    s->info->evaluations++;
}

/* Finds theta and the logarithms. It fails where anything is not finite. */
static int fo_assess(const fo_state *s, fo_point *at)
{
    const real huge = FO_PRECISION(1e100, 1e9);
    real product = 1, theta = 0, logarithms = 0;
    for (ptrdiff_t i = 0; i < s->m; i++) theta += fabs(at->rows[i] - at->v[s->n + i]);
    for (ptrdiff_t k = 0; k < s->one_sided; k++) logarithms += FO_DAMPING * at->gap[k];
    /* One logarithm serves as many gaps as a product can hold. */
    for (ptrdiff_t k = 0; k < s->bounds; k++) {
        product *= at->gap[k];
        if (product < huge && product > 1 / huge && k + 1 < s->bounds) continue;
        logarithms -= log(product);
        product = 1;
    }
    at->theta = theta;
    at->logarithms = logarithms;
    return isfinite(at->f + theta + logarithms);
}

/* The derivatives in a fixed variable do not matter, and need not be finite. */
static int fo_differentiate(const fo_state *s, const real *x)
{
    const fo_pattern *J = &s->p->jacobian;
    real sum = 0;
    s->p->derivatives(s->p->context, x, s->gradient, s->jacobian);
    for (ptrdiff_t j = 0; j < s->n; j++) sum += 0 * (s->gradient[j] *= s->scale);
    for (ptrdiff_t e = 0; e < J->count; e++) s->jacobian[e] *= s->row_scale[J->rows[e]];
    if (sum == 0 && fo_finite(s->jacobian, J->count)) return 1;
    for (ptrdiff_t j = 0; j < s->n; j++)
        if (fo_is_fixed(s, j) && !isfinite(s->gradient[j])) s->gradient[j] = 0;
    for (ptrdiff_t e = 0; e < J->count; e++)
        if (fo_is_fixed(s, J->columns[e]) && !isfinite(s->jacobian[e])) s->jacobian[e] = 0;
    return fo_finite(s->gradient, s->n) && fo_finite(s->jacobian, J->count);
}

/* The Hessian of weight*f + y'c. An entry that is not finite becomes 0, which serves a step but not a verdict. */
static int fo_find_hessian(const fo_state *s, const real *x, real weight, const real *y)
{
    const fo_pattern *H = &s->p->hessian;
    int finite = 1;
    for (ptrdiff_t i = 0; i < s->m; i++) s->residual[i] = y[i] * s->row_scale[i];
    s->p->curvature(s->p->context, x, weight * s->scale, s->residual, s->hessian);
    if (fo_finite(s->hessian, H->count)) return 1;
    for (ptrdiff_t e = 0; e < H->count; e++) {
        if (isfinite(s->hessian[e])) continue;
        finite &= fo_is_fixed(s, H->rows[e]) || fo_is_fixed(s, H->columns[e]);
        s->hessian[e] = 0;
    }
    return finite;
}

/* The gradient of weight*f + y'(c - s). It sets the multipliers of the derived rows, by the chain rule. */
static void fo_find_slope(const fo_state *s, real weight, real *y)
{
    const fo_pattern J = s->p->jacobian;
    real *slope = s->slope;
    for (ptrdiff_t j = 0; j < s->n; j++) slope[j] = weight * s->gradient[j];
    for (ptrdiff_t e = J.count - 1; e >= 0; e--) {
        const fo_int i = J.rows[e];
        if (i >= s->own_m) y[i] = slope[i + s->n - s->m];
        slope[J.columns[e]] += s->jacobian[e] * y[i];
    }
    for (ptrdiff_t i = 0; i < s->m; i++) slope[s->n + i] = -y[i];
}

/* The largest residuals of the barrier problem's conditions. The dual ones are relative to large multipliers. */
typedef struct {
    real primal, dual;
    real least_product, largest_product, product_scale; /* of a gap and its multiplier */
} fo_errors;

static fo_errors fo_find_errors(const fo_state *s)
{
    const real ordinary = 100; /* a mean multiplier */
    fo_errors e = {0, 0, INFINITY, 0, 1};
    real *residual = s->residual, of_bounds = 0, of_rows = 0;
    fo_copy(residual, s->slope, s->size);
    for (ptrdiff_t k = 0; k < s->bounds; k++) {
        residual[s->bounded[k]] -= s->sign[k] * s->z[k];
        e.least_product = fo_min(e.least_product, s->z[k] * s->at.gap[k]);
        e.largest_product = fo_max(e.largest_product, s->z[k] * s->at.gap[k]);
        of_bounds += s->z[k];
    }
    for (ptrdiff_t i = 0; i < s->size; i++)
        if (!fo_is_fixed(s, i)) e.dual = fo_max(e.dual, fabs(residual[i]));
    for (ptrdiff_t i = 0; i < s->m; i++) {
        const real slack = s->at.v[s->n + i];
        e.primal = fo_max(e.primal, fabs(s->at.rows[i] - slack) - 4 * FO_EPS * fabs(slack));
        of_rows += fabs(s->y[i]);
    }
    e.dual /= fo_max(1, (of_rows + of_bounds) / (ordinary * fo_max((real)(s->m + s->bounds), 1)));
    e.product_scale = fo_max(1, of_bounds / (ordinary * fo_max((real)s->bounds, 1)));
    return e;
}

static real fo_error(const fo_errors *e, real mu)
{
    const real of_products = fo_max(e->largest_product - mu, mu - e->least_product) / e->product_scale;
    return fo_max(fo_max(e->primal, e->dual), of_products);
}

/* How far a value is from the limit that its multiplier belongs to, beyond rounding. At most 1. */
static real fo_distance(real value, real multiplier, real lower, real upper)
{
    return fo_clip((multiplier > 0 ? upper - value : value - lower) - 4 * FO_EPS * fabs(value), 0, 1);
}

/* Puts a point's figures into `info`, and its multipliers into `duals`, in the model's units. Those of the bounds are
   the ones that balance `slope` best: any part of it that pushes a variable against a bound. */
static void fo_measure(const fo_state *s, const fo_point *at, const real *y)
{
    const fo_nlp *p = s->p;
    real violation = 0, stationarity = 0;
    for (ptrdiff_t i = 0; i < s->m; i++) {
        const real row = at->rows[i] / s->row_scale[i], dual = y[i] * s->row_scale[i] / s->scale;
        violation = fo_max(violation, fo_max(p->row_lower[i] - row, row - p->row_upper[i]));
        if (p->row_lower[i] != p->row_upper[i])
            stationarity = fo_max(stationarity, fabs(dual) * fo_distance(row, dual, p->row_lower[i], p->row_upper[i]));
        s->duals[i] = dual;
    }
    for (ptrdiff_t j = 0; j < s->n; j++) {
        const real dual = -s->slope[j] / s->scale, distance = fo_distance(at->v[j], dual, p->lower[j], p->upper[j]);
        stationarity = fo_max(stationarity, fabs(dual) * distance);
        s->duals[s->m + j] = distance < fo_min(fabs(dual), 1) ? dual : 0;
    }
    s->info->objective = at->f / s->scale;
    s->info->violation = violation;
    s->info->stationarity = stationarity;
}

/* Counts an iteration. It gives 0 if the caller wants no more. */
static int fo_count_iteration(const fo_state *s)
{
    const fo_nlp_info *info = s->info;
    s->info->iterations++;
    if (!s->p->watch) return 1;
    fo_measure(s, &s->at, s->y);
    const fo_progress progress = {s->at.v,         s->duals,           info->iterations, info->objective,
                                  info->violation, info->stationarity, s->mu / s->scale, s->step, info->restoring};
    return !s->p->watch(s->p->context, &progress);
}
