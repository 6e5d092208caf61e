/* The trust region or lbfgs on a small smooth objective, one step a call or to its end. A run lives at the start of its
   memory, with its iterate first. */

#define FO_SOFTEST 1e7 /* 1/SOFT of curvature.py: beyond it the driver confirms a minimum in many digits */

typedef struct {
    fo_kernel_function function;
    const ptrdiff_t *sizes;
    const void *const *constants;
} fo_kernel;

typedef struct {
    fo_problem problem;
    fo_kernel gradient; /* gives the value after it */
    fo_kernel second;   /* gives the Hessian, or its product with a vector */
    ptrdiff_t gives_products, kernel_work;
    ptrdiff_t budget; /* of iterations */
    real accuracy;    /* at which the run may stop */
} fo_job;

typedef struct {
    fo_method method;
    fo_job job;
    fo_course course;
    real *result, *work;
} fo_run;

static void fo_call(const fo_run *run, const fo_kernel *kernel, const real *x, const real *v, real *result)
{
    kernel->function(kernel->sizes, kernel->constants, x, v, NULL, result, run->work, 1, run->job.problem.halt);
}

/* The derivatives by a fixed variable need not exist, and count as 0. */
static real fo_call_gradient(void *context, const real *x, real *gradient)
{
    const fo_run *run = context;
    const fo_problem *p = &run->job.problem;
    fo_call(run, &run->job.gradient, x, NULL, run->result);
    for (ptrdiff_t i = 0; i < p->n; i++) gradient[i] = p->lower[i] < p->upper[i] ? run->result[i] : 0;
    return run->result[p->n];
}

static void fo_call_hessian(void *context, const real *x, real *H)
{
    const fo_run *run = context;
    const fo_problem *p = &run->job.problem;
    const ptrdiff_t n = p->n;
    if (!run->job.gives_products) fo_call(run, &run->job.second, x, NULL, H);
    for (ptrdiff_t j = 0; j < n && run->job.gives_products; j++) {
        for (ptrdiff_t i = 0; i < n; i++) run->result[i] = i == j;
        fo_call(run, &run->job.second, x, run->result, H + j * n);
    }
    for (ptrdiff_t j = 0; j < n; j++)
        for (ptrdiff_t i = 0; i < n && p->lower[j] == p->upper[j]; i++) H[j * n + i] = H[i * n + j] = 0;
}

FO_PUBLIC ptrdiff_t memory_size(const fo_job *job, int threads)
{
    const ptrdiff_t n = job->problem.n;
    (void)threads;
    return FO_ROOM_FOR(fo_run) + FO_LINES(n + 1) + FO_LINES(job->kernel_work) + FO_COURSE_WORK(n) + FO_METHOD_WORK(n);
}

FO_PUBLIC void start(const fo_job *job, real *memory, const real *x, int threads, const volatile int *halt)
{
    fo_run *run = (fo_run *)fo_take(&memory, FO_ROOM_FOR(fo_run));
    fo_problem *p = &run->job.problem;
    (void)threads;
    run->job = *job;
    p->context = run;
    p->value_and_gradient = fo_call_gradient;
    p->hessian = fo_call_hessian;
    p->halt = halt;
    run->result = fo_take(&memory, FO_LINES(p->n + 1));
    run->work = fo_take(&memory, FO_LINES(job->kernel_work));
    fo_begin_course(&run->course, p, x, fo_take(&memory, FO_COURSE_WORK(p->n)), NULL);
    fo_start(&run->method, p, NULL, x, memory);
}

FO_PUBLIC int step(fo_run *run)
{
    return fo_step(&run->method);
}

/* Whether the point reached, or its limit, is a clear strict minimum. If so, the record has the Newton step after x. */
static int fo_concludes(fo_run *run, real accuracy, fo_record *record, int with_eigenvalues)
{
    const ptrdiff_t n = run->job.problem.n;
    const fo_check *c = &run->course.check;
    fo_iterate at = run->method.at;
    /* The method's own gradient has 0 for an infinite slope. */
    at.gradient = (real *)(record + 1) + n;
    fo_call_gradient(run, at.x, (real *)(record + 1) + n);
    if (!fo_is_stationary_or_snaps(&run->course, &at, accuracy, FO_SOFTEST, record) || !fo_is_sure(c, 1)) return 0;
    fo_conclude(&run->course, &at, with_eigenvalues, record);
    fo_copy((real *)(record + 1) + n, c->step, n);
    return 1;
}

static real fo_present_slope(const fo_run *run)
{
    return fo_stationarity(&run->job.problem, run->method.at.x, run->method.at.gradient, run->result);
}

/* Takes up to so many steps. Says whether it has finished, and has written the record. */
FO_PUBLIC int solve_fast_path(fo_run *run, ptrdiff_t steps, fo_record *record, int with_eigenvalues)
{
    fo_course *course = &run->course;
    const fo_iterate *at = &run->method.at;
    record->is_conclusive = 0;
    if (course->iterations == 0) {
        course->gates.largest_slope = fo_present_slope(run);
        if (!isfinite(at->objective) || !fo_is_ordinary(course->gates.largest_slope)) return 1;
    }
    while (fo_step(&run->method)) {
        const real slope = fo_present_slope(run);
        if (!fo_follow(course, at->x, record)) return 1;
        if (fo_test_is_due(&course->gates, course->iterations, slope, course->move)) {
            if (fo_concludes(run, run->job.accuracy, record, with_eigenvalues) || record->excess <= 1) return 1;
            fo_postpone(&course->gates, course->iterations, slope, course->move, record->excess);
        }
        if (course->iterations >= run->job.budget) return 1;
        if (--steps <= 0) return 0;
    }
    fo_concludes(run, FO_ACCURACY, record, with_eigenvalues);
    return 1;
}
