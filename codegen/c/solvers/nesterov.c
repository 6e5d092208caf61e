/* The accelerated proximal gradient method (Nesterov 1983; Beck and Teboulle 2009), with restarts by the gradient.
   Where no L is given it is found by backtracking, and follows the curvature down as well. */

#define FO_METHOD_WORK(n) (7 * (n))
#define FO_METHOD_BUDGET 100000L
#define FO_ENDS_ITSELF 0

typedef struct {
    fo_iterate at;
    const fo_problem *p;
    real *x, *y, *g, *next, *next_g, *move, *longest; /* g is the gradient at y */
    real L, mu, t, value, next_value;
    int searching, proved;
    int at_rest; /* y is x */
    int known;   /* value and g are those at y */
} fo_method;

/* Tries the step 1/L from y. Under backtracking the smooth part must lie below its quadratic model. */
static int fo_attempt(fo_method *m, real L)
{
    const ptrdiff_t n = m->p->n;
    real first, change;
    for (ptrdiff_t i = 0; i < n; i++) m->next[i] = m->y[i] - m->g[i] / L;
    fo_prox(m->p, m->next, 1 / L);
    fo_subtract(m->move, m->next, m->y, n);
    if (m->proved) return 1;
    if (!fo_finite(m->next, n)) return 0;
    m->next_value = fo_counted(m->p, &m->at, m->next, m->next_g);
    if (!isfinite(m->next_value) || !fo_finite(m->next_g, n)) return 0;
    if (!m->searching) return 1;
    first = fo_dot(m->g, m->move, n);
    change = fo_change(m->value, m->next_value, first, fo_dot(m->next_g, m->move, n), m->move, m->y, n);
    return change - first <= L / 2 * fo_dot(m->move, m->move, n);
}

/* An L in the objective's own units, and below twice the true one. */
static real fo_first_constant(fo_method *m)
{
    const ptrdiff_t n = m->p->n;
    const real length = fo_length_scale(m->y, n), steepest = fo_largest(m->g, n);
    const real slope = steepest > 0 ? steepest : fo_penalty(m->p, m->y) / length;
    real L = (slope > 0 ? slope : 1) / (0.1 * length);
    fo_copy(m->longest, m->y, n);
    for (int k = 0; k < FO_MAX_EXTENSIONS && fo_attempt(m, L / 2) && !fo_equal(m->next, m->longest, n); k++) {
        L /= 2;
        fo_copy(m->longest, m->next, n);
    }
    return L;
}

/* Steps from y to `next`, and gives the L that it took; 0 where the objective is not finite at y or near it. */
static real fo_proximal_step(fo_method *m)
{
    real L;
    if (!m->known) m->value = fo_counted(m->p, &m->at, m->y, m->g);
    m->known = 0;
    if (!isfinite(m->value) || !fo_finite(m->g, m->p->n)) return 0;
    if (m->L == 0) m->L = fo_first_constant(m);
    else if (m->searching) m->L *= 0.9;
    L = m->L;
    for (int k = 0; k < FO_MAX_TRIALS; k++, L *= 2)
        if (fo_attempt(m, L)) {
            if (m->searching) m->L = L;
            return L;
        }
    return 0;
}

static void fo_rest(fo_method *m)
{
    fo_copy(m->y, m->x, m->p->n);
    m->at_rest = 1;
}

/* The momentum after a step; 0 for a restart. `move` goes from the last x to the new one. */
static real fo_momentum(fo_method *m)
{
    const ptrdiff_t n = m->p->n;
    const real t = m->t;
    const int stands = fo_equal(m->next, m->x, n);
    fo_subtract(m->move, m->next, m->x, n);
    fo_subtract(m->y, m->y, m->next, n);
    m->t = 1;
    if (stands || fo_dot(m->y, m->move, n) > 0) return 0;
    m->t = (1 + sqrt(1 + 4 * t * t)) / 2;
    return m->mu > 0 ? 1 - 2 / (sqrt(fo_max(m->L / m->mu, 1)) + 1) : (t - 1) / m->t;
}

static void fo_start(fo_method *m, const fo_problem *p, const fo_options *options, const real *x, real *work)
{
    real **const vectors[] = {&m->x, &m->y, &m->g, &m->next, &m->next_g, &m->move, &m->longest};
    memset(m, 0, sizeof *m);
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++) *vectors[k] = fo_take(&work, p->n);
    m->p = p;
    m->searching = !(options->L > 0);
    m->proved = options->proved && !m->searching;
    m->L = m->searching ? 0 : options->L;
    m->mu = FO_USES_MU ? options->mu : 0;
    m->t = 1;
    fo_copy(m->x, x, p->n);
    fo_rest(m);
    m->value = fo_counted(p, &m->at, m->y, m->g);
    m->known = 1;
    m->at.x = m->x;
    m->at.gradient = m->g;
    m->at.objective = m->value + fo_penalty(p, x);
    m->at.stationarity = m->at.step = NAN;
}

/* Takes one step, or says that there is none. */
static int fo_step(fo_method *m)
{
    const ptrdiff_t n = m->p->n;
    real L, momentum;
    while ((L = fo_proximal_step(m)) == 0 && !m->at_rest) {
        fo_rest(m);
        m->t = 1;
    }
    if (m->at_rest && (L == 0 || fo_equal(m->next, m->x, n))) return 0;
    m->at.stationarity = m->proved ? L * fo_norm(m->move, n) : NAN;
    momentum = fo_momentum(m);
    fo_swap(&m->x, &m->next);
    fo_swap(&m->g, &m->next_g);
    fo_rest(m);
    if (momentum != 0) {
        fo_add(m->y, momentum, m->move, n);
        fo_project(m->p, m->y);
        m->at_rest = 0;
    }
    m->known = m->at_rest && !m->proved;
    m->value = m->next_value;
    m->at.x = m->x;
    m->at.gradient = m->proved ? NULL : m->g;
    m->at.objective = m->proved ? NAN : m->value + fo_penalty(m->p, m->x);
    m->at.step = 1 / L;
    return 1;
}
