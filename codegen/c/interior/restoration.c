/* Restoration: where the line search fails, the method minimises |c(x) - s|^2/(2 rho) within the bounds, until the
   filter accepts the point. With y = (c - s)/rho and a slack of rho, its Newton system is the usual one. */

#define FO_RESTORED 0.5                      /* of theta: how far it must fall */
#define FO_SETTLED FO_PRECISION(1e-6, 1e-4)  /* of the squares: a gain that counts as none */
#define FO_SHAKES 2                          /* tries to leave a point that may be a saddle of the violation */

/* Numbers between -1 and 1, away from 0, with no pattern that a model could share. */
static real fo_jumbled(ptrdiff_t i)
{
    const uint32_t k = (uint32_t)i + 1, bits = ((k * k * 2654435761UL + k * 40503UL) >> 9) & 1023;
    return (real)bits / 1024 - (bits < 512 ? 1 : 0);
}

static real fo_squares(const fo_state *s, const fo_point *at, real rho)
{
    real sum = 0;
    for (ptrdiff_t i = 0; i < s->m; i++) {
        const real defect = at->rows[i] - at->v[s->n + i];
        sum += defect * (defect / rho);
    }
    return sum / 2;
}

static void fo_centre_multipliers(const fo_state *s, real mu)
{
    for (ptrdiff_t k = 0; k < s->bounds; k++) s->z[k] = mu / s->at.gap[k];
}

/* Backtracks until the merit falls. It gives the step's length, or 0. */
static real fo_reduce_violation(fo_state *s, real rho, real mu, real descent)
{
    const real merit = fo_squares(s, &s->at, rho) + mu * s->at.logarithms, longest = fo_longest_step(s, mu);
    for (real step = longest; step > FO_EPS * longest; step /= 2) {
        if (!fo_try(s, step)) continue;
        const real change = fo_squares(s, &s->trial, rho) + mu * s->trial.logarithms - merit;
        if (fo_at_most(change, 1e-4 * step * descent, merit)) return step;
    }
    return 0;
}

/* A small move in no special direction, since Newton's method would not leave a saddle that it is exactly on. */
static real fo_shake(fo_state *s, real mu, int count)
{
    fo_clear(s->dv, s->size);
    fo_clear(s->dz, s->bounds);
    for (ptrdiff_t j = 0; j < s->n; j++) s->dv[j] = 1e-2 * (1 + fabs(s->at.v[j])) * fo_jumbled(j + count * s->n);
    for (ptrdiff_t k = 0; k < s->bounds; k++) {
        real *move = s->dv + s->bounded[k];
        if (-s->sign[k] * *move > s->at.gap[k] / 2) *move = -s->sign[k] * s->at.gap[k] / 2;
    }
    return fo_try(s, fo_longest_step(s, mu)) ? 1 : 0;
}

/* FO_NLP_CONVERGED means that the main method can go on. */
static fo_nlp_status fo_restore(fo_state *s, long budget)
{
    const real first_theta = s->at.theta, last_shift = s->last_shift;
    real rho, mu, damping = FO_FIRST_SHIFT;
    int shakes = 0;
    fo_extend_filter(s);
    fo_find_defect(s);
    rho = fo_largest(s->defect, s->m);
    mu = 1e-2 * rho;
    fo_centre_multipliers(s, mu);
    s->info->restoring = 1;
    s->last_shift = 0;
    while (s->at.theta > FO_RESTORED * first_theta || !fo_passes_filter(s, &s->at)) {
        if (s->info->iterations >= budget) return FO_NLP_MAX_ITER;
        const real squares = fo_squares(s, &s->at, rho), least_mu = 100 * FO_SETTLED * squares / (real)(s->bounds + 1);
        if (squares <= FO_EPS * FO_EPS * rho) break;
        for (ptrdiff_t i = 0; i < s->m; i++) s->y[i] = (s->at.rows[i] - s->at.v[s->n + i]) / rho;
        fo_find_slope(s, 0, s->y);
        fo_find_hessian(s, s->at.v, 0, s->y);
        fo_clear(s->defect, s->m);
        s->slack = rho;
        if (!fo_newton_step(s, mu, damping)) return FO_NLP_STALLED;

        const real descent = fo_dot(s->slope, s->dv, s->size) + fo_dot(s->force, s->dv, s->size);
        real step = fo_reduce_violation(s, rho, mu, descent);
        const int is_damped = damping > FO_LEAST_SHIFT && s->shift == damping;
        const int is_settled = step == 0 || -descent <= FO_SETTLED * squares;
        if ((step == 0 && -descent > sqrt(FO_SETTLED) * squares) || damping * rho > 1 / FO_EPS) return FO_NLP_STALLED;
        if (step == 0 || (is_settled && mu <= least_mu && !is_damped)) {
            const int is_curved = s->shift > damping && (s->shift > squares || s->at.theta > 0.999 * first_theta);
            if (!is_curved || shakes == FO_SHAKES || (step = fo_shake(s, mu, shakes++)) == 0) return FO_NLP_INFEASIBLE;
        }
        damping = step < 0.25 * fo_longest_step(s, mu) ? 10 * s->shift : damping / (is_settled ? 1e4 : 10);
        damping = fo_max(damping, FO_LEAST_SHIFT);
        fo_move(s, step, mu);
        if (-descent <= fo_max(mu * sqrt((real)s->bounds), FO_SETTLED * squares))
            mu = fo_min(mu, fo_max(mu / 10, least_mu / 2));
        if (!fo_differentiate(s, s->at.v)) return FO_NLP_NON_FINITE;
        if (!fo_count_iteration(s)) return FO_NLP_STOPPED;
    }
    s->info->restoring = 0;
    s->last_shift = last_shift;
    s->slack = 0;
    if (!fo_passes_filter(s, &s->at)) s->filtered = 0;
    fo_centre_multipliers(s, s->mu);
    fo_estimate_multipliers(s);
    fo_find_slope(s, 1, s->y);
    return FO_NLP_CONVERGED;
}
