/* Eigenvalues of a symmetric matrix by the tridiagonal QR method (Golub and Van Loan 2013, section 8.3). From a dozen
   rows on it is many times faster than the rotations of fo_eigen. */

/* Reflects A to tridiagonal form. Column k keeps, below the diagonal, the v of its reflection I - vv'. */
static void fo_tridiagonalise(real *A, ptrdiff_t n, real *diagonal, real *beside)
{
    for (ptrdiff_t k = 0; k < n; k++) {
        const ptrdiff_t m = n - k - 1;
        real *v = A + k * n + k + 1, *w = diagonal + k + 1, size;
        diagonal[k] = A[k * n + k];
        if (m == 0) break;
        if (fo_largest(v + 1, m - 1) == 0) {
            beside[k] = v[0];
            v[0] = 0;
            continue;
        }
        beside[k] = -copysign(fo_norm(v, m), v[0]);
        v[0] -= beside[k];
        size = fo_norm(v, m);
        for (ptrdiff_t i = 0; i < m; i++) v[i] = v[i] / size * sqrt(2.0);
        for (ptrdiff_t j = 0; j < m; j++) w[j] = fo_dot(v + (j + 1) * n, v, m);
        fo_add(w, -fo_dot(w, v, m) / 2, v, m);
        for (ptrdiff_t j = 0; j < m; j++) {
            fo_add(v + (j + 1) * n, -v[j], w, m);
            fo_add(v + (j + 1) * n, -w[j], v, m);
        }
    }
}

static void fo_multiply_reflections(const real *A, ptrdiff_t n, real *product)
{
    fo_clear(product, n * n);
    for (ptrdiff_t k = n - 1; k >= 0; k--) {
        const real *v = A + k * n + k + 1;
        product[k * n + k] = 1;
        for (ptrdiff_t j = k + 1; j < n; j++) {
            real *column = product + j * n + k + 1;
            fo_add(column, -fo_dot(v, column, n - k - 1), v, n - k - 1);
        }
    }
}

static void fo_turn(real *a, real *b, ptrdiff_t n, real c, real s)
{
    ptrdiff_t i = 0;
    for (; i + FO_LANES <= n; i += FO_LANES) {
        const fo_pack left = FO_READ(a + i), right = FO_READ(b + i);
        FO_PACK(a + i) = c * left + s * right;
        FO_PACK(b + i) = c * right - s * left;
    }
    for (; i < n; i++) {
        const real left = a[i];
        a[i] = c * left + s * b[i];
        b[i] = c * b[i] - s * left;
    }
}

/* One step with Wilkinson's shift, on the rows from `first` to `last`. */
static void fo_chase(real *diagonal, real *beside, ptrdiff_t first, ptrdiff_t last, real *vectors, ptrdiff_t n)
{
    const real half = (diagonal[last - 1] - diagonal[last]) / 2, square = beside[last - 1] * beside[last - 1];
    const real shift = diagonal[last] - square / (half + copysign(sqrt(half * half + square), half));
    real along = diagonal[first] - shift, bulge = beside[first];
    for (ptrdiff_t k = first; k < last; k++) {
        const real pair[] = {along, bulge}, length = fo_norm(pair, 2);
        const real c = length > 0 ? along / length : 1, s = length > 0 ? bulge / length : 0;
        const real t = s * (diagonal[k + 1] - diagonal[k]) + 2 * c * beside[k];
        if (k > first) beside[k - 1] = length;
        diagonal[k] += s * t;
        diagonal[k + 1] -= s * t;
        along = beside[k] = c * t - beside[k];
        if (k + 1 < last) {
            bulge = s * beside[k + 1];
            beside[k + 1] *= c;
        }
        if (vectors) fo_turn(vectors + k * n, vectors + (k + 1) * n, n, c, s);
    }
}

/* The eigenvalues of a finite A, which is used up, in no order; and its eigenvectors, unless that is NULL. */
static void fo_spectrum(real *A, ptrdiff_t n, real *values, real *vectors, real *scratch)
{
    const real size = fo_length_scale(A, n * n);
    real *beside = scratch;
    for (ptrdiff_t k = 0; k < n * n; k++) A[k] /= size;
    fo_tridiagonalise(A, n, values, beside);
    if (vectors) fo_multiply_reflections(A, n, vectors);
    for (ptrdiff_t last = n - 1, steps = 0; last > 0 && steps < 30 * n;) {
        ptrdiff_t first = last;
        for (; first > 0; first--)
            if (fabs(beside[first - 1]) <= FO_EPS / 2 * (fabs(values[first - 1]) + fabs(values[first]) + FO_EPS)) break;
        if (first == last) last--;
        else fo_chase(values, beside, first, last, vectors, n), steps++;
    }
    for (ptrdiff_t j = 0; j < n; j++) values[j] *= size;
}

static ptrdiff_t fo_place_of_least(const real *a, ptrdiff_t n)
{
    ptrdiff_t place = 0;
    for (ptrdiff_t i = 1; i < n; i++)
        if (a[i] < a[place]) place = i;
    return place;
}
