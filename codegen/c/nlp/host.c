/* The interior-point method on the kernels of a back end. fodsl/solvers/nlp/interior.py mirrors the structs. */

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif

typedef void (*kernel_function)(const ptrdiff_t *sizes, const void *const *constants, const double *x, const double *u,
                                const double *v, double *result, double *work, int threads, const volatile int *halt);

typedef struct {
    kernel_function function; /* NULL if it has no entries */
    const ptrdiff_t *sizes;
    const void *const *constants;
    const fo_int *picks; /* the places of its entries in the result; NULL if that is just they */
} host_kernel;

enum { VALUE, VALUE_AND_GRADIENT, ROWS, JACOBIAN, OBJECTIVE_HESSIAN, ROWS_HESSIAN };

/* The method sees the variables divided by their units, the rows times their factors, and the objective weighted. */
typedef struct {
    ptrdiff_t n, m, weight_count, jacobian_count, hessian_count, of_objective;
    const fo_int *jacobian_rows, *jacobian_columns, *hessian_rows, *hessian_columns;
    const double *low, *high, *factors; /* of the rows, then of the variables; those factors are 1/unit */
    const host_kernel *kernels;
    double *work, *spare, *x, *weights, *result, *kernel_work;
    double *y, *multipliers, *kept; /* the point, in and out; what a clear case leaves */
    int (*watch)(const double *y, const double *multipliers, ptrdiff_t iteration);
    const volatile int *halt;
    double weight, accuracy, barrier;
    ptrdiff_t max_iter, is_warm, lacks_bounds; /* the last: only the rows' multipliers are given */
    ptrdiff_t is_convex, may_be_clear, stride, threads;
    ptrdiff_t has_failed; /* set by a kernel that is not compiled */
    ptrdiff_t status, iterations, is_clear, values, derivatives, curvatures;
    clear_figures figures;
} host_job;

static int host_must_end(const host_job *job)
{
    return job->has_failed || (job->halt && *job->halt);
}

static const double *host_call(const host_job *job, int which, double *entries, ptrdiff_t count)
{
    const host_kernel *k = job->kernels + which;
    double *result = k->picks || !entries ? job->result : entries;
    if (!k->function) return result;
    k->function(k->sizes, k->constants, job->x, job->weights, NULL, result, job->kernel_work, (int)job->threads, job->halt);
    for (ptrdiff_t e = 0; e < count && k->picks; e++) entries[e] = result[k->picks[e]];
    return result;
}

static const double *host_go_to(const host_job *job, const double *y)
{
    const double *factors = job->factors + job->m;
    for (ptrdiff_t j = 0; j < job->n; j++) job->x[j] = y[j] / factors[j];
    return factors;
}

static double host_values(void *context, const double *y, double *rows)
{
    host_job *job = context;
    job->values++;
    host_go_to(job, y);
    host_call(job, ROWS, rows, job->m);
    for (ptrdiff_t i = 0; i < job->m; i++) rows[i] *= job->factors[i];
    const double value = *host_call(job, VALUE, NULL, 0);
    return host_must_end(job) ? NAN : job->weight * value;
}

static void host_derivatives(void *context, const double *y, double *gradient, double *jacobian)
{
    host_job *job = context;
    const double *of_x = host_go_to(job, y), *found = host_call(job, VALUE_AND_GRADIENT, NULL, 0);
    job->derivatives++;
    for (ptrdiff_t j = 0; j < job->n; j++) gradient[j] = job->weight * found[j] / of_x[j];
    host_call(job, JACOBIAN, jacobian, job->jacobian_count);
    for (ptrdiff_t e = 0; e < job->jacobian_count; e++)
        jacobian[e] *= job->factors[job->jacobian_rows[e]] / of_x[job->jacobian_columns[e]];
}

static void host_curvature(void *context, const double *y, double weight, const double *multipliers, double *hessian)
{
    host_job *job = context;
    const double *of_x = host_go_to(job, y);
    const fo_int *places = job->kernels[ROWS].picks;
    job->curvatures++;
    fo_clear(job->weights, job->weight_count);
    for (ptrdiff_t i = 0; i < job->m; i++) job->weights[places ? places[i] : i] = multipliers[i] * job->factors[i];
    if (weight != 0) host_call(job, OBJECTIVE_HESSIAN, hessian, job->of_objective);
    for (ptrdiff_t e = 0; e < job->of_objective; e++) hessian[e] = weight != 0 ? hessian[e] * weight * job->weight : 0;
    host_call(job, ROWS_HESSIAN, hessian + job->of_objective, job->hessian_count - job->of_objective);
    for (ptrdiff_t e = 0; e < job->hessian_count; e++) hessian[e] /= of_x[job->hessian_rows[e]] * of_x[job->hessian_columns[e]];
}

static int host_watch(void *context, const fo_progress *at)
{
    const host_job *job = context;
    if (host_must_end(job)) return 1;
    return job->watch && at->iteration % job->stride == 0 && (job->watch(at->x, at->multipliers, at->iteration) || job->has_failed);
}

static fo_nlp host_problem(host_job *job)
{
    const fo_nlp p = {
        .n = job->n, .m = job->m, .context = job,
        .lower = job->low + job->m, .upper = job->high + job->m, .row_lower = job->low, .row_upper = job->high,
        .jacobian = {job->jacobian_count, job->jacobian_rows, job->jacobian_columns},
        .hessian = {job->hessian_count, job->hessian_rows, job->hessian_columns},
        .values = host_values, .derivatives = host_derivatives, .curvature = host_curvature,
        .watch = job->watch || job->halt ? host_watch : NULL, .convex = (int)job->is_convex,
    };
    return p;
}

/* As fo_nlp_setup. */
EXPORT ptrdiff_t set_up(host_job *job, ptrdiff_t capacity)
{
    const fo_nlp p = host_problem(job);
    return fo_nlp_setup(&p, job->work, capacity);
}

/* The products in one factorisation. */
EXPORT double factor_work(host_job *job)
{
    const fo_nlp p = host_problem(job);
    fo_state s;
    double work = 0;
    fo_open(&s, &p, NULL, job->work);
    for (ptrdiff_t j = 0; j < s.size; j++) {
        const double height = s.factor.start[j + 1] - s.factor.start[j];
        work += height * height / 2;
    }
    return work;
}

/* Those of the bounds that the start lies on balance what the rows' leave of the gradient. */
static void host_complete_multipliers(host_job *job)
{
    double *of_bounds = job->multipliers + job->m, *jacobian = job->spare;
    host_derivatives(job, job->y, of_bounds, jacobian);
    for (ptrdiff_t e = 0; e < job->jacobian_count; e++)
        of_bounds[job->jacobian_columns[e]] += jacobian[e] * job->multipliers[job->jacobian_rows[e]];
    for (ptrdiff_t j = 0; j < job->n; j++) {
        const double slope = of_bounds[j], bound = (slope > 0 ? job->low : job->high)[job->m + j];
        of_bounds[j] = job->y[j] == bound && isfinite(slope) ? -slope : 0;
    }
}

EXPORT void solve(host_job *job)
{
    const fo_nlp p = host_problem(job);
    const fo_nlp_options options = {
        .tol = -1, .accuracy = job->accuracy, .barrier = job->barrier, .max_iter = (long)job->max_iter, .warm = (int)job->is_warm,
    };
    fo_nlp_info info;
    job->values = job->derivatives = job->curvatures = 0;
    if (job->lacks_bounds) host_complete_multipliers(job);
    job->status = fo_nlp_solve(&p, &options, job->y, job->multipliers, &info, job->work);
    job->iterations = info.iterations;
    host_job check = *job; /* whose evaluations are not counted */
    const fo_nlp again = host_problem(&check);
    job->is_clear = job->may_be_clear && (job->status == FO_NLP_CONVERGED || job->status == FO_NLP_STALLED) && !info.restoring &&
                    clear_case(&again, job->of_objective, job->y, job->multipliers, job->work, job->kept, job->spare, &job->figures);
}
