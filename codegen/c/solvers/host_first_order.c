/* lbfgs or nesterov, one step a call. A run lives at the start of its memory, with its iterate first. */

typedef struct {
    fo_problem problem;
    fo_options options;
    fo_kernel_function function; /* gives the gradient, then the value */
    const ptrdiff_t *sizes;
    const void *const *constants;
    ptrdiff_t kernel_work;
} fo_job;

typedef struct {
    fo_method method;
    fo_job job;
    real *result, *work;
    int threads;
} fo_run;

static real fo_call(void *context, const real *x, real *gradient)
{
    const fo_run *run = context;
    const fo_job *job = &run->job;
    job->function(job->sizes, job->constants, x, NULL, NULL, run->result, run->work, run->threads, job->problem.halt);
    fo_copy(gradient, run->result, run->job.problem.n);
    return run->result[run->job.problem.n];
}

FO_PUBLIC ptrdiff_t memory_size(const fo_job *job, int threads)
{
    const ptrdiff_t n = job->problem.n;
    (void)threads;
    return FO_ROOM_FOR(fo_run) + FO_LINES(n + 1) + FO_LINES(job->kernel_work) + FO_METHOD_WORK(n);
}

FO_PUBLIC void start(const fo_job *job, real *memory, const real *x, int threads, const volatile int *halt)
{
    fo_run *run = (fo_run *)fo_take(&memory, FO_ROOM_FOR(fo_run));
    run->job = *job;
    run->job.problem.context = run;
    run->job.problem.value_and_gradient = fo_call;
    run->job.problem.halt = halt;
    run->threads = threads;
    run->result = fo_take(&memory, FO_LINES(job->problem.n + 1));
    run->work = fo_take(&memory, FO_LINES(job->kernel_work));
    fo_start(&run->method, &run->job.problem, &job->options, x, memory);
}

FO_PUBLIC int step(fo_run *run)
{
    return fo_step(&run->method);
}
