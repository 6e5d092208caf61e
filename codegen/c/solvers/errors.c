/* The standard errors of a fit, by the rules of fodsl's own statistics. The Jacobian's columns are scaled to length 1,
   so that units play no part in its rank. */

#define FO_RANK FO_PRECISION(1e-12, 1e-5)   /* of the largest singular value: one that counts as 0 */
#define FO_UNSEEN FO_PRECISION(1e-6, 1e-3)  /* the share of a variable that may lie in the null space */
#define FO_CURVED FO_PRECISION(1e-10, 1e-5) /* of the largest curvature of a robust loss: one that counts as 0 */
#define FO_NEAR 0.1                         /* of its error: how far a variable may be from the minimum */
#define FO_LAST_STEPS 50                    /* to the minimum, from where a loose tolerance has left x */

typedef enum { FO_ALL_ERRORS, FO_SOME_ERRORS, FO_NO_MINIMUM } fo_errors;

typedef struct {
    const fo_problem *p;
    ptrdiff_t parts, count, rank; /* the first parts are the `fit` lines, with so many residuals */
    const real *x;
    real rss, inliers;
    real *R;       /* the triangle of [J r] */
    real *norms;   /* of J's columns; 0 for a variable that gets no error */
    real *W;       /* `rank` columns, with which J W is orthonormal */
    real *bread, *meat, *u, *v;
    real *earlier; /* room for a block of residuals */
} fo_fit;

static ptrdiff_t fo_block_rows(const fo_part *part, ptrdiff_t first)
{
    return part->rows - first < part->block_rows ? part->rows - first : part->block_rows;
}

static void fo_factor_fit(fo_fit *fit)
{
    const fo_problem *p = fit->p;
    const ptrdiff_t n = p->n;
    fo_clear(fit->R, (n + 1) * (n + 1));
    for (ptrdiff_t j = 0; j < n; j++) fit->norms[j] = p->lower[j] < fit->x[j] && fit->x[j] < p->upper[j] ? 1 : 0;
    for (ptrdiff_t k = 0; k < fit->parts; k++)
        for (ptrdiff_t first = 0, rows; (rows = fo_block_rows(p->parts + k, first)) > 0; first += rows) {
            real *block = p->linearize(p->context, k, first, rows, fit->x);
            for (ptrdiff_t j = 0; j < n; j++) {
                if (!fo_finite(block + j * rows, rows)) fit->norms[j] = 0;
                if (fit->norms[j] == 0) fo_clear(block + j * rows, rows);
            }
            fit->count += rows;
            fit->rss += fo_dot(block + n * rows, block + n * rows, rows);
            fo_absorb(fit->R, block, rows, n + 1);
        }
    for (ptrdiff_t j = 0; j < n; j++) fit->norms[j] *= fo_norm(fit->R + j * (n + 1), n);
}

/* How much the residuals change from x to y. */
static real fo_residual_change(const fo_fit *fit, const real *y)
{
    const fo_problem *p = fit->p;
    real change = 0;
    for (ptrdiff_t k = 0; k < fit->parts; k++)
        for (ptrdiff_t first = 0, rows; (rows = fo_block_rows(p->parts + k, first)) > 0; first += rows) {
            fo_copy(fit->earlier, p->linearize(p->context, k, first, rows, fit->x) + p->n * rows, rows);
            fo_add(fit->earlier, -1, p->linearize(p->context, k, first, rows, y) + p->n * rows, rows);
            change = hypot(change, fo_norm(fit->earlier, rows));
        }
    return change;
}

/* A small column may only mean small units. So where a variable would have to move by far more than its size to show
   in the residuals, it is moved that far, and the curve must then follow its tangent. */
static void fo_drop_dead_columns(fo_fit *fit)
{
    const fo_problem *p = fit->p;
    const real *x = fit->x;
    real visible, *y = fit->u;
    for (ptrdiff_t j = 0; j < p->n; j++) y[j] = fit->norms[j] * x[j];
    visible = fo_max(sqrt(fit->rss / (real)fit->count), FO_PRECISION(1e-8, 1e-4) * fo_norm(y, p->n));
    fo_copy(y, x, p->n);
    for (ptrdiff_t j = 0; j < p->n; j++) {
        const real norm = fit->norms[j], reach = visible / norm;
        const real moves[] = {-fo_min(reach, x[j] - p->lower[j]), fo_min(reach, p->upper[j] - x[j])};
        for (int side = 0; side < 2 && norm > 0 && norm * fabs(x[j]) < 1e-3 * visible; side++) {
            real ratio;
            if (fabs(moves[side]) < fabs(moves[1 - side]) / 2) continue;
            y[j] = x[j] + moves[side];
            ratio = fo_residual_change(fit, y) / (norm * fabs(moves[side]));
            if (!(0.01 < ratio && ratio < 100)) fit->norms[j] = 0;
        }
        y[j] = x[j];
    }
}

/* Finds W by a singular value decomposition. The errors start at 0, or at NaN where the null space holds a share. */
static void fo_whiten(fo_fit *fit, real *errors)
{
    const ptrdiff_t n = fit->p->n;
    real *const A = fit->bread, largest = 1; /* it goes on into `meat` */
    for (ptrdiff_t j = 0; j < n; j++)
        for (ptrdiff_t i = 0; i < n; i++) {
            A[2 * j * n + i] = fit->norms[j] > 0 ? fit->R[j * (n + 1) + i] / fit->norms[j] : 0;
            A[2 * j * n + n + i] = i == j ? 1 : 0;
        }
    fo_orthogonalise(A, n, 2 * n, n);
    for (ptrdiff_t k = 0; k < n; k++) largest = fo_max(largest, fo_norm(A + 2 * k * n, n));
    fo_clear(errors, n);
    for (ptrdiff_t k = 0; k < n; k++) {
        const real sigma = fo_norm(A + 2 * k * n, n), *v = A + 2 * k * n + n;
        const int is_seen = sigma > FO_RANK * largest;
        for (ptrdiff_t j = 0; j < n; j++) {
            if (is_seen) fit->W[fit->rank * n + j] = v[j] / sigma;
            else errors[j] += v[j] * v[j];
        }
        fit->rank += is_seen;
    }
    for (ptrdiff_t j = 0; j < n; j++) errors[j] = errors[j] > FO_UNSEEN * FO_UNSEEN ? NAN : 0;
}

/* Adds up the loss's curvature and its squared slope over the rows of J W. */
static void fo_weigh_rows(fo_fit *fit)
{
    const fo_problem *p = fit->p;
    const ptrdiff_t n = p->n, rank = fit->rank;
    fo_clear(fit->bread, 2 * n * n);
    for (ptrdiff_t k = 0; k < fit->parts; k++)
        for (ptrdiff_t first = 0, rows; (rows = fo_block_rows(p->parts + k, first)) > 0; first += rows) {
            const real *block = p->linearize(p->context, k, first, rows, fit->x), *r = block + n * rows;
            for (ptrdiff_t i = 0; i < rows; i++) {
                const real z = r[i] / p->parts[k].scale;
                real slope = 1, curvature = 1;
                if (p->parts[k].loss != FO_LINEAR) fo_loss_at(p->parts[k].loss, z * z, &slope, &curvature);
                fit->inliers += fo_max(curvature, 0);
                for (ptrdiff_t j = 0; j < n; j++) fit->u[j] = fit->norms[j] > 0 ? block[j * rows + i] / fit->norms[j] : 0;
                for (ptrdiff_t a = 0; a < rank; a++) fit->v[a] = fo_dot(fit->W + a * n, fit->u, n);
                for (ptrdiff_t a = 0; a < rank; a++) {
                    fo_add(fit->bread + a * rank, curvature * fit->v[a], fit->v, rank);
                    fo_add(fit->meat + a * rank, slope * r[i] * slope * r[i] * fit->v[a], fit->v, rank);
                }
            }
        }
}

/* The variance of variable j is w' B^-1 M B^-1 w, for its row w of W. `bread` holds B's eigenvectors. */
static real fo_sandwich(const fo_fit *fit, const real *eigenvalues, const real *w)
{
    const ptrdiff_t rank = fit->rank;
    real largest = 1e-3, flat = 0, variance = 0;
    for (ptrdiff_t a = 0; a < rank; a++) largest = fo_max(largest, eigenvalues[a]);
    fo_clear(fit->v, rank);
    for (ptrdiff_t a = 0; a < rank; a++) {
        const real along = fo_dot(fit->bread + a * rank, w, rank);
        if (eigenvalues[a] > FO_CURVED * largest) fo_add(fit->v, along / eigenvalues[a], fit->bread + a * rank, rank);
        else flat = hypot(flat, along);
    }
    for (ptrdiff_t a = 0; a < rank; a++) variance += fit->v[a] * fo_dot(fit->meat + a * rank, fit->v, rank);
    return flat > FO_UNSEEN * fo_norm(w, rank) ? NAN : fo_max(variance, 0);
}

static void fo_find_errors(fo_fit *fit, real *errors)
{
    const fo_problem *p = fit->p;
    real *const eigenvalues = fit->R, dof;
    int is_robust = 0;
    for (ptrdiff_t k = 0; k < fit->parts; k++) is_robust |= p->parts[k].loss != FO_LINEAR;
    fo_factor_fit(fit);
    fo_drop_dead_columns(fit);
    fo_whiten(fit, errors);
    dof = fit->count > fit->rank ? (real)(fit->count - fit->rank) : NAN;
    if (is_robust) {
        fo_weigh_rows(fit);
        fo_eigen(fit->bread, fit->rank, eigenvalues);
        /* A loss that is curved only at the points which the curve passes through would give errors of its own scale. */
        if (fit->inliers < (real)fit->rank + 0.5) dof = NAN;
    }
    for (ptrdiff_t j = 0; j < p->n; j++) {
        for (ptrdiff_t a = 0; a < fit->rank; a++) fit->u[a] = fit->W[a * p->n + j];
        if (is_robust) errors[j] += sqrt(fo_sandwich(fit, eigenvalues, fit->u) * (real)fit->count / dof) / fit->norms[j];
        else errors[j] += fo_norm(fit->u, fit->rank) * sqrt(fit->rss / dof) / fit->norms[j];
        if (!isfinite(errors[j])) errors[j] = NAN;
    }
}

/* Whether so many iterations from y end at a stationary point that is no saddle. */
static int fo_reaches_minimum(const fo_problem *p, real *y, long budget, real *work)
{
    fo_options options;
    fo_info info;
    memset(&options, 0, sizeof options);
    options.tol = -1;
    options.max_iter = budget;
    return fo_solve(p, &options, y, &info, work) == FO_CONVERGED && (info.success || info.verdict == FO_DEGENERATE);
}

/* `earlier` has room for a block of residuals, and `work` is that of fo_solve. */
static fo_errors fo_standard_errors(const fo_problem *p, ptrdiff_t parts, const real *x, real *errors, real *earlier, real *work)
{
    const ptrdiff_t n = p->n;
    fo_errors found = FO_ALL_ERRORS;
    fo_fit fit;
    real *minimum, **const vectors[] = {&minimum, &fit.norms, &fit.u, &fit.v};
    int is_stationary, is_near;
    fo_copy(errors, x, n);
    is_stationary = fo_reaches_minimum(p, errors, 0, work);
    is_near = is_stationary || fo_reaches_minimum(p, errors, FO_LAST_STEPS, work);

    memset(&fit, 0, sizeof fit);
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++) *vectors[k] = fo_take(&work, n);
    fit.R = fo_take(&work, (n + 1) * (n + 1));
    fit.W = fo_take(&work, n * n);
    fit.bread = fo_take(&work, n * n);
    fit.meat = fo_take(&work, n * n);
    fit.p = p;
    fit.parts = parts;
    fit.x = x;
    fit.earlier = earlier;
    fo_copy(minimum, errors, n);
    fo_find_errors(&fit, errors);

    for (ptrdiff_t j = 0; j < n; j++) {
        const real allowed = fo_max(FO_ACCURACY * fabs(x[j]), isnan(errors[j]) ? 0 : FO_NEAR * errors[j]);
        if (x[j] < p->lower[j] || x[j] > p->upper[j] || (!is_stationary && fabs(minimum[j] - x[j]) > allowed)) is_near = 0;
        if (isnan(errors[j]) && p->lower[j] < x[j] && x[j] < p->upper[j]) found = FO_SOME_ERRORS;
    }
    for (ptrdiff_t j = 0; j < n && !is_near; j++) errors[j] = NAN;
    return is_near ? found : FO_NO_MINIMUM;
}
