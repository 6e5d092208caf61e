/* What the fast paths share: following a run, and accepting its end if that is a clear strict minimum. */

#define FO_COURSE_WORK(n) FO_LINES(FO_CHECK_WORK(n) + 4 * (n))

/* These have twins, with their reasons, in fodsl/solvers. */
#define FO_RUNAWAY 1e9
#define FO_SETTLING 1e-3
#define FO_FEW_DIGITS 1e-6
#define FO_OVERSHOOT 12

#define FO_WELL_WITHIN 1e-2 /* of the step allowed at the end of a run: a longer one is for the driver to judge */

/* What `solve_fast_path` writes. After it comes x. */
typedef struct {
    real is_conclusive, iterations, values, derivatives, bends;
    real objective, cost, stationarity, excess, accuracy, least, greatest;
    real is_active; /* a variable lies on a bound */
    real is_faint;  /* the curve hardly shows a variable, or a combination: its error needs a closer look */
} fo_record;

typedef struct {
    fo_check check;
    fo_gates gates;
    real *extent, *last;          /* the largest size that each variable has had, and the last point */
    real *limit, *limit_gradient; /* see fo_snap */
    real first_size, move;
    long iterations;
} fo_course;

/* `sums` is the work memory of fo_evaluate. */
static void fo_begin_course(fo_course *course, const fo_problem *p, const real *x, real *work, real *sums)
{
    const fo_gates open = {0, 0, INFINITY, INFINITY, 64};
    real **const vectors[] = {&course->extent, &course->last, &course->limit, &course->limit_gradient};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++) *vectors[k] = fo_take(&work, p->n);
    fo_check_memory(&course->check, p, work, sums);
    for (ptrdiff_t j = 0; j < p->n; j++) course->extent[j] = fabs(course->last[j] = x[j]);
    course->gates = open;
    course->first_size = fo_norm(x, p->n);
    course->iterations = 0;
}

/* Notes a step to x. Fails where the variables have grown so much that the driver would look into it. */
static int fo_follow(fo_course *course, const real *x, fo_record *record)
{
    const ptrdiff_t n = course->check.p->n;
    const real size = fo_norm(x, n);
    fo_subtract(course->last, x, course->last, n);
    course->move = fo_norm(course->last, n);
    course->gates.longest_move = fo_max(course->gates.longest_move, course->move);
    fo_copy(course->last, x, n);
    for (ptrdiff_t j = 0; j < n; j++) course->extent[j] = fo_max(course->extent[j], fabs(x[j]));
    if (++course->iterations == 1) course->first_size = fo_max(course->first_size, size);
    record->iterations = (real)course->iterations;
    return size <= FO_RUNAWAY * course->first_size;
}

/* Whether the Hessian is well conditioned and the Newton step small, with each bound strongly active or far away. */
static int fo_is_stationary(fo_check *c, real accuracy, real softest, fo_record *record)
{
    const fo_problem *p = c->p;
    record->excess = INFINITY;
    record->accuracy = accuracy;
    record->stationarity = fo_stationarity(p, c->x, c->gradient, c->u);
    fo_find_face(c);
    if (!isfinite(c->value) || !fo_finite(c->slope, p->n)) return 0;
    if (!fo_factor_hessian(c) || !(c->softness < softest)) return 0;
    record->excess = fo_dense_excess(c, accuracy);
    if (c->weak || !(record->excess <= (accuracy < FO_ACCURACY ? 1 : FO_WELL_WITHIN))) return 0;
    for (ptrdiff_t j = 0; j < p->n; j++) {
        const real gap = fo_min(c->x[j] - p->lower[j], p->upper[j] - c->x[j]);
        if (c->held[j] == 0 && gap <= FO_ACCURACY * fabs(c->x[j]) + 2 * FO_OVERSHOOT * fabs(c->step[j])) return 0;
    }
    return fo_rises_from_bounds(c);
}

static int fo_reaches_bound(const fo_problem *p, const real *x, const real *limit)
{
    for (ptrdiff_t j = 0; j < p->n; j++)
        if (limit[j] != x[j] && (limit[j] == p->lower[j] || limit[j] == p->upper[j])) return 1;
    return 0;
}

/* No method reaches 0 or a bound exactly, and next to 0 a variable has no correct digit. So that limit is tried too.
   On success the check holds the point that has passed. */
static int fo_is_stationary_or_snaps(fo_course *course, const fo_iterate *at, real accuracy, real softest,
                                     fo_record *record)
{
    fo_check *c = &course->check;
    const fo_problem *p = c->p;
    real nearness = accuracy < FO_ACCURACY ? accuracy : FO_SETTLING, excess;
    int passes;
    c->x = at->x;
    c->gradient = at->gradient;
    c->value = at->objective;
    passes = fo_is_stationary(c, accuracy, softest, record);
    if (course->iterations == 0 && record->stationarity == 0) return 0; /* as on a plateau */
    excess = record->excess;
    for (int k = 0; k < 2; k++, nearness *= 1e-4) {
        real value;
        fo_snap(p, at->x, course->extent, nearness, course->limit);
        if (fo_equal(course->limit, at->x, p->n) || (passes && !fo_reaches_bound(p, at->x, course->limit))) break;
        value = fo_evaluate(p, course->limit, course->limit_gradient, c->sums);
        if (!(value <= at->objective + 1e3 * FO_EPS * fabs(at->objective))) continue;
        c->x = course->limit;
        c->gradient = course->limit_gradient;
        c->value = value;
        if (fo_is_stationary(c, accuracy, softest, record)) return 1;
        passes = 0;
    }
    record->excess = excess;
    return passes;
}

/* Whether a move within the accuracy changes the gradient as the Hessian says: then its 0 is no rounding error. */
static int fo_gradient_resolves(const fo_check *c)
{
    const ptrdiff_t n = c->p->n;
    real reach;
    for (ptrdiff_t j = 0; j < n; j++) {
        c->v[j] = c->held[j] != 0 ? 0 : fo_scattered(j);
        c->u[j] = c->held[j] != 0 ? 0 : c->scale[j] * c->x[j];
    }
    fo_newton(c, c->v);
    reach = fo_max(FO_MARGIN * fo_norm(c->u, n), 1e-100) / fo_norm(c->v, n);
    for (ptrdiff_t j = 0; j < n; j++) c->y[j] = c->x[j] + reach * c->v[j] / c->scale[j];
    fo_project(c->p, c->y);
    return !fo_equal(c->y, c->x, n) && fo_gradient_follows(c);
}

static ptrdiff_t fo_free_count(const fo_check *c)
{
    return c->p->n - (ptrdiff_t)fo_dot(c->held, c->held, c->p->n);
}

/* Whether the derivatives at a stationary point speak for what lies around it. */
static int fo_is_sure(const fo_check *c, int with_slopes)
{
    if (fo_free_count(c) == 0) return !c->p->kinks;
    return (!with_slopes || fo_gradient_resolves(c)) && fo_is_steady(c, with_slopes);
}

/* The eigenvalues of the Hessian in the free variables, or of its inverse, with the scales in this unit. */
static void fo_free_spectrum(const fo_check *c, real unit, int of_inverse)
{
    const ptrdiff_t n = c->p->n;
    real *next = c->other;
    for (ptrdiff_t j = 0; j < n; j++) c->v[j] = of_inverse ? unit / c->scale[j] : c->scale[j] / unit;
    for (ptrdiff_t j = 0; j < n; j++) {
        if (c->held[j] != 0) continue;
        for (ptrdiff_t i = 0; i < n; i++) c->u[i] = of_inverse ? i == j : c->H[j * n + i];
        if (of_inverse) fo_newton(c, c->u);
        for (ptrdiff_t i = 0; i < n; i++)
            if (c->held[i] == 0) *next++ = c->u[i] * c->v[i] * c->v[j];
    }
    fo_spectrum(c->other, fo_free_count(c), c->values, NULL, c->u);
}

static void fo_write_extremes(const fo_check *c, fo_record *record)
{
    const ptrdiff_t count = fo_free_count(c);
    real largest = 0, smallest = INFINITY;
    record->least = record->greatest = NAN;
    if (count == 0) return;
    for (ptrdiff_t j = 0; j < c->p->n; j++)
        if (c->held[j] == 0) {
            largest = fo_max(largest, c->scale[j]);
            smallest = fo_min(smallest, c->scale[j]);
        }
    fo_free_spectrum(c, largest, 0);
    record->least = c->values[fo_place_of_least(c->values, count)] * largest * largest;
    record->greatest = fo_largest(c->values, count) * largest * largest;
    if (record->least >= FO_FEW_DIGITS * record->greatest) return;
    fo_free_spectrum(c, smallest, 1); /* the inverse keeps the digits of a small eigenvalue */
    record->least = smallest / fo_largest(c->values, count) * smallest;
}

/* Writes down the point that the check has accepted. */
static void fo_conclude(const fo_course *course, const fo_iterate *at, int with_eigenvalues, fo_record *record)
{
    const fo_check *c = &course->check;
    record->is_conclusive = 1;
    record->values = (real)at->values;
    record->derivatives = (real)at->derivatives;
    record->bends = (real)at->bends;
    record->objective = c->value;
    record->is_active = fo_largest(c->held, c->p->n);
    if (with_eigenvalues) fo_write_extremes(c, record);
    fo_copy((real *)(record + 1), c->x, c->p->n);
}
