/* Three exports in one program: bad input, several sizes, and two threads at once. The data are synthetic. */

#include <assert.h>
#include <math.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "chain.h"
#include "decay.h"
#include "graph.h"

static double static_work[DECAY_SOLVE_WORK(1000)];

static void *fit_at_several_sizes(void *rate)
{
    const double k = *(const double *)rate;
    for (ptrdiff_t m = 4; m < 1000; m = 3 * m + 1) {
        double *t = (double *)malloc(m * sizeof *t), *y = (double *)malloc(m * sizeof *y), x[3];
        const decay_data d = {m, t, y};
        double *work = (double *)malloc(decay_work_size(&d, DECAY_SOLVE) * sizeof *work);
        decay_info info;
        assert(decay_work_size(&d, DECAY_SOLVE) == DECAY_SOLVE_WORK(m));
        for (ptrdiff_t i = 0; i < m; i++) y[i] = 2 * exp(-k * (t[i] = 5.0 * i / m)) + 1;
        assert(decay_start(&d, x, work) == DECAY_OK && decay_solve(&d, NULL, x, &info, work) == DECAY_OK);
        assert(info.verdict == DECAY_STRICT_LOCAL_MINIMUM && fabs(x[1] - k) < 1e-9);
        free(t), free(y), free(work);
    }
    return NULL;
}

static void refuse_bad_numbers(void)
{
    double t[] = {0, 1, 2}, y[] = {3, NAN, 1}, x[] = {1, 1, 1}, value, *work = static_work;
    decay_data d = {3, t, y};
    decay_info info;
    assert(decay_start(&d, x, work) == DECAY_NON_FINITE && decay_eval(&d, x, &value, NULL, work) == DECAY_NON_FINITE);
    assert(decay_solve(&d, NULL, x, &info, work) == DECAY_NON_FINITE && !info.success);
    y[1] = 2;
    assert(decay_eval(&d, x, NULL, NULL, work) == DECAY_OK && decay_eval(&d, x, &value, NULL, NULL) == DECAY_NULL_POINTER);
    assert(decay_eval(NULL, x, &value, NULL, work) == DECAY_NULL_POINTER && decay_size(NULL) == 0);
    x[0] = INFINITY;
    assert(decay_solve(&d, NULL, x, NULL, work) == DECAY_NON_FINITE);
    d.y = NULL;
    assert(decay_size(&d) == 3 && decay_start(&d, x, work) == DECAY_NULL_POINTER);
    const ptrdiff_t sizes[] = {0, -1, PTRDIFF_MIN, PTRDIFF_MAX};
    for (int k = 0; k < 4; k++) {
        d.m = sizes[k];
        assert(decay_work_size(&d, DECAY_SOLVE) == 0 && decay_start(&d, x, work) == DECAY_BAD_SIZE);
    }
}

static void refuse_bad_indices(void)
{
    const double wrong[] = {3, -1, 0.5, NAN, INFINITY, 1e300}, entries[] = {1, 2};
    double src[] = {0, 2}, x[3], value, work[GRAPH_EVAL_WORK(2, 3)];
    int64_t indptr[] = {0, 2, 2};
    int32_t indices[] = {0, 2};
    const graph_data d = {2, 3, src, indptr, indices, entries};
    assert(graph_start(&d, x, work) == GRAPH_OK && graph_eval(&d, x, &value, NULL, work) == GRAPH_OK && value == 11);
    for (int k = 0; k < 6; k++) {
        src[1] = wrong[k];
        assert(graph_start(&d, x, work) == GRAPH_BAD_INDEX && graph_eval(&d, x, &value, NULL, work) == GRAPH_BAD_INDEX);
    }
    src[1] = 2;
    for (indices[1] = 0; indices[1] <= 3; indices[1] += 3) assert(graph_start(&d, x, work) == GRAPH_BAD_INDEX);
    indices[1] = 2;
    indptr[1] = 3;
    assert(graph_start(&d, x, work) == GRAPH_BAD_INDEX);
}

static void solve_in_portions(void)
{
    static double x[60], work[CHAIN_SOLVE_WORK(60)];
    chain_data d;
    chain_options options;
    chain_info info;
    chain_defaults(&d);
    assert(chain_size(&d) == 10 && d.double_ == 2);
    d.n = 60;
    memset(&options, 0, sizeof options);
    options.max_iter = 2;
    assert(chain_start(&d, x, work) == CHAIN_OK && chain_solve(&d, &options, x, &info, work) == CHAIN_MAX_ITER);
    assert(info.iterations == 2 && chain_solve(&d, NULL, x, &info, work) == CHAIN_OK && fabs(x[59] - 2) < 1e-6);
    d.n = 2;
    assert(chain_start(&d, x, work) == CHAIN_BAD_INDEX);
}

int main(void)
{
    double rates[] = {0.5, 1.5};
    pthread_t threads[2];
    for (int k = 0; k < 2; k++) assert(!pthread_create(&threads[k], NULL, fit_at_several_sizes, &rates[k]));
    for (int k = 0; k < 2; k++) assert(!pthread_join(threads[k], NULL));
    refuse_bad_numbers();
    refuse_bad_indices();
    solve_in_portions();
    return 0;
}
