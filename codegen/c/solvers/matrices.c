/* Small dense matrices, stored column by column. */

/* Overwrites the upper triangle of a symmetric matrix with the R of R'R. Fails unless it is positive definite. */
static int fo_cholesky(real *R, ptrdiff_t n)
{
    for (ptrdiff_t j = 0; j < n; j++) {
        real *column = R + j * n;
        real pivot = column[j];
        for (ptrdiff_t i = 0; i < j; i++) {
            real sum = column[i];
            for (ptrdiff_t k = 0; k < i; k++) sum -= R[i * n + k] * column[k];
            column[i] = sum / R[i * n + i];
            pivot -= column[i] * column[i];
        }
        if (!(pivot > 0)) return 0;
        column[j] = sqrt(pivot);
    }
    return 1;
}

/* Solves R'y = b in place. The elements of b before `first` are 0. */
static void fo_forward(const real *R, ptrdiff_t n, real *b, ptrdiff_t first)
{
    for (ptrdiff_t i = first; i < n; i++) {
        real sum = b[i];
        for (ptrdiff_t k = first; k < i; k++) sum -= R[i * n + k] * b[k];
        b[i] = sum / R[i * n + i];
    }
}

/* Solves R'Rx = b in place. */
static void fo_cholesky_solve(const real *R, ptrdiff_t n, real *b)
{
    fo_forward(R, n, b, 0);
    for (ptrdiff_t i = n - 1; i >= 0; i--) {
        const real known = b[i] /= R[i * n + i];
        for (ptrdiff_t k = 0; k < i; k++) b[k] -= R[i * n + k] * known;
    }
}

/* The trace of the inverse of R'R: from 1 to n times the inverse of its least eigenvalue. */
static real fo_softness(const real *R, ptrdiff_t n, real *scratch)
{
    real trace = 0;
    for (ptrdiff_t j = 0; j < n; j++) {
        for (ptrdiff_t i = j; i < n; i++) scratch[i] = i == j ? 1 : 0;
        fo_forward(R, n, scratch, j);
        trace += fo_dot(scratch + j, scratch + j, n - j);
    }
    return trace;
}

/* Rotates two columns until their first `length` elements are orthogonal. Says whether they were not yet. */
static int fo_rotate(real *a, real *b, ptrdiff_t height, ptrdiff_t length)
{
    fo_pack first = {0}, second = {0}, mixed = {0};
    real aa, bb, ab, z, t, c;
    ptrdiff_t i = 0;
    for (; i + FO_LANES <= length; i += FO_LANES) {
        first += FO_READ(a + i) * FO_READ(a + i);
        second += FO_READ(b + i) * FO_READ(b + i);
        mixed += FO_READ(a + i) * FO_READ(b + i);
    }
    for (aa = fo_total(&first), bb = fo_total(&second), ab = fo_total(&mixed); i < length; i++) {
        aa += a[i] * a[i];
        bb += b[i] * b[i];
        ab += a[i] * b[i];
    }
    if (!(fabs(ab) > 4 * FO_EPS * sqrt(aa) * sqrt(bb))) return 0;
    z = (bb - aa) / (2 * ab);
    t = fabs(z) > 1 / FO_EPS ? 1 / (2 * z) : copysign(1, z) / (fabs(z) + sqrt(1 + z * z));
    c = 1 / sqrt(1 + t * t);
    for (i = 0; i + FO_LANES <= height; i += FO_LANES) {
        const fo_pack left = FO_READ(a + i), right = FO_READ(b + i);
        FO_PACK(a + i) = c * (left - t * right);
        FO_PACK(b + i) = c * (right + t * left);
    }
    for (; i < height; i++) {
        const real left = a[i];
        a[i] = c * (left - t * b[i]);
        b[i] = c * (b[i] + t * left);
    }
    return 1;
}

/* Rotates columns of the given height until their first `length` elements are orthogonal (Hestenes 1958). The norms
   of those parts are then the singular values. */
static void fo_orthogonalise(real *A, ptrdiff_t columns, ptrdiff_t height, ptrdiff_t length)
{
    for (int sweep = 0, rotated = 1; rotated && sweep < 40; sweep++) {
        rotated = 0;
        /* In this order neighbouring rotations seldom share a column, so a processor overlaps them. */
        for (ptrdiff_t sum = 1; sum < 2 * columns - 2; sum++)
            for (ptrdiff_t j = sum < columns ? 0 : sum - columns + 1; 2 * j < sum; j++)
                rotated |= fo_rotate(A + j * height, A + (sum - j) * height, height, length);
    }
}

/* Overwrites a symmetric matrix with its eigenvectors, and gives the error to expect of the eigenvalues. */
static real fo_eigen(real *A, ptrdiff_t n, real *values)
{
    const real norm = fo_norm(A, n * n), size = norm > 0 ? norm : 1;
    /* After the shift it is positive definite, and its singular vectors are its eigenvectors. */
    for (ptrdiff_t k = 0; k < n * n; k++) A[k] = A[k] / size + (k % (n + 1) == 0 ? 2 : 0);
    fo_orthogonalise(A, n, n, n);
    for (ptrdiff_t j = 0; j < n; j++) {
        const real length = fo_norm(A + j * n, n);
        for (ptrdiff_t i = 0; i < n; i++) A[j * n + i] /= length;
        values[j] = (length - 2) * size;
    }
    return FO_PRECISION(1e-13, 2e-6) * size;
}
