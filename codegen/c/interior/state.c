/* What the method keeps, and where that lies in the work memory.

   Each row gets a slack that carries its limits, so the problem is to minimise f(x) with c(x) - s = 0 and bounds on
   v = (x, s). The slack of an equation is fixed. The objective and the rows are scaled. */

#define FO_FILTER_SIZE 32

typedef struct {
    real *v, *rows;
    real *gap;            /* to each bound: it keeps its digits where v is within rounding of the bound */
    real f, logarithms;   /* the barrier function is f + mu*logarithms */
    real theta;           /* the 1-norm of c(x) - s */
} fo_point;

typedef struct {
    const fo_nlp *p;
    fo_nlp_info *info;
    ptrdiff_t n, m, size;
    ptrdiff_t own_n, own_m; /* without the derived variables and their rows */
    real *lower, *upper, *row_scale, scale;

    /* The finite bounds of v's free members, first those that have no other: sign*(v[bounded] - limit) >= 0. */
    ptrdiff_t bounds, one_sided;
    fo_int *bounded;
    real *sign, *limit;

    fo_point at, trial;
    real *y, *z, mu; /* the multipliers of the rows and of the bounds, and the barrier parameter */
    real *gradient, *jacobian, *hessian;
    real *slope;  /* the gradient of f + y'(c - s) in v */
    real *extent; /* the largest size that each variable has had */

    /* The Newton system. */
    fo_factor factor;
    fo_int *places;                 /* in the factor, of the Hessian's entries and then the Jacobian's */
    real *sigma, *diagonal, *force; /* the barrier's curvature; all that is added to the matrix; the barrier's slope */
    real *right, *solution, *residual;
    real *dv, *dy, *dz, *defect;  /* the step, and the c(x) - s that it is to remove */
    real shift, last_shift, slack; /* added to the Hessian, now and when last needed; taken from the rows' diagonal */
    real step;                     /* the share of dv that was taken */

    real *filter, theta_small, theta_large; /* pairs of theta and the barrier function */
    ptrdiff_t filtered;
    int refusals; /* the searches in a row whose last refusal was the filter's */

    real *duals, *other_y, *active; /* the multipliers as the caller sees them; two vectors of the verdict */
} fo_state;

/* Hands out the work memory. Without any it only counts. */
typedef struct {
    real *work;
    int64_t used;
} fo_arena;

static real *fo_reals(fo_arena *a, int64_t count)
{
    a->used += count;
    return a->work ? a->work + (ptrdiff_t)(a->used - count) : NULL;
}

static fo_int *fo_ints(fo_arena *a, int64_t count)
{
    return (fo_int *)(void *)fo_reals(a, FO_PRECISION(count / 2 + 1, count));
}

/* What fo_nlp_setup leaves behind, but for the factor's rows, which follow it. */
static void fo_lay_out_pattern(fo_state *s, const fo_nlp *p, fo_arena *a)
{
    fo_factor *f = &s->factor;
    fo_int **const arrays[] = {&f->position, &f->kind, &f->start, &f->rows_end, &f->leader};
    memset(s, 0, sizeof *s);
    s->p = p;
    s->n = p->n;
    s->m = p->m;
    s->own_n = p->n - p->derived;
    s->own_m = p->m - p->derived;
    s->size = f->size = p->n + p->m;
    for (size_t k = 0; k < sizeof arrays / sizeof *arrays; k++) *arrays[k] = fo_ints(a, s->size + 1);
    s->places = fo_ints(a, (int64_t)p->hessian.count + p->jacobian.count);
}

static void fo_lay_out_numbers(fo_state *s, fo_arena *a, int64_t row_count, int64_t entry_count)
{
    fo_factor *f = &s->factor;
    real **const of_v[] = {&s->lower, &s->upper, &s->at.v, &s->trial.v, &s->slope, &s->sigma, &s->diagonal, &s->force,
                           &s->right, &s->solution, &s->residual, &s->dv, &f->column, &f->mix, &s->duals, &s->active};
    real **const of_rows[] = {&s->row_scale, &s->at.rows, &s->trial.rows, &s->y, &s->dy, &s->defect, &s->other_y};
    real **const of_bounds[] = {&s->sign, &s->limit, &s->at.gap, &s->trial.gap, &s->z, &s->dz};
    f->rows = fo_ints(a, row_count);
    f->head = fo_ints(a, s->size);
    f->next = fo_ints(a, s->size);
    f->tail = fo_ints(a, s->size);
    s->bounded = fo_ints(a, 2 * s->size);
    f->entries = fo_reals(a, entry_count);
    for (size_t k = 0; k < sizeof of_v / sizeof *of_v; k++) *of_v[k] = fo_reals(a, s->size);
    for (size_t k = 0; k < sizeof of_rows / sizeof *of_rows; k++) *of_rows[k] = fo_reals(a, s->m);
    for (size_t k = 0; k < sizeof of_bounds / sizeof *of_bounds; k++) *of_bounds[k] = fo_reals(a, 2 * s->size);
    s->gradient = fo_reals(a, s->n);
    s->extent = fo_reals(a, s->n);
    s->hessian = fo_reals(a, s->p->hessian.count);
    s->jacobian = fo_reals(a, s->p->jacobian.count);
    s->filter = fo_reals(a, 2 * FO_FILTER_SIZE);
}

static ptrdiff_t fo_need(int64_t count)
{
    return count > PTRDIFF_MAX / (ptrdiff_t)sizeof(real) ? -1 : (ptrdiff_t)count;
}

/* Orders the matrix and lays out its factor. It gives the reals of work that it and fo_nlp_solve need, as far as it
   could tell, and is done if the capacity holds that many. It gives -1 if the problem is too large for the indices. */
static ptrdiff_t fo_nlp_setup(const fo_nlp *p, real *work, ptrdiff_t capacity)
{
    const int64_t size = (int64_t)p->n + p->m, entries = (int64_t)p->hessian.count + p->jacobian.count;
    const int64_t pool = 2 * entries + entries / 2 + 2 * size, scratch_ints = FO_ORDERING_ARRAYS * size + pool;
    fo_state s;
    fo_factor *f = &s.factor;
    fo_arena count = {NULL, 0}, arena = {work, 0}, scratch = {NULL, 0};
    fo_graph g;
    if (pool > FO_MOST_INDICES) return -1;
    fo_ints(&scratch, scratch_ints);
    fo_lay_out_pattern(&s, p, &count);
    if (count.used + scratch.used > capacity) return fo_need(count.used + scratch.used);

    /* The graph lies at the far end, clear of the factor's rows, whose number is not yet known. */
    fo_int *memory = (fo_int *)(void *)(work + capacity - (ptrdiff_t)scratch.used);
    fo_lay_out_pattern(&s, p, &arena);
    g.size = s.size;
    g.room = (ptrdiff_t)pool;
    g.start = fo_take_ints(&memory, s.size);
    g.length = fo_take_ints(&memory, s.size);
    g.pool = fo_take_ints(&memory, g.room);
    fo_build_graph(p, &g, memory);
    fo_minimum_degree(&g, f->position, memory);
    fo_build_graph(p, &g, memory);
    fo_match_equations(p, &g, f, memory);

    fo_int *order = memory, *parent = order + s.size, *lengths = parent + s.size, *seen = lengths + s.size;
    for (fo_int v = 0; v < s.size; v++) order[f->position[v]] = v;
    fo_walk_rows(&g, f, order, parent, lengths, seen);
    if (!fo_find_supernodes(f, parent, lengths)) return -1;

    const fo_int row_count = s.size ? f->rows_end[s.size - 1] : 0;
    fo_ints(&scratch, row_count);
    scratch.used += count.used;
    fo_lay_out_numbers(&s, &count, row_count, f->start[s.size]);
    const int64_t needed = count.used > scratch.used ? count.used : scratch.used;
    if (needed > capacity) return fo_need(needed);
    f->rows = fo_ints(&arena, row_count);
    fo_walk_rows(&g, f, order, parent, lengths, seen);
    for (ptrdiff_t e = 0; e < entries; e++) {
        fo_int a, b;
        fo_ends(p, e, &a, &b);
        s.places[e] = fo_find_place(f, a, b);
    }
    return (ptrdiff_t)needed;
}

static void fo_open(fo_state *s, const fo_nlp *p, fo_nlp_info *info, real *work)
{
    fo_arena arena = {work, 0};
    fo_lay_out_pattern(s, p, &arena);
    fo_lay_out_numbers(s, &arena, s->size ? s->factor.rows_end[s->size - 1] : 0, s->factor.start[s->size]);
    s->info = info;
}
