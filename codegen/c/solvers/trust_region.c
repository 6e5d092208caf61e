/* Newton's model minimised exactly within a ball (More and Sorensen 1983), with bounds. It leaves saddles.
   The Hessians are counted as `bends`. */

#define FO_METHOD_WORK(n) (3 * (n) * (n) + 13 * (n))
#define FO_MAX_REJECTIONS 200
#define FO_MAX_FACES 5 /* times that a step is solved for again, after some variables have stopped at their bounds */

typedef struct {
    fo_iterate at;
    const fo_problem *p;
    real *x, *g, *H;
    real *y, *slope, predicted; /* the best trial so far, the gradient there, and the change that the model predicts */
    real *free, *step, *point, *move, *product;
    real *matrix, *vectors, *values, *packed, *parts, *u; /* in the free variables alone */
    real radius;
} fo_method;

static void fo_multiply(const fo_method *m, const real *v)
{
    const ptrdiff_t n = m->p->n;
    for (ptrdiff_t j = 0; j < n; j++) m->product[j] = fo_dot(m->H + j * n, v, n);
}

static void fo_pack_hessian(const fo_method *m)
{
    const ptrdiff_t n = m->p->n;
    real *next = m->matrix;
    for (ptrdiff_t j = 0; j < n; j++)
        for (ptrdiff_t i = 0; i < n && m->free[j] != 0; i++)
            if (m->free[i] != 0) *next++ = m->H[j * n + i];
}

/* The step over the radius, along each eigenvector. `values` become the gaps above the least or above 0. */
static void fo_secular(const fo_method *m, ptrdiff_t count)
{
    const ptrdiff_t lowest = fo_place_of_least(m->values, count);
    const real least = m->values[lowest];
    const int is_curved_down = least < -1e-14 * fo_largest(m->values, count);
    real shift = 0, size = 0, side = 0;
    for (ptrdiff_t j = 0; j < count; j++) {
        m->values[j] -= fo_min(least, 0);
        shift = fo_max(shift, fabs(m->parts[j]) - m->values[j]); /* with less, one component alone leaves the ball */
    }
    for (int k = 0; k < 100; k++) { /* Newton's method on 1/norm(u) = 1, which it approaches from below */
        real rate = 0;
        for (ptrdiff_t j = 0; j < count; j++) {
            const real shifted = m->values[j] + shift > 0 ? m->values[j] + shift : INFINITY;
            m->u[j] = -m->parts[j] / shifted;
            rate += m->u[j] * (m->u[j] / shifted);
        }
        if ((size = fo_norm(m->u, count)) <= 1 + 1e-10) break;
        shift += (size - 1) * size * size / rate;
    }
    if (!is_curved_down || shift != 0) return;
    /* The hard case: the gradient has no part along the lowest eigenvector. The side is that of trust_region.py. */
    for (ptrdiff_t i = 0; i < count; i++) side += m->vectors[lowest * count + i] / sqrt((real)i + 1);
    m->u[lowest] = copysign(sqrt(fo_max(1 - size * size, 0)), side);
}

/* Turns the gradient in `packed` into the model's minimiser within the radius. */
static void fo_exact_step(const fo_method *m, ptrdiff_t count)
{
    /* Cholesky's factors, unlike eigenvalues, keep their digits when the variables are badly scaled. */
    fo_pack_hessian(m);
    if (fo_cholesky(m->matrix, count)) {
        for (ptrdiff_t j = 0; j < count; j++) m->u[j] = -m->packed[j];
        fo_cholesky_solve(m->matrix, count, m->u);
        if (fo_norm(m->u, count) <= m->radius) {
            fo_copy(m->packed, m->u, count);
            return;
        }
    }
    fo_pack_hessian(m);
    fo_spectrum(m->matrix, count, m->values, m->vectors, m->u);
    for (ptrdiff_t j = 0; j < count; j++) m->parts[j] = fo_dot(m->vectors + j * count, m->packed, count) / m->radius;
    fo_clear(m->packed, count);
    if (!(m->radius > 0 && isfinite(m->radius))) return;
    fo_secular(m, count);
    for (ptrdiff_t j = 0; j < count; j++) fo_add(m->packed, m->radius * m->u[j], m->vectors + j * count, count);
}

/* The best step in the free variables, given that of the others. Says whether any is free. */
static int fo_step_on_face(const fo_method *m)
{
    const ptrdiff_t n = m->p->n;
    ptrdiff_t count = 0;
    for (ptrdiff_t i = 0; i < n; i++)
        if (m->free[i] != 0) m->step[i] = 0;
    fo_multiply(m, m->step);
    for (ptrdiff_t i = 0; i < n; i++)
        if (m->free[i] != 0) m->packed[count++] = m->g[i] + m->product[i];
    if (count == 0) return 0;
    fo_exact_step(m, count);
    for (ptrdiff_t i = n - 1; i >= 0; i--)
        if (m->free[i] != 0) m->step[i] = m->packed[--count];
    return 1;
}

/* The change that the model predicts for t times the step, cut off at the bounds. It sets `point` and `move`. */
static real fo_predict(const fo_method *m, real t)
{
    const ptrdiff_t n = m->p->n;
    real change;
    for (ptrdiff_t i = 0; i < n; i++) m->point[i] = m->x[i] + t * m->step[i];
    fo_project(m->p, m->point);
    fo_subtract(m->move, m->point, m->x, n);
    fo_multiply(m, m->move);
    change = fo_dot(m->move, m->g, n) + fo_dot(m->move, m->product, n) / 2;
    return isfinite(change) ? change : INFINITY;
}

static void fo_consider(fo_method *m, real change)
{
    if (!(change < m->predicted)) return;
    m->predicted = change;
    fo_copy(m->y, m->point, m->p->n);
}

/* Makes the step that of steepest descent inside the bounds, and gives its length. */
static real fo_steepest(const fo_method *m)
{
    for (ptrdiff_t i = 0; i < m->p->n; i++) m->step[i] = fo_blocked(m->p, i, m->x[i], -m->g[i]) ? 0 : -m->g[i];
    return fo_norm(m->step, m->p->n);
}

/* A point on the projected gradient path, which guarantees a decrease. */
static void fo_consider_cauchy(fo_method *m)
{
    const real length = fo_steepest(m);
    real t = m->radius / (length != 0 ? length : 1), change = INFINITY;
    for (int k = 0; k < 40; k++, t /= 4)
        if ((change = fo_predict(m, t)) <= 0.1 * fo_dot(m->g, m->move, m->p->n)) break;
    fo_consider(m, change);
}

/* Stops the variables that the step takes across a bound there. Says whether there are any. */
static int fo_stop_at_bounds(const fo_method *m)
{
    const fo_problem *p = m->p;
    int any = 0;
    for (ptrdiff_t i = 0; i < p->n; i++) {
        const real end = m->x[i] + m->step[i];
        if (end < p->lower[i] || end > p->upper[i]) {
            m->free[i] = 0;
            any = 1;
        }
    }
    return any;
}

/* Finds the trial y. */
static void fo_propose(fo_method *m)
{
    const fo_problem *p = m->p;
    int faces = 0, crosses = 1;
    m->predicted = INFINITY;
    fo_clear(m->step, p->n);
    for (ptrdiff_t i = 0; i < p->n; i++)
        m->free[i] = p->lower[i] < p->upper[i] && (m->g[i] == 0 || !fo_blocked(p, i, m->x[i], -m->g[i]));
    for (; crosses && faces < FO_MAX_FACES && fo_step_on_face(m); faces++) {
        fo_consider(m, fo_predict(m, 1));
        if (!(crosses = fo_stop_at_bounds(m))) continue;
        fo_copy(m->slope, m->move, p->n);
        fo_consider(m, fo_predict(m, -1));
        fo_copy(m->step, m->slope, p->n);
    }
    if (crosses || faces > 1) fo_consider_cauchy(m);
}

/* The size of x, or less where the curvature along the gradient speaks of a shorter scale. */
static real fo_first_radius(const fo_method *m)
{
    const fo_problem *p = m->p;
    const real length = fo_steepest(m);
    real size, curvature;
    for (ptrdiff_t i = 0; i < p->n; i++) {
        m->step[i] /= length != 0 ? length : 1;
        m->point[i] = p->lower[i] < p->upper[i] ? m->x[i] : 0;
    }
    fo_multiply(m, m->step);
    size = fo_max(fo_norm(m->point, p->n), 1);
    curvature = fabs(fo_dot(m->step, m->product, p->n));
    return curvature > 0 ? fo_min(size, fo_max(10 * length / curvature, 1e-9 * size)) : size;
}

/* The symmetric part of the Hessian at x, with 0 for what is not finite. */
static void fo_form_model(fo_method *m)
{
    const ptrdiff_t n = m->p->n;
    m->p->hessian(m->p->context, m->x, m->H);
    m->at.bends++;
    for (ptrdiff_t j = 0; j < n; j++)
        for (ptrdiff_t i = 0; i <= j; i++) {
            const real mean = m->H[j * n + i] / 2 + m->H[i * n + j] / 2;
            m->H[j * n + i] = m->H[i * n + j] = isfinite(mean) ? mean : 0;
        }
}

static void fo_start(fo_method *m, const fo_problem *p, const fo_options *options, const real *x, real *work)
{
    const ptrdiff_t n = p->n;
    real **const vectors[] = {&m->x,    &m->g,       &m->y,      &m->slope,  &m->free,  &m->step, &m->point,
                              &m->move, &m->product, &m->values, &m->packed, &m->parts, &m->u};
    (void)options;
    memset(m, 0, sizeof *m);
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++) *vectors[k] = fo_take(&work, n);
    m->H = fo_take(&work, n * n);
    m->matrix = fo_take(&work, n * n);
    m->vectors = work;
    m->p = p;
    fo_copy(m->x, x, n);
    m->at.x = m->x;
    m->at.gradient = m->g;
    m->at.objective = fo_counted(p, &m->at, m->x, m->g);
    m->radius = m->at.stationarity = m->at.step = NAN;
}

/* Takes one step, or says that there is none. */
static int fo_step(fo_method *m)
{
    const ptrdiff_t n = m->p->n;
    fo_form_model(m);
    if (isnan(m->radius)) m->radius = fo_first_radius(m);
    for (int k = 0; k < FO_MAX_REJECTIONS; k++) {
        real value, length, ratio = -1;
        fo_propose(m);
        if (!(m->predicted < 0)) return 0;
        value = fo_counted(m->p, &m->at, m->y, m->slope);
        fo_subtract(m->move, m->y, m->x, n);
        length = fo_norm(m->move, n);
        if (isfinite(value) && fo_finite(m->slope, n)) {
            const real first = fo_dot(m->g, m->move, n), last = fo_dot(m->slope, m->move, n);
            ratio = fo_change(m->at.objective, value, first, last, m->move, m->x, n) / m->predicted;
        }
        if (!(ratio >= 0.25)) m->radius = length / 4;
        else if (ratio > 0.75) m->radius = fo_max(m->radius, (fabs(ratio - 1) > 0.01 ? 2 : 8) * length);
        if (!(ratio > 0.1)) continue;
        fo_swap(&m->x, &m->y);
        fo_swap(&m->g, &m->slope);
        m->at.x = m->x;
        m->at.gradient = m->g;
        m->at.objective = value;
        m->at.step = length;
        return 1;
    }
    return 0;
}
