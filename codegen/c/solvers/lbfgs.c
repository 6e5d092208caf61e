/* Limited-memory BFGS (Nocedal 1980): quasi-Newton steps in linear memory, projected onto the bounds. */

#define FO_MEMORY 10
#define FO_SLOTS (FO_MEMORY + 1) /* a new pair is written before it is known to be kept */
#define FO_METHOD_WORK(n) (31 * (n))
#define FO_METHOD_BUDGET 100000L
#define FO_ENDS_ITSELF 0

typedef struct {
    fo_iterate at;
    fo_line line;
    real *s, *y, sy[FO_SLOTS]; /* a ring of steps, the changes in the gradient, and their products */
    real *mask;                /* 1 for a variable that takes part, else 0 */
    int newest, pairs, bounded;
} fo_method;

static int fo_slot(const fo_method *m, int age)
{
    return (m->newest + FO_SLOTS - age) % FO_SLOTS;
}

/* The vector with zeros outside the mask, if there is one. It lasts until the next call. */
static const real *fo_masked(const fo_method *m, const real *a, const real *mask)
{
    if (!mask) return a;
    for (ptrdiff_t i = 0; i < m->line.p->n; i++) m->line.move[i] = a[i] * mask[i];
    return m->line.move;
}

static real fo_curvature(const fo_method *m, int slot, const real *mask)
{
    const ptrdiff_t n = m->line.p->n;
    return mask ? fo_dot(m->s + slot * n, fo_masked(m, m->y + slot * n, mask), n) : m->sy[slot];
}

static real fo_typical_step(const fo_method *m, int slot, real sy, const real *mask)
{
    const ptrdiff_t n = m->line.p->n;
    const real change = fo_norm(fo_masked(m, m->y + slot * n, mask), n);
    return sy / change / change;
}

/* The quasi-Newton step inside the mask. Says whether any pair has positive curvature there. */
static int fo_two_loop(fo_method *m, const real *mask)
{
    const ptrdiff_t n = m->line.p->n;
    const real *g = fo_masked(m, m->line.g, mask);
    real *q = m->line.direction, sy[FO_MEMORY], alpha[FO_MEMORY], typical;
    int slots[FO_MEMORY], count = 0;
    for (ptrdiff_t i = 0; i < n; i++) q[i] = -g[i];
    for (int age = 0; age < m->pairs; age++) {
        const int slot = slots[count] = fo_slot(m, age);
        if (!((sy[count] = fo_curvature(m, slot, mask)) > 0)) continue;
        alpha[count] = fo_dot(m->s + slot * n, q, n) / sy[count];
        fo_add(q, -alpha[count++], fo_masked(m, m->y + slot * n, mask), n);
    }
    if (count == 0) return 0;
    typical = fo_typical_step(m, slots[0], sy[0], mask);
    for (ptrdiff_t i = 0; i < n; i++) q[i] *= typical;
    while (count-- > 0) {
        const real beta = fo_dot(m->y + slots[count] * n, q, n) / sy[count];
        fo_add(q, alpha[count] - beta, fo_masked(m, m->s + slots[count] * n, mask), n);
    }
    return 1;
}

/* Variables that a gradient step takes to a bound take that step (Bertsekas 1982). */
static void fo_bounded_direction(fo_method *m)
{
    const fo_problem *p = m->line.p;
    const real *x = m->line.x, *g = m->line.g;
    real sy, t;
    int all_free = 1, usable;
    /* Pairs are measured in the variables that can move: the slopes of the others change, but tell nothing. */
    for (ptrdiff_t i = 0; i < p->n; i++) m->mask[i] = fo_blocked(p, i, x[i], -g[i]) ? 0 : 1;
    sy = fo_curvature(m, m->newest, m->mask);
    t = sy > 0 ? fo_typical_step(m, m->newest, sy, m->mask) : fo_typical_step(m, m->newest, m->sy[m->newest], NULL);
    for (ptrdiff_t i = 0; i < p->n; i++) {
        const int is_free = (p->lower[i] < x[i] - t * g[i]) & (x[i] - t * g[i] < p->upper[i]);
        m->mask[i] = is_free ? 1 : 0;
        all_free &= is_free;
    }
    usable = fo_two_loop(m, all_free ? NULL : m->mask);
    for (ptrdiff_t i = 0; i < p->n; i++)
        if (!usable || m->mask[i] == 0) m->line.direction[i] = -t * g[i];
}

static void fo_start(fo_method *m, const fo_problem *p, const fo_options *options, const real *x, real *work)
{
    const ptrdiff_t n = p->n;
    fo_line *line = &m->line;
    real **const vectors[] = {&line->x,       &line->g,     &line->direction, &line->move, &line->trial_x,
                              &line->trial_g, &line->low_x, &line->low_g,     &m->mask};
    (void)options;
    memset(m, 0, sizeof *m);
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++) *vectors[k] = fo_take(&work, n);
    m->s = fo_take(&work, FO_SLOTS * n);
    m->y = fo_take(&work, FO_SLOTS * n);
    for (ptrdiff_t i = 0; i < n; i++) m->bounded |= isfinite(p->lower[i]) || isfinite(p->upper[i]);
    line->p = p;
    line->counts = &m->at;
    fo_copy(line->x, x, n);
    m->at.x = line->x;
    m->at.gradient = line->g;
    m->at.objective = fo_counted(p, &m->at, line->x, line->g);
    m->at.stationarity = m->at.step = NAN;
}

/* Takes one step, or says that there is none. */
static int fo_step(fo_method *m)
{
    fo_line *line = &m->line;
    const ptrdiff_t n = line->p->n;
    const int slot = (m->newest + 1) % FO_SLOTS;
    for (;; m->pairs = 0) {
        if (m->pairs == 0) {
            const real slope = fo_norm(line->g, n);
            for (ptrdiff_t i = 0; i < n; i++) line->direction[i] = -line->g[i] / slope;
        } else if (m->bounded) {
            fo_bounded_direction(m);
        } else {
            fo_two_loop(m, NULL);
        }
        if (fo_line_begin(line, m->at.objective) &&
            fo_line_search(line, m->pairs ? 1 : 0.1 * fo_length_scale(line->x, n) / fo_largest(line->direction, n)))
            break;
        if (m->pairs == 0) return 0;
    }
    fo_subtract(m->s + slot * n, line->low_x, line->x, n);
    fo_subtract(m->y + slot * n, line->low_g, line->g, n);
    if ((m->sy[slot] = fo_dot(m->s + slot * n, m->y + slot * n, n)) > 0) {
        m->newest = slot;
        m->pairs += m->pairs < FO_MEMORY;
    }
    fo_swap(&line->x, &line->low_x);
    fo_swap(&line->g, &line->low_g);
    m->at.x = line->x;
    m->at.gradient = line->g;
    m->at.objective = line->low.value;
    m->at.step = line->low.t;
    return 1;
}
