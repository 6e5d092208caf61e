/* lm, one step a call or to its end. A run lives at the start of its memory, with its iterate first. */

#define FO_MOST_STEPS 256       /* after which the run is crawling */
#define FO_LAST_DIGITS 1e-13    /* the accuracy at which a run may be cut short */
#define FO_SOFTEST_SQUARES 1e11 /* the gradient comes from the residuals, and so keeps its digits in soft directions */

#ifdef _OPENMP
int omp_get_thread_num(void);
#else
#define omp_get_thread_num() 0
#endif

typedef struct {
    fo_kernel_function function;
    const ptrdiff_t *sizes; /* `size_count` for a full block, then as many for the last one */
    ptrdiff_t size_count;
    ptrdiff_t first_slot;     /* the size that says where the block starts, or -1 */
    ptrdiff_t width;          /* rows for each step of that size */
    ptrdiff_t first_constant; /* in the job's table */
} fo_kernel;

typedef struct {
    fo_problem problem;
    const fo_kernel *kernels; /* for each part `linearize` and `bend`; then the Hessian */
    const void *const *constants;
    ptrdiff_t block_rows, block_work, hessian_work; /* the most that any part needs */
    ptrdiff_t lacks_products;                       /* that kernel gives the Hessian less J'J */
    ptrdiff_t has_sides;                            /* one more kernel gives the sides of the kinks */
} fo_job;

typedef struct {
    fo_method method;
    fo_job job;
    fo_course course;
    real *lanes, *hessian_work; /* a lane is the memory of one thread */
    int threads;
} fo_run;

static ptrdiff_t fo_lane_size(const fo_job *job)
{
    return FO_LINES((job->problem.n + 1) * job->block_rows) + FO_LINES(job->block_rows) + FO_LINES(job->block_work);
}

static real *fo_call(const fo_run *run, ptrdiff_t part, ptrdiff_t first, ptrdiff_t count, const real *x, const real *v)
{
    const fo_job *job = &run->job;
    const fo_kernel *kernel = job->kernels + 2 * part + (v != NULL);
    const int is_shared = run->threads > 1 && job->problem.shares > 1;
    real *memory = run->lanes + (is_shared ? omp_get_thread_num() : 0) * fo_lane_size(job);
    real *block = fo_take(&memory, FO_LINES((job->problem.n + 1) * job->block_rows));
    real *bend = fo_take(&memory, FO_LINES(job->block_rows));
    ptrdiff_t sizes[kernel->size_count + 1];
    memcpy(sizes, kernel->sizes + (count < job->problem.parts[part].block_rows ? kernel->size_count : 0),
           (size_t)kernel->size_count * sizeof *sizes);
    if (kernel->first_slot >= 0) sizes[kernel->first_slot] = first / kernel->width;
    kernel->function(sizes, job->constants + kernel->first_constant, x, v, NULL, v ? bend : block, memory, 1,
                     job->problem.halt);
    return v ? bend : block;
}

static real *fo_call_linearize(void *context, ptrdiff_t part, ptrdiff_t first, ptrdiff_t count, const real *x)
{
    return fo_call(context, part, first, count, x, NULL);
}

static real *fo_call_bend(void *context, ptrdiff_t part, ptrdiff_t first, ptrdiff_t count, const real *x, const real *v)
{
    return fo_call(context, part, first, count, x, v);
}

/* Adds J'J at x to H. */
static void fo_add_gauss_newton(const fo_run *run, const real *x, real *H)
{
    const ptrdiff_t n = run->job.problem.n;
    const fo_model *model = &run->method.here;
    const fo_pass pass = {&run->job.problem, FO_PRODUCTS, x, NULL, 1, run->method.sums};
    const real *G = x == model->x ? NULL : fo_sweep(pass).matrix;
    for (ptrdiff_t j = 0; j < n; j++)
        for (ptrdiff_t i = 0; i <= j; i++) {
            const real sizes = model->norms[i] * model->norms[j];
            const real product = G ? G[j * (n + 1) + i] : sizes * fo_dot(model->A + i * n, model->A + j * n, i + 1);
            H[j * n + i] += product;
            if (i < j) H[i * n + j] += product;
        }
}

static void fo_call_hessian(void *context, const real *x, real *H)
{
    const fo_run *run = context;
    const fo_kernel *kernel = run->job.kernels + 2 * run->job.problem.part_count;
    const void *const *constants = run->job.constants + kernel->first_constant;
    kernel->function(kernel->sizes, constants, x, NULL, NULL, H, run->hessian_work, run->threads,
                     run->job.problem.halt);
    if (run->job.lacks_products) fo_add_gauss_newton(run, x, H);
}

static real fo_call_sides(void *context, const real *x)
{
    const fo_run *run = context;
    const fo_kernel *kernel = run->job.kernels + 2 * run->job.problem.part_count + 1;
    const void *const *constants = run->job.constants + kernel->first_constant;
    real label;
    kernel->function(kernel->sizes, constants, x, NULL, NULL, &label, run->hessian_work, run->threads, NULL);
    return label;
}

static void fo_spread(void *context, void (*job)(void *, ptrdiff_t), void *argument)
{
    const fo_run *run = context;
    if (run->threads == 1) {
        for (ptrdiff_t share = 0; share < run->job.problem.shares; share++) job(argument, share);
        return;
    }
#pragma omp parallel for schedule(dynamic) num_threads(run->threads)
    for (ptrdiff_t share = 0; share < run->job.problem.shares; share++) job(argument, share);
}

FO_PUBLIC ptrdiff_t memory_size(const fo_job *job, int threads)
{
    const ptrdiff_t n = job->problem.n, lanes = job->problem.shares > 1 ? threads : 1;
    return FO_ROOM_FOR(fo_run) + lanes * fo_lane_size(job) + job->hessian_work + FO_COURSE_WORK(n) +
           FO_METHOD_WORK(n) + (job->problem.shares - 1) * FO_SHARE_WORK(n);
}

FO_PUBLIC void start(const fo_job *job, real *memory, const real *x, int threads, const volatile int *halt)
{
    fo_run *run = (fo_run *)fo_take(&memory, FO_ROOM_FOR(fo_run));
    fo_problem *p = &run->job.problem;
    run->job = *job;
    p->context = run;
    p->linearize = fo_call_linearize;
    p->bend = fo_call_bend;
    p->hessian = fo_call_hessian;
    p->sides = job->has_sides ? fo_call_sides : NULL;
    p->spread = p->shares > 1 ? fo_spread : NULL;
    p->halt = halt;
    run->threads = threads;
    run->lanes = fo_take(&memory, (p->shares > 1 ? threads : 1) * fo_lane_size(job));
    run->hessian_work = fo_take(&memory, job->hessian_work);
    fo_start(&run->method, p, NULL, x, memory + FO_COURSE_WORK(p->n));
    fo_begin_course(&run->course, p, x, memory, run->method.sums);
}

FO_PUBLIC int step(fo_run *run)
{
    return fo_step(&run->method);
}

static int fo_has_faint_column(const fo_run *run)
{
    const fo_problem *p = &run->job.problem;
    const fo_model *model = &run->method.here;
    real rows = 0, visible;
    for (ptrdiff_t k = 0; k < p->part_count; k++) rows += (real)p->parts[k].rows;
    visible = fo_max(sqrt(2 * model->cost / rows), 1e-8 * fo_scaled_norm(&run->method, model->norms, model->x));
    for (ptrdiff_t j = 0; j < p->n; j++) {
        const int is_inside = p->lower[j] < model->x[j] && model->x[j] < p->upper[j];
        if (is_inside && !(model->norms[j] * fabs(model->x[j]) > 2e-3 * visible)) return 1;
    }
    return !model->tame && !(fo_softness(model->A, p->n, run->course.check.u) < 1e18);
}

/* Whether the point reached, or its limit, is a clear strict minimum. */
static int fo_is_conclusive(fo_run *run, real accuracy, fo_record *record)
{
    const fo_problem *p = &run->job.problem;
    const fo_iterate *at = &run->method.at;
    const fo_model *here = &run->method.here;
    fo_check *c = &run->course.check;
    int needs_slopes;
    if (!at->gradient || at->x != here->x || fo_largest(here->singular, p->n) > 0) return 0;
    if (!fo_is_stationary_or_snaps(&run->course, at, accuracy, FO_SOFTEST_SQUARES, record)) return 0;
    /* Where the curve hardly shows a variable, or the residuals have all rounded to 0, a small step proves nothing. */
    record->is_faint = c->x != here->x || fo_has_faint_column(run);
    needs_slopes = p->kinks || record->is_faint || here->cost == 0;
    if (needs_slopes || !run->job.lacks_products) return fo_is_sure(c, needs_slopes);
    /* Beside an inflection or a multiple root, a third or more of the curvature in some direction is not that of J'J.
       Where next to all of it is, two more passes over the data would show nothing. */
    fo_clear(c->other, p->n * p->n);
    fo_add_gauss_newton(run, at->x, c->other);
    return fo_is_near(c, c->other, 0.1) || fo_is_sure(c, 0);
}

/* After x, a record has the norms of the Jacobian's columns, and their unit triangle. */
static void fo_write_model(const fo_model *model, ptrdiff_t n, fo_record *record)
{
    real *next = (real *)(record + 1) + n;
    fo_copy(fo_take(&next, n), model->norms, n);
    fo_copy(next, model->A, n * n);
    record->cost = model->cost;
}

/* lm knows best when to end, as its last steps win its last digits. It is tested earlier only once they are lost in
   the rounding of its longest. */
static int fo_has_all_digits(fo_run *run, fo_record *record)
{
    fo_course *course = &run->course;
    if (course->move > fo_min(FO_EPS * course->gates.longest_move, course->gates.move_gate)) return 0;
    if (fo_is_conclusive(run, FO_LAST_DIGITS, record)) return 1;
    fo_postpone(&course->gates, course->iterations, 0, course->move, record->excess);
    return 0;
}

/* Takes up to so many steps. Says whether it has finished, and has written the record. */
FO_PUBLIC int solve_fast_path(fo_run *run, ptrdiff_t steps, fo_record *record, int with_eigenvalues)
{
    const fo_iterate *at = &run->method.at;
    int is_conclusive = 0;
    record->is_conclusive = 0;
    while (!is_conclusive && fo_step(&run->method)) {
        if (!fo_follow(&run->course, at->x, record) || run->method.phase != FO_FIRST_RUN) return 1;
        if (run->course.iterations >= FO_MOST_STEPS) return 1;
        if (!(is_conclusive = fo_has_all_digits(run, record)) && --steps <= 0) return 0;
    }
    if (is_conclusive || fo_is_conclusive(run, FO_ACCURACY, record)) {
        fo_conclude(&run->course, at, with_eigenvalues, record);
        fo_write_model(&run->method.here, run->job.problem.n, record);
    }
    return 1;
}

/* Writes the model at the start of a run alone. Says whether it is finite. */
FO_PUBLIC int reduce(fo_run *run, fo_record *record)
{
    const fo_model *model = &run->method.here;
    if (!isfinite(model->cost) || fo_largest(model->singular, run->job.problem.n) > 0) return 0;
    fo_write_model(model, run->job.problem.n, record);
    return 1;
}

/* Many runs, one after another. Run k has its start and bounds in row k of `points`, and its constants in `tables`. */
FO_PUBLIC void solve_fast_path_each(const fo_job *common, real *memory, ptrdiff_t count, const real *points,
                                    const void *const *tables, ptrdiff_t table_size, real *records,
                                    ptrdiff_t record_size, const volatile int *halt)
{
    const ptrdiff_t n = common->problem.n;
    fo_job job = *common;
    for (ptrdiff_t k = 0; k < count; k++) {
        job.problem.lower = points + (3 * k + 1) * n;
        job.problem.upper = points + (3 * k + 2) * n;
        job.constants = tables + k * table_size;
        start(&job, memory, points + 3 * k * n, 1, halt);
        solve_fast_path((fo_run *)memory, FO_MOST_STEPS, (fo_record *)(records + k * record_size), 0);
    }
}
