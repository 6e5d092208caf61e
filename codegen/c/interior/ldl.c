/* A sparse LDL' factorisation in a fixed order. A column gathers the updates of earlier ones, several at a time where
   those have the same rows (a supernode). */

#define FO_FROZEN FO_PRECISION(1e150, 1e30)  /* a diagonal entry this large takes its unknown out of the system */
#define FO_GROWTH_LIMIT FO_PRECISION(1e9, 1e4) /* of the factor's entries: a pivot that would exceed it is enlarged */
#define FO_WARY_LIMIT FO_PRECISION(1e5, 1e2)
#define FO_CANCELLED (8 * FO_EPS)            /* of its terms: a pivot that is only rounding */

enum { FO_VARIABLE, FO_PAIRED, FO_ROW }; /* a paired variable shares its supernode with the equation that follows it */

/* Column j is entries[start[j]] up to start[j + 1]: D's entry, then L's. Its rows end before rows[rows_end[j]], and
   are the tail of those of the first column in its supernode, leader[j]. */
typedef struct {
    ptrdiff_t size;
    fo_int *position; /* of each unknown in the order of elimination */
    fo_int *kind;     /* by position */
    fo_int *start, *rows_end, *leader, *rows;
    fo_int *head, *next, *tail; /* the supernodes that wait to update each column, and how many rows they have left */
    real *entries, *mix, *column;
    int is_bold; /* a pivot stays however small it is, unless it is only rounding */
    int is_wary; /* small pivots are enlarged further, so that several in a row can't cancel all digits */
} fo_factor;

typedef struct {
    ptrdiff_t negative, small;
    ptrdiff_t enlarged_rows;   /* their rows may be dependent, though no later pivot shows it */
    ptrdiff_t flat, dependent; /* the pivots of variables, and of rows, that were 0 but for rounding */
} fo_inertia;

/* Adds the updates of the columns from `first` up to `end`, in their last `count` rows. Gives the size of the terms
   that went to the diagonal. */
static real fo_gather(const fo_factor *f, fo_int first, fo_int end, fo_int count)
{
    const fo_int *rows = f->rows + f->rows_end[first] - count, *start = f->start;
    const real *entries = f->entries;
    real *sum = f->column, terms = 0;
    fo_int k = first;
    for (; k + 4 <= end; k += 4) {
        const real *a = entries + start[k + 1] - count, *b = entries + start[k + 2] - count;
        const real *c = entries + start[k + 3] - count, *d = entries + start[k + 4] - count;
        const real ta = a[0] * entries[start[k]], tb = b[0] * a[count], tc = c[0] * b[count], td = d[0] * c[count];
        terms += (fabs(ta * a[0]) + fabs(tb * b[0])) + (fabs(tc * c[0]) + fabs(td * d[0]));
        for (fo_int i = 0; i < count; i++) sum[rows[i]] += (ta * a[i] + tb * b[i]) + (tc * c[i] + td * d[i]);
    }
    if (k + 2 <= end) {
        const real *a = entries + start[k + 1] - count, *b = entries + start[k + 2] - count;
        const real ta = a[0] * entries[start[k]], tb = b[0] * a[count];
        terms += fabs(ta * a[0]) + fabs(tb * b[0]);
        for (fo_int i = 0; i < count; i++) sum[rows[i]] += ta * a[i] + tb * b[i];
        k += 2;
    }
    if (k < end) {
        const real *a = entries + start[k + 1] - count, ta = a[0] * entries[start[k]];
        terms += fabs(ta * a[0]);
        for (fo_int i = 0; i < count; i++) sum[rows[i]] += ta * a[i];
    }
    return terms;
}

/* The supernode that ends with column `last` waits for the first of its last `count` rows. */
static void fo_queue(const fo_factor *f, fo_int last, fo_int count)
{
    if (count == 0) return;
    const fo_int row = f->rows[f->rows_end[last] - count];
    f->tail[last] = count;
    f->next[last] = f->head[row];
    f->head[row] = last;
}

/* A pivot that is too small for its column is enlarged, which refinement makes good. */
static real fo_safe_pivot(real pivot, real terms, real largest, int is_row, const fo_factor *f, fo_inertia *inertia)
{
    const real share = f->is_wary ? 1 / FO_WARY_LIMIT : 1 / FO_GROWTH_LIMIT;
    const real stable = share * largest * fo_min(largest, 1), noise = FO_CANCELLED * terms + 1 / FO_FROZEN;
    if (fabs(pivot) > noise) {
        if (fabs(pivot) > stable) return pivot;
        inertia->small++;
        if (f->is_bold && !f->is_wary) return pivot;
    }
    inertia->enlarged_rows += is_row;
    if (stable > noise) return is_row ? -stable : stable;
    *(is_row ? &inertia->dependent : &inertia->flat) += 1;
    return (is_row ? -1 : 1) * (terms > 0 ? noise : 1);
}

/* Takes from column j the updates of the columns before `end`. It gives the size of the diagonal's terms. */
static real fo_update_column(const fo_factor *f, fo_int j, fo_int end)
{
    const fo_int count = f->start[j + 1] - f->start[j], *rows = f->rows + f->rows_end[j] - count;
    real *sum = f->column, *column = f->entries + f->start[j], terms = fabs(column[0]);
    for (fo_int last = f->head[j], next; last >= 0; last = next) {
        next = f->next[last];
        terms += fo_gather(f, f->leader[last], last + 1, f->tail[last]);
        fo_queue(f, last, f->tail[last] - 1);
    }
    if (f->leader[j] < end) terms += fo_gather(f, f->leader[j], end, count);
    for (fo_int i = 0; i < count; i++) {
        column[i] -= sum[rows[i]];
        sum[rows[i]] = 0;
    }
    return terms;
}

static void fo_finish_column(const fo_factor *f, fo_int j, real terms, fo_inertia *inertia)
{
    const fo_int count = f->start[j + 1] - f->start[j];
    real *column = f->entries + f->start[j], largest = 0, inverse = 0;
    for (fo_int i = 1; i < count; i++) largest = fo_max(largest, fabs(column[i]));
    if (fabs(column[0]) < FO_FROZEN) {
        column[0] = fo_safe_pivot(column[0], terms, largest, f->kind[j] >= FO_ROW, f, inertia);
        inverse = 1 / column[0];
    }
    inertia->negative += column[0] < 0;
    for (fo_int i = 1; i < count; i++) column[i] *= inverse;
    if (j + 1 == f->size || f->leader[j + 1] != f->leader[j]) fo_queue(f, j, count - 1);
}

/* A variable and its equation, whose block is [p a; a q]. Where p is small, adding a multiple of the second row and
   column to the first gives a sound pivot. That does the work of a 2 by 2 pivot, and keeps the inertia. */
static void fo_eliminate_pair(const fo_factor *f, fo_int j, fo_inertia *inertia)
{
    const fo_int count = f->start[j + 2] - f->start[j + 1];
    const real terms = fo_update_column(f, j, j), row_terms = fo_update_column(f, j + 1, j);
    real *first = f->entries + f->start[j], *second = f->entries + f->start[j + 1], mix = 0;
    const real p = fabs(first[0]), a = first[1], q = fabs(second[0]);
    if (p < 0.01 * fabs(a) && p * q < 0.1 * a * a && q < FO_FROZEN && fabs(a) > 1 / FO_GROWTH_LIMIT) {
        mix = a / fo_max(fabs(a), q);
        first[0] += mix * (2 * a + mix * second[0]);
        fo_add(first + 1, mix, second, count);
    }
    f->mix[j] = mix;
    fo_finish_column(f, j, terms + mix * (2 * a + mix * row_terms), inertia);
    const real share = first[1] * first[0];
    fo_add(second, -share, first + 1, count);
    fo_finish_column(f, j + 1, row_terms + fabs(share * first[1]), inertia);
}

/* Turns the matrix in `entries` into its factors. */
static fo_inertia fo_ldl(const fo_factor *f)
{
    fo_inertia inertia = {0, 0, 0, 0, 0};
    fo_set_ints(f->head, f->size, -1);
    fo_clear(f->column, f->size);
    for (fo_int j = 0; j < f->size; j++) {
        if (f->kind[j] == FO_PAIRED) fo_eliminate_pair(f, j++, &inertia);
        else fo_finish_column(f, j, fo_update_column(f, j, j), &inertia);
    }
    return inertia;
}

/* Adds the solution for the right side b to x. */
static void fo_ldl_add_solution(const fo_factor *f, const real *b, real *x)
{
    real *y = f->column;
    for (ptrdiff_t i = 0; i < f->size; i++) y[f->position[i]] = b[i];
    for (ptrdiff_t j = 0; j < f->size; j++) {
        const fo_int count = f->start[j + 1] - f->start[j], *rows = f->rows + f->rows_end[j] - count;
        const real *column = f->entries + f->start[j];
        const real known = f->kind[j] == FO_PAIRED ? y[j] + f->mix[j] * y[j + 1] : y[j];
        for (fo_int i = 1; i < count; i++) y[rows[i]] -= column[i] * known;
        y[j] = fabs(column[0]) < FO_FROZEN ? known / column[0] : 0;
    }
    for (ptrdiff_t j = f->size - 1; j >= 0; j--) {
        const fo_int count = f->start[j + 1] - f->start[j], *rows = f->rows + f->rows_end[j] - count;
        const real *column = f->entries + f->start[j];
        real sum = y[j];
        /* The nearest rows come last, since they are the last to be known. */
        for (fo_int i = count - 1; i > 0; i--) sum -= column[i] * y[rows[i]];
        y[j] = sum;
        if (f->kind[j] == FO_PAIRED) y[j + 1] += f->mix[j] * sum;
    }
    for (ptrdiff_t i = 0; i < f->size; i++) x[i] += y[f->position[i]];
}
