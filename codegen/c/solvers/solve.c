/* A whole solve: run the method until the point is stationary, then say what kind of point it is. */

#define FO_SOLVE_WORK(n) (FO_METHOD_WORK(n) + FO_CHECK_WORK(n) + FO_EVALUATE_WORK(n) + 5 * (n))

typedef struct {
    fo_check check;
    real tol, excess;
    real *x, *g, *other_x, *other_g; /* the point under examination, and one beside it */
    real *extent;                    /* the largest size that each variable has had */
    int dense;                       /* the Hessian is formed */
} fo_examiner;

/* Conjugate gradients on H*step = b in the free variables. Gives 1 if they converge, -1 if they meet a direction with
   no positive curvature, and else 0. */
static int fo_conjugate_gradients(const fo_check *c, real *b, real *step)
{
    const fo_problem *p = c->p;
    const ptrdiff_t n = p->n;
    const real size = fo_norm(b, n);
    real *d = c->v, *Hd = c->w, square = 1;
    fo_clear(step, n);
    if (size == 0) return 1;
    for (ptrdiff_t i = 0; i < n; i++) d[i] = b[i] /= size;
    for (ptrdiff_t k = 0; p->hvp && k < 4 * n && k < 4000; k++) {
        const real before = square;
        real curvature;
        p->hvp(p->context, c->x, d, Hd);
        fo_add_penalty_curvature(p, c->x, d, Hd);
        for (ptrdiff_t i = 0; i < n; i++) Hd[i] = c->held[i] != 0 ? 0 : Hd[i];
        if (!((curvature = fo_dot(d, Hd, n)) > 0)) return -1;
        fo_add(step, size * (square / curvature), d, n);
        fo_add(b, -square / curvature, Hd, n);
        if ((square = fo_dot(b, b, n)) <= FO_PRECISION(1e-12, 1e-8)) return 1;
        for (ptrdiff_t i = 0; i < n; i++) d[i] = b[i] + square / before * d[i];
    }
    return 0;
}

static real fo_large_excess(const fo_check *c, real accuracy)
{
    const ptrdiff_t n = c->p->n;
    const real least = 1e-2 * fo_largest(c->x, n);
    real excess = 0;
    for (ptrdiff_t i = 0; i < n; i++) c->u[i] = -c->slope[i];
    if (fo_conjugate_gradients(c, c->u, c->step) != 1 || !fo_finite(c->step, n)) return INFINITY;
    for (ptrdiff_t i = 0; i < n; i++)
        if (c->step[i] != 0) excess = fo_max(excess, fabs(c->step[i]) / (accuracy * fo_max(fabs(c->x[i]), least)));
    return excess;
}

/* Whether some slope has rounded to a constant, as far out on a way down that never ends, though it has a curvature. */
static int fo_has_stuck_slope(const fo_check *c)
{
    const fo_problem *p = c->p;
    const real least = 1e-2 * fo_length_scale(c->x, p->n);
    for (ptrdiff_t i = 0; i < p->n; i++)
        c->y[i] = c->x[i] + (c->held[i] != 0 ? 0 : FO_ACCURACY * fo_scattered(i) * fo_max(fabs(c->x[i]), least));
    fo_project(p, c->y);
    fo_subtract(c->v, c->y, c->x, p->n);
    fo_evaluate(p, c->y, c->u, c->sums);
    p->hvp(p->context, c->x, c->v, c->w);
    for (ptrdiff_t i = 0; i < p->n; i++)
        if (c->v[i] != 0 && c->w[i] != 0 && c->u[i] == c->gradient[i]) return 1;
    return 0;
}

/* Conjugate gradients can't shrink the part of a vector that lies along an eigenvalue below or at 0. */
static fo_verdict fo_large_verdict(const fo_check *c)
{
    const fo_problem *p = c->p;
    if (p->hvp && fo_has_stuck_slope(c)) return FO_DEGENERATE;
    for (ptrdiff_t i = 0; i < p->n; i++) c->u[i] = c->held[i] != 0 ? 0 : p->convex ? c->x[i] : fo_scattered(i);
    if (p->convex) { /* then only a plateau is to be feared */
        if (fo_largest(c->u, p->n) == 0 || fo_largest(c->slope, p->n) > 0) return FO_LOCAL_MINIMUM;
        if (p->hvp) p->hvp(p->context, c->x, c->u, c->w);
        return p->hvp && fo_largest(c->w, p->n) > 0 ? FO_LOCAL_MINIMUM : FO_DEGENERATE;
    }
    return !p->kinks && fo_conjugate_gradients(c, c->u, c->y) == 1 ? FO_UNCHECKED : FO_DEGENERATE;
}

/* Evaluates e->x, and says whether it is stationary. */
static int fo_examine(fo_examiner *e, real accuracy)
{
    fo_check *c = &e->check;
    const fo_problem *p = c->p;
#if FO_HAS_SETS
    const int is_inside = fo_tilt_at(p, e->x);
#endif
    c->x = e->x;
    c->gradient = e->g;
    c->value = fo_evaluate(p, e->x, e->g, c->sums) + fo_penalty(p, e->x);
    e->excess = INFINITY;
    e->dense = 0;
    fo_find_face(c);
#if FO_HAS_SETS
    if (!is_inside) return 0;
#endif
    if (!isfinite(c->value) || !fo_finite(c->slope, p->n)) return 0;
    if (p->n > FO_SMALL) e->excess = fo_large_excess(c, accuracy);
    else if ((e->dense = fo_find_curvature(c))) e->excess = fo_dense_excess(c, accuracy);
    else if (fo_largest(c->slope, p->n) == 0) e->excess = 0;
    return e->tol > 0 ? fo_stationarity(p, e->x, e->g, c->u) <= e->tol : e->excess <= 1;
}

/* No method reaches 0 or a bound exactly, and next to 0 a variable has no correct digit. So it tries that limit. */
static int fo_examine_or_snap(fo_examiner *e, const real *x, real accuracy, real nearness)
{
    const fo_problem *p = e->check.p;
    real value;
    fo_copy(e->x, x, p->n);
    if (fo_examine(e, accuracy)) return 1;
    value = e->check.value;
    for (int k = 0; k < 2; k++, nearness *= 1e-4) {
        fo_snap(p, x, e->extent, nearness, e->other_x);
        if (fo_equal(e->other_x, x, p->n)) break;
        if (!(fo_evaluate(p, e->other_x, e->other_g, e->check.sums) + fo_penalty(p, e->other_x) <=
              value + FO_PRECISION(1e3, 10) * FO_EPS * fabs(value)))
            continue;
        fo_copy(e->x, e->other_x, p->n);
        if (fo_examine(e, accuracy)) return 1;
        fo_copy(e->x, x, p->n);
        fo_examine(e, accuracy);
    }
    return 0;
}

/* The kind of the stationary point that e->x stands for. Under a loose tolerance it looks a few Newton steps nearer. */
static fo_verdict fo_classify(fo_examiner *e)
{
    fo_check *c = &e->check;
    const fo_problem *p = c->p;
    fo_verdict verdict;
    if (!fo_rises_from_bounds(c)) return FO_DEGENERATE;
    if (p->n > FO_SMALL) return fo_large_verdict(c);
    if (!e->dense) return p->convex ? FO_LOCAL_MINIMUM : FO_DEGENERATE;
    verdict = fo_dense_verdict(c);
    for (int k = 0; k < 3 && verdict == FO_DEGENERATE && c->definite && isfinite(e->excess); k++) {
        const real before = e->excess;
        fo_add(e->x, 1, c->step, p->n);
        fo_project(p, e->x);
        fo_examine(e, FO_ACCURACY);
        if (!e->dense || !c->definite || !(e->excess <= before)) break; /* it is on its way to another point */
        verdict = fo_dense_verdict(c);
    }
    return verdict;
}

/* Keeps the last point in x. FO_CONVERGED means that the examiner holds a stationary point. */
static fo_status fo_run(const fo_problem *p, fo_method *m, fo_examiner *e, long budget, real *x, long *iterations)
{
    const real accuracy = FO_PRECISION(1e-8, 1e-5), first_value = m->at.objective;
    const real huge = FO_PRECISION(1e100, 1e15) * fo_max(fo_norm(x, p->n), 1);
    fo_gates gates = {0, 0, INFINITY, INFINITY, 64};
    real move = 0;
    if (!isfinite(first_value)) return FO_NON_FINITE;
    for (;; ++*iterations) {
        const fo_iterate *at = &m->at;
        const real slope = at->gradient ? fo_stationarity(p, x, at->gradient, e->other_x) : at->stationarity;
        const int watches = e->tol < 0 && !FO_ENDS_ITSELF;
        for (ptrdiff_t i = 0; i < p->n; i++) e->extent[i] = fo_max(e->extent[i], fabs(x[i]));
        if (watches ? fo_test_is_due(&gates, *iterations, slope, move) : e->tol > 0 && slope <= e->tol) {
            if (fo_examine_or_snap(e, x, accuracy, accuracy)) return FO_CONVERGED;
            fo_postpone(&gates, *iterations, slope, move, e->excess);
        }
        if (*iterations >= budget) return FO_MAX_ITER;
        if (!fo_step(m)) return *iterations == 0 && !isfinite(slope) ? FO_NON_FINITE : FO_STALLED;
        if (!(fo_norm(at->x, p->n) <= huge) || isinf(at->objective)) return FO_DIVERGED;
        fo_subtract(e->other_x, at->x, x, p->n);
        move = fo_norm(e->other_x, p->n);
        fo_copy(x, at->x, p->n);
    }
}

/* Minimises from x, which is moved inside the bounds. `work` holds FO_SOLVE_WORK(n) numbers. */
static fo_status fo_solve(const fo_problem *p, const fo_options *options, real *x, fo_info *info, real *work)
{
    const ptrdiff_t n = p->n;
    const long budget = options->max_iter < 0 ? FO_METHOD_BUDGET : options->max_iter;
    fo_method method;
    fo_examiner e;
    real **const vectors[] = {&e.x, &e.g, &e.other_x, &e.other_g, &e.extent};
    int is_stationary;
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++) *vectors[k] = fo_take(&work, n);
    fo_check_memory(&e.check, p, work, work + FO_CHECK_WORK(n));
    e.tol = options->tol;
    fo_clear(e.extent, n);
    fo_project(p, x);
#if FO_HAS_SETS
    fo_prox(p, x, 0);
    e.check.p = fo_tilted(p);
#endif
    fo_start(&method, p, options, x, work + FO_CHECK_WORK(n) + FO_EVALUATE_WORK(n));
    memset(info, 0, sizeof *info);
    info->status = fo_run(p, &method, &e, budget, x, &info->iterations);
    is_stationary = info->status == FO_CONVERGED || fo_examine_or_snap(&e, x, FO_ACCURACY, 1e-3);
    is_stationary &= info->status != FO_DIVERGED;
    if (is_stationary) info->status = FO_CONVERGED;
    fo_copy(x, e.x, n);
    info->evaluations = method.at.values;
    info->objective = e.check.value;
    info->stationarity = fo_stationarity(e.check.p, x, e.g, e.other_x);
    info->min_eigenvalue = info->max_eigenvalue = NAN;
    if (e.dense) fo_extremes(&e.check, &info->min_eigenvalue, &info->max_eigenvalue);
    info->verdict = is_stationary ? fo_classify(&e) : FO_NOT_STATIONARY;
#if FO_HAS_SETS
    if (p->sets->is_active) { /* the curvature is then that of the tilted problem, and a way down may leave the sets */
        info->min_eigenvalue = info->max_eigenvalue = NAN;
        if (info->verdict == FO_SADDLE || info->verdict == FO_STRICT_LOCAL_MAXIMUM) info->verdict = FO_DEGENERATE;
    }
#endif
    info->success =
        info->verdict == FO_STRICT_LOCAL_MINIMUM || info->verdict == FO_LOCAL_MINIMUM || info->verdict == FO_UNCHECKED;
    return info->status;
}
