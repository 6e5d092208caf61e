/* The problem that the check sees in place of one with sets: a local minimum of it, inside its bounds, is one on them.
   It is the augmented Lagrangian around the point: each sum times its multiplier, and a stiff spring against moves along
   its normal. A member of a 1-norm that lies on its kink is kept to the side to which it is pulled, since on the other
   both the objective and the norm rise. */

#define FO_STIFF FO_PRECISION(1e3, 30) /* times the curvature across a limit: a spring that outweighs a negative one */
#define FO_CANCELLED FO_PRECISION(1e-14, 1e-6) /* of two slopes that cancel: what is left by rounding */

/* Adds what the sets add to the Hessian, times v. */
static void fo_add_tilt_curvature(const fo_sets *s, const real *v, real *product)
{
    for (ptrdiff_t k = 0; k < s->count; k++) {
        const ptrdiff_t *const first = s->members + s->starts[k], *const end = s->members + s->starts[k + 1];
        real along = 0;
        for (const ptrdiff_t *i = first; i < end; i++) along += s->normal[*i] * v[*i];
        for (const ptrdiff_t *i = first; i < end; i++)
            product[*i] += 2 * s->multipliers[k] * s->square[*i] * v[*i] + s->springs[k] * along * s->normal[*i];
    }
}

static real fo_tilted_gradient(void *context, const real *x, real *gradient)
{
    const fo_problem *p = (const fo_problem *)context;
    const fo_sets *s = p->sets;
    real value = p->value_and_gradient(p->context, x, gradient);
    fo_subtract(s->given, x, s->point, p->n);
    fo_clear(s->scratch, p->n);
    fo_add_tilt_curvature(s, s->given, s->scratch);
    for (ptrdiff_t k = 0; k < s->count; k++)
        for (const ptrdiff_t *i = s->members + s->starts[k]; i < s->members + s->starts[k + 1]; i++) {
            value += s->given[*i] * (s->slope[*i] + s->scratch[*i] / 2);
            gradient[*i] = gradient[*i] + s->slope[*i] + s->scratch[*i];
        }
    return value;
}

static void fo_tilted_hvp(void *context, const real *x, const real *v, real *product)
{
    const fo_problem *p = (const fo_problem *)context;
    p->hvp(p->context, x, v, product);
    fo_add_tilt_curvature(p->sets, v, product);
}

static real fo_tilted_sides(void *context, const real *x)
{
    const fo_problem *p = (const fo_problem *)context;
    return p->sides(p->context, x);
}

static const fo_problem *fo_tilted(const fo_problem *p)
{
    fo_problem *tilted = &p->sets->tilted;
    *tilted = *p;
    tilted->sets = NULL;
    tilted->context = (void *)p;
    tilted->lower = p->sets->lower;
    tilted->upper = p->sets->upper;
    tilted->value_and_gradient = fo_tilted_gradient;
    tilted->hvp = fo_tilted_hvp;
    tilted->sides = p->sides ? fo_tilted_sides : NULL;
    return tilted;
}

static int fo_is_free_member(const fo_problem *p, ptrdiff_t i)
{
    const real x = p->sets->point[i];
    return p->lower[i] < x && x < p->upper[i] && (x != p->sets->centre[i] || p->sets->absolute[i] == 0);
}

/* The norm of the finite numbers of a, over a set's members or only those that are free to move. */
static real fo_set_norm(const fo_problem *p, ptrdiff_t k, const real *a, int only_free)
{
    real norm = 0;
    for (const ptrdiff_t *i = p->sets->members + p->sets->starts[k]; i < p->sets->members + p->sets->starts[k + 1]; i++)
        if (isfinite(a[*i]) && (!only_free || fo_is_free_member(p, *i))) norm = hypot(norm, a[*i]);
    return norm;
}

static real fo_set_length(const fo_problem *p, ptrdiff_t k)
{
    const real length = fo_set_norm(p, k, p->sets->point, 0);
    return length > 0 ? length : 1;
}

/* That of a proximal step, if the point lies on that limit, and else 0. It fails where the point is outside the set. */
static int fo_find_multiplier(const fo_problem *p, ptrdiff_t k)
{
    const fo_sets *s = p->sets;
    const ptrdiff_t *const first = s->members + s->starts[k], *const end = s->members + s->starts[k + 1];
    const fo_set_sum total = fo_sum_of_set(s, k, s->point);
    const real steepness = fo_set_norm(p, k, s->gradient, 0) + (p->weights ? fo_set_norm(p, k, p->weights, 0) : 0);
    const real step = steepness > 0 ? fo_set_length(p, k) / steepness : 1, rounding = FO_ON_LIMIT * total.size;
    real found;
    int is_rough;
    for (const ptrdiff_t *i = first; i < end; i++) {
        s->given[*i] = s->point[*i] - step * s->gradient[*i];
        s->normal[*i] = fo_normal(s, *i, s->point[*i]);
    }
    found = fo_search_set(p, k, s->given, step, s->scratch, &is_rough);
    s->multipliers[k] = fabs(total.sum - (found > 0 ? s->high : s->low)[k]) <= rounding ? found / step : 0;
    return s->low[k] - total.sum <= rounding && total.sum - s->high[k] <= rounding;
}

static real fo_normal_length(const fo_problem *p, ptrdiff_t k)
{
    const real in_free = fo_set_norm(p, k, p->sets->normal, 1);
    return in_free > 0 ? in_free : fo_set_norm(p, k, p->sets->normal, 0) + fo_set_norm(p, k, p->sets->absolute, 0);
}

/* A limit acts both ways only if its multiplier's sign is beyond doubt. `scratch` is the Hessian times the unit normals. */
static void fo_set_spring(const fo_problem *p, ptrdiff_t k)
{
    fo_sets *s = p->sets;
    const real across = fo_normal_length(p, k), length = fo_set_length(p, k), multiplier = s->multipliers[k];
    const real bend = fo_set_norm(p, k, s->scratch, 1), force = fabs(multiplier) * across;
    const int is_firm = s->low[k] == s->high[k] || force > FO_MARGIN * (bend * length + fo_set_norm(p, k, s->gradient, 1));
    s->springs[k] = is_firm && across > 0 ? (p->convex ? 1 : FO_STIFF) * (bend + force / length) / across / across : 0;
    s->is_active |= (is_firm && across > 0) || multiplier != 0;
    for (const ptrdiff_t *i = s->members + s->starts[k]; is_firm && i < s->members + s->starts[k + 1]; i++) {
        const real x = s->point[*i], weight = p->weights && x != p->centre[*i] ? copysign(p->weights[*i], x - p->centre[*i]) : 0;
        const int goes_down = s->gradient[*i] + multiplier * s->linear[*i] + weight > 0;
        if (x != s->centre[*i] || s->absolute[*i] == 0) continue;
        s->normal[*i] += goes_down ? -s->absolute[*i] : s->absolute[*i];
        (goes_down ? s->upper : s->lower)[*i] = x;
    }
}

/* What set k adds to the gradient, without the rounding that is left where the two cancel: a variable at 0 has no size
   to excuse it. */
static void fo_set_slope(const fo_problem *p, ptrdiff_t k)
{
    const fo_sets *s = p->sets;
    for (const ptrdiff_t *i = s->members + s->starts[k]; i < s->members + s->starts[k + 1]; i++) {
        const real g = s->gradient[*i], slope = s->multipliers[k] * s->normal[*i], weight = p->weights ? p->weights[*i] : 0;
        const real gap = p->weights ? s->point[*i] - p->centre[*i] : 0;
        const real level = gap == 0 ? fo_clip(g + slope, -weight, weight) * (1 - FO_CANCELLED / 4) : -copysign(weight, gap);
        s->slope[*i] = slope != 0 && fabs(g + slope - level) <= FO_CANCELLED * (fabs(slope) + weight) ? level - g : slope;
    }
}

/* Sets the tilted problem up around x, and says whether x lies in the sets. */
static int fo_tilt_at(const fo_problem *tilted, const real *x)
{
    const fo_problem *p = (const fo_problem *)tilted->context;
    fo_sets *s = p->sets;
    int is_inside = 1;
    fo_copy(s->point, x, p->n);
    fo_copy(s->lower, p->lower, p->n);
    fo_copy(s->upper, p->upper, p->n);
    p->value_and_gradient(p->context, x, s->gradient);
    for (ptrdiff_t k = 0; k < s->count; k++) is_inside &= fo_find_multiplier(p, k);
    fo_clear(s->given, p->n);
    for (ptrdiff_t k = 0; k < s->count; k++) {
        const real across = fo_normal_length(p, k);
        for (const ptrdiff_t *i = s->members + s->starts[k]; i < s->members + s->starts[k + 1]; i++)
            if (across > 0 && fo_is_free_member(p, *i)) s->given[*i] = s->normal[*i] / across;
    }
    p->hvp(p->context, x, s->given, s->scratch);
    s->is_active = 0;
    for (ptrdiff_t k = 0; k < s->count; k++) {
        fo_set_spring(p, k);
        fo_set_slope(p, k);
    }
    return is_inside;
}
