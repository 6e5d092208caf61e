/* Orders, factorises and solves random KKT matrices, and a grid of the side that is given. It prints what is wrong. */

#include <stdio.h>
#include <stdlib.h>

static uint32_t seed = 1;

static fo_int below(ptrdiff_t end)
{
    seed = seed * 1664525u + 1013904223u;
    return (fo_int)((seed >> 8) % (uint32_t)end);
}

/* The first m variables each have a row of their own, so that the rows are independent. With them alone free of
   curvature, and the others' Hessian diagonally dominant, there are m negative eigenvalues. */
static void check(ptrdiff_t n, ptrdiff_t m, ptrdiff_t edges, ptrdiff_t side)
{
    const ptrdiff_t count = n + edges, jacobian_count = n > m ? 4 * m : m, size = n + m;
    fo_int *at = malloc((size_t)(2 * (count + jacobian_count) + 1) * sizeof *at);
    fo_int *rows = at, *columns = rows + count, *J_rows = columns + count, *J_columns = J_rows + jacobian_count;
    real *limits = calloc((size_t)(2 * n + m), sizeof *limits), *work = NULL;
    ptrdiff_t capacity = 0, needed, e = 0;
    fo_nlp p = {0};
    fo_nlp_info info = {0};
    fo_state s;
    for (ptrdiff_t j = 0; j < n; j++) limits[j] = -(limits[n + j] = INFINITY);
    for (ptrdiff_t j = m; j < n; j++, e++) rows[e] = columns[e] = (fo_int)j;
    for (ptrdiff_t k = 0; k < edges && n > m; k++) {
        rows[e] = side ? (fo_int)(k / 2) : (fo_int)m + (k % 4 ? below(n - m) : 0);
        columns[e] = side ? rows[e] + (fo_int)(k % 2 ? 1 : side) : (fo_int)m + below(n - m);
        e += rows[e] != columns[e] && columns[e] < n;
    }
    for (ptrdiff_t k = 0; k < jacobian_count; k++) {
        J_rows[k] = (fo_int)(k % m);
        J_columns[k] = k < m ? (fo_int)k : (fo_int)m + below(n - m);
    }
    p.n = n;
    p.m = m;
    p.lower = limits;
    p.upper = limits + n;
    p.row_lower = p.row_upper = limits + 2 * n;
    p.hessian = (fo_pattern){e, rows, columns};
    p.jacobian = (fo_pattern){jacobian_count, J_rows, J_columns};
    while ((needed = fo_nlp_setup(&p, work, capacity)) > capacity) {
        free(work);
        work = malloc((size_t)(capacity = needed) * sizeof *work);
    }
    fo_open(&s, &p, &info, work);
    for (ptrdiff_t k = 0; k < e; k++) s.hessian[k] = rows[k] == columns[k] ? (real)edges + 1 : fo_jumbled(k);
    for (ptrdiff_t k = 0; k < jacobian_count; k++) s.jacobian[k] = fo_jumbled(k);
    for (ptrdiff_t i = 0; i < size; i++) s.right[i] = fo_jumbled(i);
    fo_clear(s.diagonal, size);
    const fo_inertia inertia = fo_factorize(&s);
    if (inertia.negative != m || inertia.flat || inertia.dependent || !(fo_kkt_solve(&s) < 1e-9))
        printf("n = %ld, m = %ld, %ld edges\n", (long)n, (long)m, (long)edges);
    /* Nested dissection needs 31/4 n log2(side) entries. */
    if (side && s.factor.start[size] > 31.0 / 4 * (double)n * log2((double)side)) printf("too much fill\n");
    free(at);
    free(limits);
    free(work);
}

int main(int count, char **arguments)
{
    const ptrdiff_t side = count > 1 ? atol(arguments[1]) : 0;
    for (int k = 0; k < 300; k++) {
        const ptrdiff_t n = 1 + below(k % 20 ? 60 : 700);
        check(n, k % 3 ? below(n + 1) : 0, below(6 * n), 0);
    }
    if (side) check(side * side, 0, 2 * side * side, side);
    return 0;
}
