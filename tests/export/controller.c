/* Misuses a controller. Each fault must give its status, and the next call what it would have given without it. */

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cart.h"
#include "ring.h"

#define CHECK(condition) ((condition) ? 0 : printf("line %d: %s\n", __LINE__, #condition))

enum { N = 10, SIZE = 2 * (N + 1) + N };
static double work[CART_DEFAULT_WORK], state[2] = {1, 0}, start[SIZE], expected[SIZE];
static cart_data d;
static cart_options warm;
static long expected_iterations;

static cart_status solve(double *x, cart_info *info)
{
    memcpy(x, start, sizeof start);
    return cart_solve(&d, &warm, x, info, work);
}

/* Runs `fault` between two ticks, from the same multipliers each time. */
static void survives(void (*fault)(void))
{
    static double before[CART_DEFAULT_WORK];
    const cart_data sound = d;
    double x[SIZE];
    cart_info info;
    memcpy(before, work, sizeof work);
    fault();
    d = sound;
    state[0] = 1;
    state[1] = 0;
    CHECK(solve(x, &info) == CART_OK && info.iterations == expected_iterations && !memcmp(x, expected, sizeof x));
    memcpy(work, before, sizeof work);
}

static void infeasible_tick(void)
{
    double x[SIZE];
    cart_info info;
    state[1] = 9;
    CHECK(solve(x, &info) == CART_INFEASIBLE && !info.success && info.violation > 0.1 && info.iterations < 100);
    for (int i = 2 * (N + 1); i < SIZE; i++) CHECK(fabs(x[i]) <= 1);
}

static void nan_in_params(void)
{
    double x[SIZE];
    d.h = NAN;
    CHECK(solve(x, NULL) == CART_NON_FINITE && !memcmp(x, start, sizeof x));
    d.h = 0.3;
    state[0] = NAN;
    CHECK(solve(x, NULL) == CART_NON_FINITE && !memcmp(x, start, sizeof x));
}

static void other_sizes(void)
{
    double x[2 * SIZE] = {0};
    d.N = N + 5;
    CHECK(cart_solve(&d, NULL, x, NULL, work) == CART_NO_SETUP && !cart_multipliers(&d, work));
    d.N = N - 1;
    CHECK(cart_solve(&d, NULL, x, NULL, work) == CART_NO_SETUP);
    d.N = -4;
    CHECK(cart_solve(&d, NULL, x, NULL, work) == CART_BAD_SIZE);
}

static void other_functions(void)
{
    static double x[SIZE], rows[2 * N], H[SIZE * SIZE];
    CHECK(cart_constraint_count(&d) == 2 * N && !cart_start(&d, x, work));
    CHECK(!cart_constraints(&d, expected, rows, work));
    for (int i = 0; i < 2 * N; i++) CHECK(fabs(rows[i]) < 1e-9);
    CHECK(!cart_constraint_bounds(&d, rows, NULL, work) && rows[3] == 0 && !cart_hessian(&d, x, H, work));
    CHECK(cart_solve(&d, NULL, NULL, NULL, work) == CART_NULL_POINTER);
}

static void short_work(void)
{
    double x[SIZE] = {0};
    size_t needed = 0;
    for (size_t capacity = 1; capacity < CART_DEFAULT_WORK; capacity += capacity + 40 < CART_DEFAULT_WORK ? 37 : 1) {
        double *little = malloc(capacity * sizeof *little);
        CHECK(cart_setup(&d, little, capacity, &needed) == CART_SHORT_WORK);
        CHECK(capacity < needed && needed <= CART_DEFAULT_WORK);
        CHECK(cart_solve(&d, NULL, x, NULL, little) == CART_NO_SETUP);
        free(little);
    }
    CHECK(cart_setup(&d, NULL, 0, &needed) == CART_SHORT_WORK);
    CHECK(cart_solve(&d, NULL, x, NULL, NULL) == CART_NULL_POINTER);
}

static void a_solve_may_be_spread_over_calls(void)
{
    cart_options brief = {0, 2, 1};
    double x[SIZE];
    int calls = 0;
    cart_status status;
    cart_info info;
    CHECK(!cart_setup(&d, work, CART_DEFAULT_WORK, NULL) && !cart_start(&d, x, work));
    while ((status = cart_solve(&d, &brief, x, &info, work)) == CART_MAX_ITER && ++calls < 30)
        CHECK(info.iterations == 2);
    CHECK(status == CART_OK && calls > 1 && fabs(x[SIZE - N] - expected[SIZE - N]) < 1e-7);
}

static void changed_indices_need_a_setup(void)
{
    static float memory[5000];
    float partner[] = {1, 2, 0}, x[] = {1, 1, 1};
    ring_data ring;
    ring_defaults(&ring);
    ring.n = 3;
    ring.partner = partner;
    CHECK(ring_solve(&ring, NULL, x, NULL, memory + 1) == RING_NO_SETUP);
    CHECK(!ring_setup(&ring, memory + 1, 4999, NULL) && !ring_solve(&ring, NULL, x, NULL, memory + 1));
    CHECK(fabs((double)x[0] - 2) < 1e-4 && fabs((double)ring_multipliers(&ring, memory + 1)[0] + 1) < 1e-3);
    partner[0] = 2;
    CHECK(ring_solve(&ring, NULL, x, NULL, memory + 1) == RING_NO_SETUP);
    partner[0] = 3;
    CHECK(ring_solve(&ring, NULL, x, NULL, memory + 1) == RING_BAD_INDEX);
    partner[0] = 1;
    CHECK(!ring_solve(&ring, NULL, x, NULL, memory + 1));
}

int main(void)
{
    static double before[CART_DEFAULT_WORK];
    void (*const faults[])(void) = {infeasible_tick, nan_in_params, other_sizes, other_functions, short_work};
    cart_info info;
    cart_defaults(&d);
    d.x0 = state;
    warm.warm_start = 1;
    CHECK(solve(expected, NULL) == CART_NO_SETUP);
    CHECK(!cart_setup(&d, work, CART_DEFAULT_WORK, NULL) && !cart_start(&d, start, work) && !solve(expected, &info));
    const long cold = info.iterations;
    memcpy(start, expected, sizeof start);
    memcpy(before, work, sizeof work);
    CHECK(!solve(expected, &info) && info.verdict == CART_STRICT_LOCAL_MINIMUM && 2 * info.iterations < cold);
    expected_iterations = info.iterations;
    memcpy(work, before, sizeof work);
    for (size_t k = 0; k < sizeof faults / sizeof *faults; k++) survives(faults[k]);
    a_solve_may_be_spread_over_calls();
    changed_indices_need_a_setup();
    return 0;
}
