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

/* Rotates columns of the given height until their first `length` elements are orthogonal (Hestenes 1958). The norms
   of those parts are then the singular values. */
static void fo_orthogonalise(real *A, ptrdiff_t columns, ptrdiff_t height, ptrdiff_t length)
{
    for (int sweep = 0, rotated = 1; rotated && sweep < 40; sweep++) {
        rotated = 0;
        /* In this order neighbouring rotations seldom share a column, so a processor overlaps them. */
        for (ptrdiff_t sum = 1; sum < 2 * columns - 2; sum++)
            for (ptrdiff_t j = sum < columns ? 0 : sum - columns + 1; 2 * j < sum; j++) {
                real *a = A + j * height, *b = A + (sum - j) * height;
                real aa = 0, bb = 0, ab = 0, z, t, c;
                for (ptrdiff_t i = 0; i < length; i++) {
                    aa += a[i] * a[i];
                    bb += b[i] * b[i];
                    ab += a[i] * b[i];
                }
                if (!(fabs(ab) > 4 * FO_EPS * sqrt(aa) * sqrt(bb))) continue;
                z = (bb - aa) / (2 * ab);
                t = fabs(z) > 1 / FO_EPS ? 1 / (2 * z) : copysign(1, z) / (fabs(z) + sqrt(1 + z * z));
                c = 1 / sqrt(1 + t * t);
                for (ptrdiff_t i = 0; i < height; i++) {
                    const real first = a[i];
                    a[i] = c * (first - t * b[i]);
                    b[i] = c * (b[i] + t * first);
                }
                rotated = 1;
            }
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
