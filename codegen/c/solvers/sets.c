/* The projection onto the sets. For a given multiplier it separates, also with bounds and a 1-norm, and a set's sum
   falls as the multiplier grows. So each set takes a search in one dimension. */

#define FO_ON_LIMIT FO_PRECISION(1e-11, 4e-6) /* of a sum's terms: what rounding may leave between it and its limit */
#define FO_FOUND FO_PRECISION(1e-12, 1e-6)    /* the same, at which a search ends; one more step takes away the rest */
#define FO_SET_TRIALS 200                     /* to bracket a multiplier of any size, and halve that to its last digit */

typedef enum { FO_SETS_FIT, FO_SETS_FLAWED, FO_SETS_EMPTY } fo_sets_state;

typedef struct {
    real sum, lost, size; /* `lost` to rounding so far, and the size of the terms */
} fo_set_sum;

static real fo_normal(const fo_sets *s, ptrdiff_t i, real x)
{
    const real gap = x - s->centre[i];
    return s->linear[i] + (gap == 0 ? 0 : copysign(s->absolute[i], gap)) + 2 * s->square[i] * gap;
}

/* Kahan's summation: a long sum in single precision would else miss its limit. */
static fo_set_sum fo_sum_of_set(const fo_sets *s, ptrdiff_t k, const real *x)
{
    fo_set_sum total = {0, 0, 0};
    for (const ptrdiff_t *i = s->members + s->starts[k]; i < s->members + s->starts[k + 1]; i++) {
        const real gap = fabs(x[*i] - s->centre[*i]), before = total.sum;
        const real term = s->linear[*i] * x[*i] + (s->absolute[*i] + s->square[*i] * gap) * gap - total.lost;
        total.sum += term;
        total.lost = (total.sum - before) - term;
        total.size += fabs(fo_normal(s, *i, x[*i]) * x[*i]);
    }
    total.size += fabs(total.sum);
    return total;
}

/* The x that minimises (x - v)^2/2 + step*weight*|x - kink| + multiplier*term, and its derivative by v. */
static real fo_member(const fo_problem *p, ptrdiff_t i, real v, real step, real multiplier, real *give)
{
    const fo_sets *s = p->sets;
    const real centre = s->centre[i], kink = p->weights ? p->centre[i] : centre;
    const real share = 1 / (1 + 2 * multiplier * s->square[i]);
    const real own = multiplier * s->absolute[i] * share, other = p->weights ? step * p->weights[i] * share : 0;
    real x = v - multiplier * s->linear[i];
    if (share < 1) x = share < 0.5 ? centre + share * (x - centre) : x - (1 - share) * (x - centre);
    if (own + other > 0) {
        const real between = x + (centre <= kink ? other - own : own - other);
        const real above = fo_max(fo_max(centre, kink), x - (own + other));
        x = fo_min(x + (own + other), fo_max(fo_min(centre, kink), fo_min(between, above)));
    }
    *give = p->lower[i] < x && x < p->upper[i] && (x != centre || own == 0) && (x != kink || other == 0) ? share : 0;
    return fo_clip(x, p->lower[i], p->upper[i]);
}

/* Sets the members of x to the proximal point of v, and gives the multiplier: Newton's method inside a bracket.
   `is_rough` says that the multiplier had too few digits, since v was so far off. */
static real fo_search_set(const fo_problem *p, ptrdiff_t k, const real *v, real step, real *x, int *is_rough)
{
    const fo_sets *s = p->sets;
    const ptrdiff_t *const first = s->members + s->starts[k], *const end = s->members + s->starts[k + 1];
    real multiplier = 0, below = -INFINITY, above = INFINITY, excess, rate, give;
    for (int trials = 1;; trials++) {
        real fastest = 0, squares = 0, limit, change, next;
        fo_set_sum total;
        rate = 0;
        for (const ptrdiff_t *i = first; i < end; i++) {
            const real most = fabs(s->linear[*i]) + s->absolute[*i] + 2 * s->square[*i] * fabs(v[*i] - s->centre[*i]);
            const real normal = fo_normal(s, *i, x[*i] = fo_member(p, *i, v[*i], step, multiplier, &give));
            rate += give * normal * normal;
            fastest += most * most;
            squares += s->square[*i];
        }
        total = fo_sum_of_set(s, k, x);
        limit = multiplier > 0 ? s->high[k] : multiplier < 0 ? s->low[k] : fo_clip(total.sum, s->low[k], s->high[k]);
        excess = total.sum - limit;
        if (!(*is_rough = fabs(excess) > FO_FOUND * total.size) || trials == FO_SET_TRIALS) break;
        *(excess > 0 ? &below : &above) = multiplier;
        change = rate > 0 ? excess / rate : excess / fastest + 3 * copysign(multiplier, excess);
        /* For a ball, the inverse root of the sum is all but linear in the multiplier. */
        if (rate > 0 && squares > 0 && total.sum > 0 && limit > 0) change *= 2 / (limit / total.sum + sqrt(limit / total.sum));
        next = below < multiplier + change && multiplier + change < above ? multiplier + change : below / 2 + above / 2;
        if (!(below < next && next < above && fabs(change) > 4 * FO_EPS * fabs(multiplier))) break;
        multiplier = next;
    }
    for (const ptrdiff_t *i = first; i < end && rate > 0 && excess != 0; i++) {
        fo_member(p, *i, v[*i], step, multiplier, &give);
        x[*i] = fo_clip(x[*i] - give * fo_normal(s, *i, x[*i]) * (excess / rate), p->lower[*i], p->upper[*i]);
    }
    return multiplier;
}

/* Sets the members of x to the proximal point of p->sets->given, which is used up. */
static void fo_project_on_sets(const fo_problem *p, real *x, real step)
{
    const fo_sets *s = p->sets;
    for (ptrdiff_t k = 0; k < s->count; k++) {
        int is_rough;
        fo_search_set(p, k, s->given, step, x, &is_rough);
        if (is_rough && fo_search_set(p, k, x, 0, s->given, &is_rough) != 0)
            for (ptrdiff_t m = s->starts[k]; m < s->starts[k + 1]; m++) x[s->members[m]] = s->given[s->members[m]];
    }
}

/* The least sum inside the bounds, with its point in `given`. With a sign of -1, the greatest of a linear one. */
static fo_set_sum fo_least_sum(const fo_problem *p, ptrdiff_t k, real sign)
{
    const fo_sets *s = p->sets;
    const fo_set_sum endless = {-sign * INFINITY, 0, 0};
    int has_no_end = 0;
    for (const ptrdiff_t *i = s->members + s->starts[k]; i < s->members + s->starts[k + 1]; i++) {
        const real pull = fo_clip(sign * s->linear[*i], -s->absolute[*i], s->absolute[*i]) - sign * s->linear[*i];
        const real gap = pull == 0 ? 0 : s->square[*i] > 0 ? pull / (2 * s->square[*i]) : pull * INFINITY;
        s->given[*i] = fo_clip(s->centre[*i] + gap, p->lower[*i], p->upper[*i]);
        has_no_end |= !isfinite(s->given[*i]);
    }
    return has_no_end ? endless : fo_sum_of_set(s, k, s->given);
}

/* It also pins down the members of a ball that is one point, whose multiplier would be infinite. */
static fo_sets_state fo_test_set(const fo_problem *p, ptrdiff_t k, real *lower, real *upper)
{
    const fo_sets *s = p->sets;
    const ptrdiff_t *const first = s->members + s->starts[k], *const end = s->members + s->starts[k + 1];
    int is_curved = 0, is_sloped = 0;
    fo_set_sum least, most;
    for (const ptrdiff_t *i = first; i < end; i++) {
        if (s->absolute[*i] < 0 || s->square[*i] < 0) return FO_SETS_FLAWED;
        is_curved |= s->absolute[*i] + s->square[*i] > 0;
        is_sloped |= s->linear[*i] != 0;
    }
    if (isnan(s->low[k]) || isnan(s->high[k]) || (is_curved && s->low[k] > (is_sloped ? -INFINITY : 0))) return FO_SETS_FLAWED;
    if (s->low[k] > s->high[k] || s->low[k] == INFINITY || s->high[k] == -INFINITY) return FO_SETS_EMPTY;
    if (is_curved) s->low[k] = -INFINITY;
    most = fo_least_sum(p, k, -1);
    least = fo_least_sum(p, k, 1);
    for (const ptrdiff_t *i = first; i < end && least.sum >= s->high[k]; i++)
        if (s->square[*i] > 0) lower[*i] = upper[*i] = s->given[*i];
    if (least.sum > s->high[k] + FO_FOUND * least.size || most.sum < s->low[k] - FO_FOUND * most.size) return FO_SETS_EMPTY;
    return FO_SETS_FIT;
}

/* Lists each set's members, by the row that each variable has; a negative one stands for none. */
static void fo_list_members(fo_sets *s, ptrdiff_t n, const real *row, ptrdiff_t *memory)
{
    ptrdiff_t *const starts = memory, *const members = starts + s->count + 1;
    for (ptrdiff_t k = 0; k <= s->count; k++) starts[k] = 0;
    for (ptrdiff_t i = 0; i < n; i++)
        if (row[i] >= 0) starts[(ptrdiff_t)row[i]]++;
    for (ptrdiff_t k = 0; k < s->count; k++) starts[k + 1] += starts[k];
    for (ptrdiff_t i = n - 1; i >= 0; i--)
        if (row[i] >= 0) members[--starts[(ptrdiff_t)row[i]]] = i;
    s->starts = starts;
    s->members = members;
}

/* Takes over the model's tables for so many rows, and narrows p's bounds, which are `lower` and `upper`. After the
   tables there must be room for 2*(n + count) numbers, and `indices` has room for n + count + 1. */
static fo_sets_state fo_arrange_sets(fo_problem *p, fo_sets *s, ptrdiff_t count, real *tables, ptrdiff_t *indices, real *lower, real *upper)
{
    const ptrdiff_t n = p->n;
    real *minus_centre, *row, *minus_row, *floors, *minus_ceilings;
    real **const vectors[] = {&s->linear, &s->absolute, &s->square, &s->centre, &minus_centre, &row, &minus_row, &floors, &minus_ceilings};
    real **const rows[] = {&s->low, &s->high, &s->multipliers, &s->springs};
    int is_empty = 0;
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++) *vectors[k] = fo_take(&tables, n);
    for (size_t k = 0; k < sizeof rows / sizeof *rows; k++) *rows[k] = fo_take(&tables, count);
    s->given = fo_take(&tables, n);
    s->scratch = tables;
    s->count = count;
    p->sets = s;
    for (ptrdiff_t i = 0; i < n; i++) {
        if (s->centre[i] == -INFINITY && minus_centre[i] == -INFINITY) s->centre[i] = minus_centre[i] = 0;
        if (s->centre[i] != -minus_centre[i] || (row[i] >= 0 && (row[i] != -minus_row[i] || row[i] >= (real)count))) return FO_SETS_FLAWED;
        if (!isfinite(s->linear[i] + s->absolute[i] + s->square[i] + s->centre[i])) return FO_SETS_FLAWED;
        if (isnan(floors[i]) || isnan(minus_ceilings[i])) return FO_SETS_FLAWED;
        lower[i] = fo_max(lower[i], floors[i]);
        upper[i] = fo_min(upper[i], -minus_ceilings[i]);
        is_empty |= !(lower[i] <= upper[i] && lower[i] < INFINITY && upper[i] > -INFINITY);
    }
    for (ptrdiff_t m = 0; p->groups > 0 && m < p->group_starts[p->groups]; m++)
        if (row[p->members[m]] >= 0) return FO_SETS_FLAWED;
    fo_list_members(s, n, row, indices);
    for (ptrdiff_t k = 0; k < count; k++) {
        const fo_sets_state state = fo_test_set(p, k, lower, upper);
        if (state == FO_SETS_FLAWED) return state;
        is_empty |= state == FO_SETS_EMPTY;
    }
    /* The check takes the room of the tables that are done with. */
    s->point = minus_centre;
    s->gradient = s->slope = row;
    s->normal = minus_row;
    s->lower = floors;
    s->upper = minus_ceilings;
    return is_empty ? FO_SETS_EMPTY : FO_SETS_FIT;
}
