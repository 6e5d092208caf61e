/* Supernodal Cholesky factorisation, left-looking. fodsl/solvers/linalg/supernodes.py finds the layout.

   A supernode is a run of columns that share their rows. Its panel is a dense matrix in column-major order, whose
   first rows are its own columns. What lies above the diagonal there is never read. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif

#define BLAS_WORK 4000 /* products, from which on a call of BLAS pays */
#define NARROW 8       /* columns, up to which it never does */
#define LANES 4

typedef struct {
    int64_t count, size;
    const int64_t *first;     /* each supernode's first column */
    const int64_t *row_start; /* where its rows start in `rows` */
    const int64_t *start;     /* where its panel starts */
    const int64_t *rows;      /* rising within a supernode */
    const int64_t *owner;     /* each column's supernode */
    const int64_t *place;     /* the column of each of the caller's */
} Layout;

/* Fortran's, which take every argument by its address. */
typedef struct {
    void (*gemm)(const char *, const char *, int *, int *, int *, double *, const double *, int *, const double *,
                 int *, double *, double *, int *);
    void (*syrk)(const char *, const char *, int *, int *, double *, const double *, int *, double *, double *, int *);
    void (*trsm)(const char *, const char *, const char *, const char *, int *, int *, double *, const double *, int *,
                 double *, int *);
    void (*symm)(const char *, const char *, int *, int *, double *, const double *, int *, const double *, int *,
                 double *, double *, int *);
    void (*potrf)(const char *, int *, double *, int *, int *);
    void (*potri)(const char *, int *, double *, int *, int *);
} Blas;

typedef struct {
    int64_t first;
    int width, height;
    const int64_t *rows;
    double *values;
} Panel;

static inline Panel panel(const Layout *layout, double *values, int64_t s)
{
    const int64_t first = layout->first[s], row_start = layout->row_start[s];
    return (Panel){first, (int)(layout->first[s + 1] - first), (int)(layout->row_start[s + 1] - row_start),
                   layout->rows + row_start, values + layout->start[s]};
}

/* Where a row is in a panel that has it, at `low` or later. */
static inline int find_row(Panel p, int low, int64_t row)
{
    if (row < p.first + p.width) return (int)(row - p.first);
    if (p.rows[low] == row) return low;
    int high = p.height - 1;
    while (low < high) {
        const int middle = low + (high - low) / 2;
        if (p.rows[middle] < row) low = middle + 1;
        else high = middle;
    }
    return low;
}

/* Puts a symmetric matrix in compressed rows into panels that are 0. */
EXPORT void load(const Layout *layout, const int32_t *indptr, const int32_t *indices, const double *data, double *values)
{
    for (int64_t i = 0; i < layout->size; i++) {
        const int64_t column = layout->place[i];
        const Panel p = panel(layout, values, layout->owner[column]);
        for (int32_t k = indptr[i]; k < indptr[i + 1]; k++) {
            const int64_t row = layout->place[indices[k]];
            if (row >= column) p.values[(column - p.first) * p.height + find_row(p, 0, row)] += data[k];
        }
    }
}

static int compare(const void *a, const void *b)
{
    return (*(const int64_t *)a > *(const int64_t *)b) - (*(const int64_t *)a < *(const int64_t *)b);
}

static void sort(int64_t *keys, int count)
{
    if (count > 64) {
        qsort(keys, count, sizeof *keys, compare);
        return;
    }
    for (int i = 1; i < count; i++) {
        const int64_t key = keys[i];
        int j = i;
        for (; j && keys[j - 1] > key; j--) keys[j] = keys[j - 1];
        keys[j] = key;
    }
}

#define TOGETHER 8 /* rows with the same columns, such as those of one measurement, are added at once */

/* Adds S Aᵀ W A S to panels, for the diagonal matrices `scale` and `weights`. The second may be NULL. No row of A has
   a column twice. For the longest row, `keys` has room for 2 numbers an entry, and `work` for TOGETHER + 1. */
EXPORT void add_gram(const Layout *layout, int64_t height, const int32_t *indptr, const int32_t *indices,
                     const double *data, const double *scale, const double *weights, double *values, int64_t *keys,
                     double *work)
{
    for (int64_t i = 0, together; i < height; i += together) {
        const int count = indptr[i + 1] - indptr[i];
        const int32_t *columns = indices + indptr[i];
        for (together = 1; together < TOGETHER && i + together < height; together++) {
            const int32_t *next = indptr + i + together;
            if (next[1] - next[0] != count || memcmp(indices + *next, columns, count * sizeof *columns)) break;
        }
        for (int k = 0; k < count; k++) keys[k] = layout->place[columns[k]] << 32 | k;
        sort(keys, count);
        double *restrict sums = work, *restrict block = work + count;
        int64_t *restrict at = keys + count;
        for (int k = 0; k < count; k++) {
            const int32_t own = (int32_t)(keys[k] & INT32_MAX);
            for (int r = 0; r < together; r++) block[r * count + k] = data[indptr[i + r] + own] * scale[columns[own]];
            keys[k] >>= 32;
        }
        for (int j = 0; j < count;) {
            const Panel p = panel(layout, values, layout->owner[keys[j]]);
            for (int k = j, low = 0; k < count; k++) low = (int)(at[k] = find_row(p, low, keys[k])) + 1;
            for (; j < count && keys[j] < p.first + p.width; j++) {
                double *restrict column = p.values + (keys[j] - p.first) * p.height;
                for (int k = j; k < count; k++) sums[k] = 0;
                for (int r = 0; r < together; r++) {
                    const double *row = block + r * count, factor = weights ? weights[i + r] * row[j] : row[j];
                    for (int k = j; k < count; k++) sums[k] += factor * row[k];
                }
                for (int k = j; k < count; k++) column[at[k]] += sums[k];
            }
        }
    }
}

/* The same as `update` for a few columns, such as the coordinates of a point: one pass, with no buffer. */
static inline void update_narrow(Panel into, const double *L, ptrdiff_t pitch, int down, int across,
                                 const int64_t *restrict at, const int width)
{
    for (int j = 0; j < across; j++) {
        double *restrict column = into.values + at[j] * into.height, factors[NARROW];
        for (int k = 0; k < width; k++) factors[k] = L[k * pitch + j];
        int i = j;
        for (; i + LANES <= down; i += LANES) {
            double sums[LANES] = {0};
            for (int k = 0; k < width; k++)
#pragma omp simd
                for (int l = 0; l < LANES; l++) sums[l] += factors[k] * L[k * pitch + i + l];
            if (at[i + LANES - 1] - at[i] == LANES - 1) {
                double *restrict run = column + at[i];
#pragma omp simd
                for (int l = 0; l < LANES; l++) run[l] -= sums[l];
            } else
                for (int l = 0; l < LANES; l++) column[at[i + l]] -= sums[l];
        }
        for (; i < down; i++) {
            double sum = 0;
            for (int k = 0; k < width; k++) sum += factors[k] * L[k * pitch + i];
            column[at[i]] -= sum;
        }
    }
}

/* Subtracts from a panel the product of the rows of `from` from `top` on, and the first `across` of those. */
static void update(const Blas *blas, Panel into, Panel from, int top, int across, const int64_t *where,
                   int64_t *restrict at, double *restrict work)
{
    int down = from.height - top, rest = down - across;
    const double *L = from.values + top;
    const int is_large = (double)down * across * from.width > BLAS_WORK;
    for (int i = 0; i < down; i++) at[i] = where[from.rows[top + i]];
    switch (from.width) { /* each width gets code of its own */
    case 1: update_narrow(into, L, from.height, down, across, at, 1); return;
    case 2: update_narrow(into, L, from.height, down, across, at, 2); return;
    case 3: update_narrow(into, L, from.height, down, across, at, 3); return;
    }
    if (from.width <= NARROW) {
        update_narrow(into, L, from.height, down, across, at, from.width);
        return;
    }
    if (is_large) {
        double one = 1, zero = 0;
        blas->syrk("L", "N", &across, &from.width, &one, L, &from.height, &zero, work, &down);
        if (rest)
            blas->gemm("N", "T", &rest, &across, &from.width, &one, L + across, &from.height, L, &from.height, &zero,
                       work + across, &down);
    }
    for (int j = 0; j < across; j++) {
        double *restrict column = into.values + at[j] * into.height;
        double *restrict sums = is_large ? work + (ptrdiff_t)j * down : work;
        if (!is_large) {
            for (int i = j; i < down; i++) sums[i] = L[j] * L[i];
            for (int k = 1; k < from.width; k++) {
                const double *restrict own = L + (ptrdiff_t)k * from.height;
                for (int i = j; i < down; i++) sums[i] += own[j] * own[i];
            }
        }
        for (int i = j; i < down; i++) column[at[i]] -= sums[i];
    }
}

static int factor_panel(const Blas *blas, Panel p)
{
    if ((double)p.height * p.width * p.width > BLAS_WORK) {
        int failure, below = p.height - p.width;
        double one = 1;
        blas->potrf("L", &p.width, p.values, &p.height, &failure);
        for (int j = 0; j < p.width; j++) failure |= !(p.values[(ptrdiff_t)j * p.height + j] > 0); /* NaN too */
        if (below && !failure)
            blas->trsm("R", "L", "T", "N", &below, &p.width, &one, p.values, &p.height, p.values + p.width, &p.height);
        return !failure;
    }
    for (int j = 0; j < p.width; j++) {
        double *restrict column = p.values + j * p.height;
        for (int k = 0; k < j; k++) {
            const double *restrict earlier = p.values + k * p.height;
            for (int i = j; i < p.height; i++) column[i] -= earlier[j] * earlier[i];
        }
        if (!(column[j] > 0)) return 0;
        const double inverse = 1 / (column[j] = sqrt(column[j]));
        for (int i = j + 1; i < p.height; i++) column[i] *= inverse;
    }
    return 1;
}

/* Turns the panels of a matrix into those of its factor. It gives 0 if that is not positive definite. `lists` has
   room for 3 numbers a supernode and 2 a column, and `work` for the largest panel. */
EXPORT int factor(const Layout *layout, const Blas *blas, double *values, int64_t *lists, double *work)
{
    /* Each finished supernode waits in the list of the next that it updates, with the first row that it has left. */
    int64_t *head = lists, *next = head + layout->count, *top = next + layout->count;
    int64_t *where = top + layout->count, *at = where + layout->size;
    for (int64_t s = 0; s < layout->count; s++) head[s] = -1;
    for (int64_t s = 0; s < layout->count; s++) {
        const Panel p = panel(layout, values, s);
        for (int i = 0; i < p.height; i++) where[p.rows[i]] = i;
        for (int64_t d = head[s], after;; d = after) {
            const int64_t done = d < 0 ? s : d;
            const Panel from = panel(layout, values, done);
            int beyond = d < 0 ? p.width : (int)top[d];
            if (d >= 0) {
                while (beyond < from.height && from.rows[beyond] < p.first + p.width) beyond++;
                update(blas, p, from, (int)top[d], beyond - (int)top[d], where, at, work);
                after = next[d];
            } else if (!factor_panel(blas, p))
                return 0;
            if (beyond < from.height) {
                const int64_t later = layout->owner[from.rows[beyond]];
                top[done] = beyond, next[done] = head[later], head[later] = done;
            }
            if (d < 0) break;
        }
    }
    return 1;
}

/* Solves L Lᵀ x = b in place, for some vectors that lie end to end. `y` has room for two. */
EXPORT void solve(const Layout *layout, double *values, int64_t vectors, double *b, double *restrict y)
{
    double *restrict own = y + layout->size;
    for (; vectors--; b += layout->size) {
        for (int64_t i = 0; i < layout->size; i++) y[layout->place[i]] = b[i];
        for (int64_t s = 0; s < layout->count; s++) {
            const Panel p = panel(layout, values, s);
            for (int i = 0; i < p.height; i++) own[i] = y[p.rows[i]];
            for (int j = 0; j < p.width; j++) {
                const double *restrict column = p.values + (ptrdiff_t)j * p.height, found = own[j] /= column[j];
                for (int i = j + 1; i < p.height; i++) own[i] -= found * column[i];
            }
            for (int i = 0; i < p.height; i++) y[p.rows[i]] = own[i];
        }
        for (int64_t s = layout->count; s--;) {
            const Panel p = panel(layout, values, s);
            for (int i = 0; i < p.height; i++) own[i] = y[p.rows[i]];
            for (int j = p.width; j--;) {
                const double *restrict column = p.values + (ptrdiff_t)j * p.height;
                double sum = 0;
#pragma omp simd reduction(+ : sum)
                for (int i = j + 1; i < p.height; i++) sum += column[i] * own[i];
                y[p.first + j] = own[j] = (own[j] - sum) / column[j];
            }
        }
        for (int64_t i = 0; i < layout->size; i++) b[i] = y[layout->place[i]];
    }
}

/* Turns the panels of a factor into the same entries of the matrix's inverse (Takahashi's equations). For the most
   rows r that a panel has below its own, `work` has room for r² numbers and the largest panel, and `at` for r. */
EXPORT void invert(const Layout *layout, const Blas *blas, double *values, int64_t *at, double *work)
{
    double one = 1, minus_one = -1, zero = 0;
    for (int64_t s = layout->count; s--;) {
        Panel p = panel(layout, values, s);
        int below = p.height - p.width, failure;
        const int64_t *rows = p.rows + p.width;
        double *known = work, *U = work + (ptrdiff_t)below * below, *lower = p.values + p.width;
        for (int j = 0; j < below;) {
            const Panel later = panel(layout, values, layout->owner[rows[j]]);
            for (int i = j, low = 0; i < below; i++) low = (int)(at[i] = find_row(later, low, rows[i])) + 1;
            for (; j < below && rows[j] < later.first + later.width; j++)
                for (int i = j; i < below; i++)
                    known[(ptrdiff_t)j * below + i] = later.values[at[j] * later.height + at[i]];
        }
        for (ptrdiff_t j = 0; j < p.width; j++) memcpy(U + j * below, lower + j * p.height, below * sizeof *U);
        if (below) blas->trsm("R", "L", "N", "N", &below, &p.width, &one, p.values, &p.height, U, &below);
        blas->potri("L", &p.width, p.values, &p.height, &failure);
        if (!below) continue;
        blas->symm("L", "L", &below, &p.width, &minus_one, known, &below, U, &below, &zero, lower, &p.height);
        blas->gemm("T", "N", &p.width, &p.width, &below, &minus_one, U, &below, lower, &p.height, &one, p.values,
                   &p.height);
    }
}
