/* The primal-dual interior-point method: Newton steps on barrier problems whose parameter mu falls to 0. */

#define FO_NLP_BUDGET 1000
#define FO_NLP_ACCURACY FO_PRECISION(1e-8, 1e-4)
#define FO_ACCEPTABLE FO_PRECISION(1e-6, 1e-2) /* an error that may be all rounding */
#define FO_PATIENCE FO_PRECISION(8, 3)         /* steps at such an error that fail to halve it */
#define FO_LOOKS 10                            /* verdicts, each at a hundredth of the error before */
#define FO_CLOSER 150                          /* iterations for all of those */
#define FO_LEAST_BARRIER FO_PRECISION(1e-30, 1e-12)
#define FO_SHORT_STEP 0.1
#define FO_LEAPS 8
#define FO_CRAWL 0.01 /* after so many steps this short, far from feasible, restoration does better */
#define FO_CRAWLS 12

typedef struct {
    const fo_nlp_options *options;
    fo_standard standard;
    long budget;
    real target, least_mu; /* the scaled error at which it looks at the point */
    real best;             /* the least error since mu fell */
    int idle, looks, crawls;
    int is_stuck; /* it can get no further with this mu */
    int is_early; /* a warm start, and mu has not yet fallen */
} fo_course;

static int fo_is_due(const fo_state *s, const fo_course *c, const fo_errors *errors)
{
    const real tol = c->options->tol;
    if (tol == 0 || !(fo_error(errors, 0) <= c->target)) return 0;
    if (tol < 0) return 1;
    if (errors->primal > tol) return 0;
    fo_measure(s, &s->at, s->y);
    return fo_meets(s->info, tol);
}

static int fo_look(fo_state *s, fo_course *c, int is_last)
{
    fo_nlp_info *info = s->info;
    c->looks++;
    c->standard.is_last = is_last;
    info->verdict = fo_judge(s, &c->standard);
    return info->success = info->verdict == FO_STRICT_LOCAL_MINIMUM || info->verdict == FO_LOCAL_MINIMUM;
}

static void fo_set_barrier(fo_state *s, fo_course *c, real mu)
{
    s->mu = mu;
    s->slack = 0;
    s->filtered = 0;
    c->best = INFINITY;
    c->idle = c->is_stuck = 0;
}

/* Lowers mu while its barrier problem is solved. Short steps after a warm start show that it was too low to begin with.
   It fails if the method is stuck at the least mu. */
static int fo_update_barrier(fo_state *s, fo_course *c, const fo_errors *errors)
{
    const real error = fo_error(errors, s->mu);
    c->idle = error <= FO_ACCEPTABLE && error > c->best / 2 ? c->idle + 1 : 0;
    if (c->idle == 0) c->best = error;
    c->is_stuck |= c->idle >= FO_PATIENCE;
    if (c->is_early && s->step < FO_SHORT_STEP && s->mu < FO_COLD_BARRIER / 2) fo_set_barrier(s, c, 10 * s->mu);
    else
        while (s->mu > c->least_mu && (c->is_stuck || fo_error(errors, s->mu) <= 10 * s->mu)) {
            fo_set_barrier(s, c, fo_max(c->least_mu, s->mu * fo_min(0.2, sqrt(s->mu))));
            c->is_early = 0;
        }
    return !c->is_stuck;
}

/* A multiplier of the wrong sign would make a convex row look concave. That of the row's slack stands in for it. */
static const real *fo_signed_multipliers(const fo_state *s)
{
    fo_copy(s->other_y, s->y, s->m);
    for (ptrdiff_t k = 0; k < s->one_sided; k++) {
        const ptrdiff_t i = s->bounded[k] - s->n;
        if (i >= 0 && s->sign[k] * s->y[i] > 0) s->other_y[i] = -s->sign[k] * s->z[k];
    }
    return s->other_y;
}

static int fo_may_leap(const fo_state *s, const fo_course *c)
{
    return s->p->convex && c->is_early && s->info->iterations < FO_LEAPS && fo_longest_step(s, s->mu) < 0.5;
}

static int fo_is_within_rounding(const fo_state *s, const fo_errors *errors)
{
    if (errors->primal <= FO_NLP_ACCURACY * fo_clip(s->mu * 1e4, 1e-2, 1)) return 1;
    return s->at.theta <= s->theta_small && fo_is_feasible(s, &s->at, 100 * FO_EPS);
}

/* One iteration, or several of restoration. FO_NLP_CONVERGED means that the method can go on. */
static fo_nlp_status fo_advance(fo_state *s, fo_course *c, const fo_errors *errors)
{
    fo_find_hessian(s, s->at.v, 1, fo_signed_multipliers(s));
    fo_find_defect(s);
    c->crawls = s->step < FO_CRAWL && s->at.theta > s->theta_small ? c->crawls + 1 : 0;
    const int has_step = c->crawls < FO_CRAWLS && fo_newton_step(s, s->mu, 0), was_tiny = has_step && fo_is_tiny(s);
    if (has_step && ((fo_may_leap(s, c) && fo_leap(s)) || fo_line_search(s))) {
        if (!fo_differentiate(s, s->at.v)) return FO_NLP_NON_FINITE;
        fo_find_slope(s, 1, s->y);
        c->is_stuck = was_tiny && fo_largest(s->dy, s->m) <= FO_ACCEPTABLE * fo_largest(s->y, s->m);
    } else if (fo_is_within_rounding(s, errors)) {
        /* There is nothing to restore. Only the filter or mu can be in the way. */
        c->is_stuck = s->filtered == 0;
        s->filtered = 0;
        s->step = 0;
    } else {
        const fo_nlp_status status = fo_restore(s, c->budget);
        c->is_early = c->crawls = 0;
        return status == FO_NLP_INFEASIBLE && fo_is_feasible(s, &s->at, FO_NEGLIGIBLE) ? FO_NLP_STALLED : status;
    }
    return fo_count_iteration(s) ? FO_NLP_CONVERGED : FO_NLP_STOPPED;
}

static fo_nlp_status fo_iterate_barrier(fo_state *s, fo_course *c)
{
    const real far = FO_PRECISION(1e15, 1e9) * fo_max(fo_largest(s->at.v, s->own_n), 1);
    for (;;) {
        const fo_errors errors = fo_find_errors(s);
        if (fo_is_due(s, c, &errors)) {
            const int is_last = c->looks + 1 == FO_LOOKS || fo_error(&errors, 0) == 0;
            if (!c->options->judge || fo_look(s, c, is_last) || is_last) return FO_NLP_CONVERGED;
            if (c->looks == 1 && c->budget - s->info->iterations > FO_CLOSER)
                c->budget = s->info->iterations + FO_CLOSER;
            c->target = fo_error(&errors, 0) / 100;
            c->least_mu = fo_clip(c->target / 10, FO_LEAST_BARRIER, c->least_mu);
        }
        if (s->info->iterations >= c->budget) return FO_NLP_MAX_ITER;
        if (!fo_update_barrier(s, c, &errors)) return FO_NLP_STALLED;
        const fo_nlp_status status = fo_advance(s, c, &errors);
        if (status != FO_NLP_CONVERGED) return status;
        if (fo_largest(s->at.v, s->own_n) > far || s->at.f < -FO_PRECISION(1e150, 1e30)) return FO_NLP_DIVERGED;
    }
}

/* The status and the verdict of a run that has ended without success. */
static void fo_conclude(fo_state *s, fo_course *c)
{
    fo_nlp_info *info = s->info;
    const fo_nlp_status status = info->status;
    const int was_near = status == FO_NLP_STALLED || (status == FO_NLP_MAX_ITER && (c->looks > 0 || c->budget == 0));
    if (status != FO_NLP_CONVERGED) info->verdict = FO_NOT_STATIONARY;
    if (c->options->judge && was_near && !info->restoring) fo_look(s, c, status == FO_NLP_STALLED && c->looks > 0);
    if (info->verdict != FO_NOT_STATIONARY) info->status = FO_NLP_CONVERGED;
    else if (c->options->judge && status == FO_NLP_CONVERGED) info->status = FO_NLP_STALLED;
    if (info->success) return;
    fo_copy(s->trial.v, s->at.v, s->n);
    fo_find_slope(s, info->restoring ? 0 : 1, s->y);
    fo_measure(s, &s->at, s->y);
}

/* Minimises from x, in the work that fo_nlp_setup has prepared. The multipliers are those of the m rows and then of the
   n variables, positive at an upper limit and negative at a lower one. */
static fo_nlp_status fo_nlp_solve(const fo_nlp *p, const fo_nlp_options *options, real *x, real *multipliers,
                                  fo_nlp_info *info, real *work)
{
    const real accuracy = options->accuracy > 0 ? options->accuracy : FO_NLP_ACCURACY;
    const int warm = options->warm && fo_finite(multipliers, p->n + p->m);
    real mu = !warm ? FO_COLD_BARRIER : p->convex ? FO_LEAPING_BARRIER : FO_WARM_BARRIER;
    fo_state s;
    fo_course c;
    memset(&c, 0, sizeof c);
    memset(info, 0, sizeof *info);
    info->objective = info->violation = info->stationarity = NAN;
    c.options = options;
    c.budget = options->max_iter < 0 ? FO_NLP_BUDGET : options->max_iter;
    c.standard.tol = options->tol;
    c.standard.moves_x = c.budget > 0;
    c.is_early = warm;
    fo_open(&s, p, info, work);
    if (options->barrier > 0) mu = options->barrier;
    if (c.budget == 0) {
        /* The point is only checked. With next to no barrier, a warm start leaves it where it is. */
        mu = FO_LEAST_BARRIER * FO_LEAST_BARRIER;
        fo_clear(s.duals, s.size);
    }
    if (!fo_start_at(&s, x, warm ? multipliers : c.budget == 0 ? s.duals : NULL, mu))
        return info->status = FO_NLP_NON_FINITE;
    c.best = INFINITY;
    c.target = options->tol > 0 ? INFINITY : accuracy;
    c.least_mu = fo_max((options->tol < 0 ? accuracy : options->tol * s.scale) / 10, FO_LEAST_BARRIER);

    info->status = fo_iterate_barrier(&s, &c);
    if (!info->success) fo_conclude(&s, &c);
    info->barrier = s.mu;
    fo_copy(x, s.trial.v, p->n);
    fo_copy(multipliers, s.duals, s.size);
    return info->status;
}
