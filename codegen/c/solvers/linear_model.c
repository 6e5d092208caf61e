/* The model norm(A*s + b)^2/2 of a sum of squares around a point, and its minimisers. */

/* Up to this sum of the inverse eigenvalues of the scaled J'J, the normal equations give steps as good as QR's. They
   are twice as fast, and the gradient, which decides where a run ends, is the same either way. */
#define FO_TAME FO_PRECISION(1e6, 1e3)

typedef struct {
    real *x, *norms, *gradient, *singular; /* the norms of the columns; 1 for a derivative that is not finite */
    real *A, *b;                           /* A is triangular, and its columns are divided by their norms */
    real cost, caution;
    int tame;
} fo_model;

static void fo_model_memory(fo_model *model, ptrdiff_t n, real **work)
{
    real **const vectors[] = {&model->x, &model->norms, &model->gradient, &model->singular, &model->b};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++) *vectors[k] = fo_take(work, n);
    model->A = fo_take(work, n * n);
}

static int fo_from_products(fo_model *model, ptrdiff_t n, const real *G)
{
    fo_clear(model->A, n * n);
    for (ptrdiff_t j = 0; j < n; j++) {
        const real *column = G + j * (n + 1);
        if (!fo_is_ordinary(column[j])) return 0;
        model->norms[j] = sqrt(column[j]);
        for (ptrdiff_t i = 0; i <= j; i++) model->A[j * n + i] = column[i] / (model->norms[i] * model->norms[j]);
    }
    if (!fo_cholesky(model->A, n) || !(fo_softness(model->A, n, model->b) <= FO_TAME)) return 0;
    fo_clear(model->singular, n);
    fo_copy(model->gradient, G + n * (n + 1), n);
    for (ptrdiff_t j = 0; j < n; j++) model->b[j] = model->gradient[j] / model->norms[j];
    fo_forward(model->A, n, model->b, 0);
    return 1;
}

static void fo_from_triangle(fo_model *model, ptrdiff_t n, fo_sums sums)
{
    for (ptrdiff_t j = 0; j < n; j++) {
        const real *column = sums.matrix + j * (n + 1);
        const real norm = model->norms[j] = fo_norm(column, n);
        for (ptrdiff_t i = 0; i < n; i++) model->A[j * n + i] = norm > 0 ? column[i] / norm : 0;
    }
    model->tame = fo_softness(model->A, n, model->b) <= FO_TAME;
    fo_copy(model->b, sums.matrix + n * (n + 1), n);
    fo_copy(model->gradient, sums.vector, n);
    fo_copy(model->singular, sums.singular, n);
}

/* Works out the cost at model->x and, unless that is above the ceiling, the rest. `tame` says what to expect. */
static void fo_linearize(const fo_problem *p, fo_model *model, int tame, real caution, real ceiling, real *work)
{
    fo_pass pass = {p, tame ? FO_PRODUCTS : FO_TRIANGLE, model->x, NULL, caution, work};
    fo_sums sums = fo_sweep(pass);
    model->cost = *sums.cost;
    model->caution = caution;
    if (!(model->cost <= ceiling)) return;
    if (tame) {
        if ((model->tame = fo_from_products(model, p->n, sums.matrix))) return;
        pass.task = FO_TRIANGLE;
        sums = fo_sweep(pass);
    }
    fo_from_triangle(model, p->n, sums);
}

/* How far the model falls over the step s. */
static real fo_decrease(const fo_model *model, ptrdiff_t n, const real *s)
{
    real fall = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        real change = 0;
        for (ptrdiff_t j = i; j < n; j++) change += model->A[j * n + i] * (model->norms[j] * s[j]);
        fall -= change * (model->b[i] + change / 2);
    }
    return fall;
}

/* The objective's derivative along s. */
static real fo_slope(const fo_model *model, ptrdiff_t n, const real *s)
{
    real slope = 0;
    for (ptrdiff_t j = 0; j < n; j++) slope += fo_dot(model->A + j * n, model->b, j + 1) * (model->norms[j] * s[j]);
    return slope;
}

/* The model over the variables that are free to move. Every step has zeros for the others. */
typedef struct {
    ptrdiff_t n, rank;
    const fo_model *model;
    real *free, *scale, *newton; /* `free` is 1 or 0; lengths are norm(scale*s) */
    real *matrix, *factor;       /* if tame, A'A and a Cholesky factor; else the columns of two decompositions */
    real damping;                /* that the factor has; NaN if there is none yet */
} fo_steps;

static void fo_factor(fo_steps *steps, real damping)
{
    const ptrdiff_t n = steps->n;
    if (steps->damping == damping) return;
    steps->damping = damping;
    fo_copy(steps->factor, steps->matrix, n * n);
    for (ptrdiff_t j = 0; j < n && damping != 0; j++) {
        const real ridge = steps->scale[j] / steps->model->norms[j];
        steps->factor[j * n + j] += damping * ridge * ridge;
    }
    if (!fo_cholesky(steps->factor, n)) steps->factor[0] = NAN;
}

/* The singular vectors of A/scale, times their values, each with its part of b below it. An easy fit never damps. */
static void fo_decompose(fo_steps *steps)
{
    if (!isnan(steps->damping)) return;
    steps->damping = 0;
    fo_orthogonalise(steps->factor, steps->rank, steps->n + 1, steps->n);
}

/* (A'A + damping*scale^2)^-1 g; without g, the negative of the step that minimises the damped model. */
static void fo_damped_solve(fo_steps *steps, real damping, const real *g, real *solution)
{
    const ptrdiff_t n = steps->n;
    const fo_model *model = steps->model;
    fo_clear(solution, n);
    if (model->tame) {
        fo_factor(steps, damping);
        for (ptrdiff_t j = 0; j < n; j++)
            if (steps->free[j] != 0) solution[j] = (g ? g : model->gradient)[j] / model->norms[j];
        fo_cholesky_solve(steps->factor, n, solution);
    } else {
        fo_decompose(steps);
        for (const real *w = steps->factor; w < steps->factor + steps->rank * (n + 1); w += n + 1) {
            const real sigma = fo_norm(w, n);
            real part = g ? 0 : w[n];
            for (ptrdiff_t j = 0; g && j < n; j++)
                if (steps->free[j] != 0) part += w[j] / sigma * (g[j] / steps->scale[j]) / sigma;
            if (sigma * sigma > 0) fo_add(solution, part / (sigma * sigma + damping), w, n);
        }
    }
    for (ptrdiff_t j = 0; j < n; j++)
        solution[j] = steps->free[j] != 0 ? solution[j] / (model->tame ? model->norms : steps->scale)[j] : 0;
}

static void fo_damped_step(fo_steps *steps, real damping, real *s)
{
    fo_damped_solve(steps, damping, NULL, s);
    for (ptrdiff_t j = 0; j < steps->n; j++) s[j] = -s[j];
}

/* The rank is decided with columns of length 1, so neither the units nor the damping's scale have a say in it. */
static void fo_newton_by_svd(fo_steps *steps)
{
    const ptrdiff_t n = steps->n;
    const fo_model *model = steps->model;
    real *end = steps->matrix, largest = 0;
    for (ptrdiff_t j = 0; j < n; j++) {
        if (steps->free[j] == 0) continue;
        fo_copy(fo_take(&end, n), model->A + j * n, n);
        for (ptrdiff_t i = 0; i < n; i++) *end++ = i == j ? 1 : 0;
    }
    fo_orthogonalise(steps->matrix, (end - steps->matrix) / (2 * n), 2 * n, n);
    for (const real *u = steps->matrix; u < end; u += 2 * n) largest = fo_max(largest, fo_norm(u, n));
    fo_clear(steps->newton, n);
    steps->rank = 0;
    for (const real *u = steps->matrix; u < end; u += 2 * n) {
        const real sigma = fo_norm(u, n), *v = u + n;
        real *w = steps->factor + steps->rank * (n + 1);
        if (!(sigma > FO_PRECISION(1e-14, 1e-6) * largest)) continue;
        w[n] = fo_dot(u, model->b, n) / sigma;
        for (ptrdiff_t j = 0; j < n; j++) {
            w[j] = steps->free[j] != 0 ? sigma * v[j] * (model->norms[j] / steps->scale[j]) : 0;
            if (steps->free[j] != 0) steps->newton[j] -= w[n] / sigma * v[j] / model->norms[j];
        }
        steps->rank++;
    }
}

/* Prepares the steps for the present `free`, and works out the Gauss-Newton step. */
static void fo_prepare_steps(fo_steps *steps)
{
    const ptrdiff_t n = steps->n;
    const real *A = steps->model->A;
    steps->damping = NAN;
    if (!steps->model->tame) {
        fo_newton_by_svd(steps);
        return;
    }
    for (ptrdiff_t j = 0; j < n; j++)
        for (ptrdiff_t i = 0; i < n; i++) {
            const int is_used = i <= j && steps->free[i] != 0 && steps->free[j] != 0;
            steps->matrix[j * n + i] = is_used ? fo_dot(A + i * n, A + j * n, i + 1) : i == j ? 1 : 0;
        }
    fo_damped_step(steps, 0, steps->newton);
}
