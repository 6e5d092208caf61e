/* The prox term: weighted 1-norms, and 2-norms of groups. */

static real fo_group_norm(const fo_problem *p, ptrdiff_t group, const real *x)
{
    real square = 0;
    for (ptrdiff_t k = p->group_starts[group]; k < p->group_starts[group + 1]; k++) {
        const real gap = x[p->members[k]] - p->centre[p->members[k]];
        square += gap * gap;
    }
    return sqrt(square);
}

static real fo_penalty(const fo_problem *p, const real *x)
{
    real sum = 0;
    if (!p->weights) return 0;
    for (ptrdiff_t i = 0; i < p->n; i++) sum += p->weights[i] * fabs(x[i] - p->centre[i]);
    for (ptrdiff_t group = 0; group < p->groups; group++) sum += p->group_weights[group] * fo_group_norm(p, group, x);
    return sum;
}

/* The norm of a group of share*gap, clipped to the bounds. */
static real fo_clipped_norm(const fo_problem *p, ptrdiff_t group, const real *gap, real share)
{
    real square = 0;
    for (ptrdiff_t k = p->group_starts[group]; k < p->group_starts[group + 1]; k++) {
        const ptrdiff_t i = p->members[k];
        const real clipped = fo_clip(share * gap[i], p->lower[i] - p->centre[i], p->upper[i] - p->centre[i]);
        square += clipped * clipped;
    }
    return sqrt(square);
}

/* The s in [0, 1] with norm(clip(s*gap))*(1 - s) = threshold*s, or 0. */
static real fo_shrinkage(const fo_problem *p, ptrdiff_t group, const real *gap, real threshold)
{
    real s = 0, half = 1;
    int is_cone = 1;
    for (ptrdiff_t k = p->group_starts[group]; k < p->group_starts[group + 1]; k++) {
        const ptrdiff_t i = p->members[k];
        is_cone &= p->lower[i] == p->centre[i] || isinf(p->lower[i]);
        is_cone &= p->upper[i] == p->centre[i] || isinf(p->upper[i]);
    }
    if (is_cone) {
        const real norm = fo_clipped_norm(p, group, gap, 1);
        return norm > threshold ? (norm - threshold) / norm : 0;
    }
    for (int k = 1; k < FO_PRECISION(60, 30); k++) {
        const real trial = s + (half /= 2);
        if (fo_clipped_norm(p, group, gap, trial) * (1 - trial) > threshold * trial) s = trial;
    }
    return s;
}

/* Moves v to the point inside the bounds that minimises the penalty plus norm(x - v)^2/(2*step). */
static void fo_prox(const fo_problem *p, real *v, real step)
{
#if FO_HAS_SETS
    if (p->sets) fo_copy(p->sets->given, v, p->n);
#endif
    if (p->weights) {
        for (ptrdiff_t i = 0; i < p->n; i++) {
            const real gap = v[i] - p->centre[i], threshold = step * p->weights[i];
            v[i] = gap - fo_clip(gap, -threshold, threshold);
        }
        for (ptrdiff_t group = 0; group < p->groups; group++) {
            const real share = fo_shrinkage(p, group, v, step * p->group_weights[group]);
            for (ptrdiff_t k = p->group_starts[group]; k < p->group_starts[group + 1]; k++) v[p->members[k]] *= share;
        }
        for (ptrdiff_t i = 0; i < p->n; i++) v[i] += p->centre[i];
    }
    fo_project(p, v);
#if FO_HAS_SETS
    if (p->sets) fo_project_on_sets(p, v, step);
#endif
}

/* Adds the slope of the penalty to g, and shrinks the sum where x is at a kink. `pinned` marks those variables. */
static void fo_add_penalty_slope(const fo_problem *p, const real *x, real strength, real *g, real *pinned)
{
    if (!p->weights) return;
    for (ptrdiff_t i = 0; i < p->n; i++) {
        const real weight = strength * p->weights[i];
        g[i] += x[i] == p->centre[i] ? -fo_clip(g[i], -weight, weight) : copysign(weight, x[i] - p->centre[i]);
        if (x[i] == p->centre[i] && weight > 0) pinned[i] = 1;
    }
    for (ptrdiff_t group = 0; group < p->groups; group++) {
        const ptrdiff_t *first = p->members + p->group_starts[group], *end = p->members + p->group_starts[group + 1];
        const real norm = fo_group_norm(p, group, x), weight = strength * p->group_weights[group];
        real pull = 0;
        for (const ptrdiff_t *i = first; i < end; i++) {
            if (norm > 0) g[*i] += weight * (x[*i] - p->centre[*i]) / norm;
            else if (!fo_blocked(p, *i, x[*i], -g[*i])) pull = hypot(pull, g[*i]);
        }
        for (const ptrdiff_t *i = first; i < end && norm == 0 && weight > 0; i++) {
            g[*i] *= pull > weight ? 1 - weight / pull : 0;
            pinned[*i] = 1;
        }
    }
}

/* Adds the Hessian of the groups' norms, times v, to the product. */
static void fo_add_penalty_curvature(const fo_problem *p, const real *x, const real *v, real *product)
{
    for (ptrdiff_t group = 0; p->weights && group < p->groups; group++) {
        const ptrdiff_t *first = p->members + p->group_starts[group], *end = p->members + p->group_starts[group + 1];
        const real norm = fo_group_norm(p, group, x);
        real along = 0;
        if (norm == 0) continue;
        for (const ptrdiff_t *i = first; i < end; i++) along += (x[*i] - p->centre[*i]) / norm * v[*i];
        for (const ptrdiff_t *i = first; i < end; i++)
            product[*i] += p->group_weights[group] / norm * (v[*i] - along * (x[*i] - p->centre[*i]) / norm);
    }
}
