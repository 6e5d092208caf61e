/* One pass over the residuals of a sum of squares, block by block, so that the Jacobian is never stored. */

/* What a share of the rows adds up: a matrix of n + 1 columns, two vectors, the cost, and a gap to the next share. */
#define FO_SHARE_WORK(n) (((n) + 1) * ((n) + 3) + 7)
#define FO_EVALUATE_WORK(n) FO_SHARE_WORK(n)

typedef enum {
    FO_PRODUCTS, /* [J r]'[J r] */
    FO_TRIANGLE, /* the R of [J r] = QR, and J'r */
    FO_GRADIENT, /* J'r */
    FO_BEND      /* J' times the residuals' second derivative along v */
} fo_task;

typedef struct {
    const fo_problem *p;
    fo_task task;
    const real *x, *v;
    real caution;
    real *sums; /* those of each share; in the end the first holds the total */
} fo_pass;

typedef struct {
    real *matrix, *vector, *singular, *cost; /* `singular` is positive for a column that is not finite */
} fo_sums;

static fo_sums fo_sums_of(const fo_pass *pass, ptrdiff_t share)
{
    const ptrdiff_t n = pass->p->n;
    real *memory = pass->sums + share * FO_SHARE_WORK(n);
    fo_sums sums;
    sums.matrix = fo_take(&memory, (n + 1) * (n + 1));
    sums.vector = fo_take(&memory, n);
    sums.singular = fo_take(&memory, n);
    sums.cost = memory;
    return sums;
}

/* The loss of z = (r/scale)^2, the objective's first derivative by r over r, and its second derivative. */
static real fo_loss_at(fo_loss loss, real z, real *slope, real *curvature)
{
    const real root = loss == FO_HUBER ? sqrt(fo_max(z, 1)) : loss == FO_SOFT_L1 ? sqrt(1 + z) : 1 + z;
    *slope = 1 / root;
    if (loss == FO_HUBER) {
        *curvature = z <= 1 ? 1 : 0;
        return z <= 1 ? z : 2 * root - 1;
    }
    *curvature = loss == FO_SOFT_L1 ? 1 / (root * root * root) : (1 - z) / (root * root);
#if FO_HAS_CAUCHY
    if (loss == FO_CAUCHY) return log1p(z);
#endif
    return 2 * z / (root + 1);
}

/* Gives twice the cost of a block. Under a robust loss it weights each row by the loss's curvature, but by at least
   `caution` times the weight that reweighted least squares would give it. */
static real fo_weigh(const fo_pass *pass, const fo_part *part, real *block, real *bend, ptrdiff_t count)
{
    const ptrdiff_t n = pass->p->n;
    real *r = block + n * count, sum = 0;
    if (part->loss == FO_LINEAR) return fo_dot(r, r, count);
    for (ptrdiff_t i = 0; i < count; i++) {
        real slope, curvature, weight;
        sum += fo_loss_at(part->loss, (r[i] / part->scale) * (r[i] / part->scale), &slope, &curvature);
        weight = sqrt(fo_max(curvature, pass->caution * slope));
        if (weight == 1 && slope == 1) continue;
        for (ptrdiff_t j = 0; j < n; j++) block[j * count + i] *= weight;
        r[i] = r[i] * slope / weight;
        if (bend) bend[i] *= weight;
    }
    return part->scale * part->scale * sum;
}

/* The products of three columns with three others. Nine sums at once need few loads, and don't wait for each other. */
static void fo_tile(const real *const a[3], const real *const b[3], ptrdiff_t count, real products[9])
{
    const fo_pack zero = {0};
    fo_pack s0 = zero, s1 = zero, s2 = zero, s3 = zero, s4 = zero, s5 = zero, s6 = zero, s7 = zero, s8 = zero;
    ptrdiff_t i = 0;
    for (; i + FO_LANES <= count; i += FO_LANES) {
        const fo_pack a0 = FO_READ(a[0] + i), a1 = FO_READ(a[1] + i), a2 = FO_READ(a[2] + i);
        const fo_pack b0 = FO_READ(b[0] + i), b1 = FO_READ(b[1] + i), b2 = FO_READ(b[2] + i);
        s0 += a0 * b0, s1 += a0 * b1, s2 += a0 * b2;
        s3 += a1 * b0, s4 += a1 * b1, s5 += a1 * b2;
        s6 += a2 * b0, s7 += a2 * b1, s8 += a2 * b2;
    }
    {
        const fo_pack sums[9] = {s0, s1, s2, s3, s4, s5, s6, s7, s8};
        for (int k = 0; k < 9; k++) products[k] = fo_total(sums + k);
    }
    for (; i < count; i++)
        for (int j = 0; j < 3; j++)
            for (int k = 0; k < 3; k++) products[3 * j + k] += a[j][i] * b[k][i];
}

/* Adds the upper triangle of B'B to G. */
static void fo_add_products(real *G, const real *B, ptrdiff_t count, ptrdiff_t columns)
{
    for (ptrdiff_t right = 0; right < columns; right += 3)
        for (ptrdiff_t left = 0; left <= right; left += 3) {
            const real *a[3], *b[3];
            real products[9];
            for (int k = 0; k < 3; k++) {
                a[k] = B + (right + k < columns ? right + k : right) * count;
                b[k] = B + (left + k < columns ? left + k : left) * count;
            }
            fo_tile(a, b, count, products);
            for (int j = 0; j < 3 && right + j < columns; j++)
                for (int k = 0; k < 3 && left + k <= right + j; k++)
                    G[(right + j) * columns + left + k] += products[3 * j + k];
        }
}

/* Takes the rows of B into the triangle R by Householder reflections, which use B up. */
static void fo_absorb(real *R, real *B, ptrdiff_t count, ptrdiff_t columns)
{
    for (ptrdiff_t j = 0; j < columns - 1; j++) {
        real *v = B + j * count;
        const real alpha = R[j * columns + j], below = fo_norm(v, count);
        const real beta = -copysign(hypot(alpha, below), alpha), pivot = alpha - beta;
        ptrdiff_t i = 0;
        if (below == 0) continue;
        for (; i + FO_LANES <= count; i += FO_LANES) FO_PACK(v + i) /= pivot;
        for (; i < count; i++) v[i] /= pivot;
        R[j * columns + j] = beta;
        for (ptrdiff_t k = j + 1; k < columns; k++) {
            const real w = -pivot / beta * (R[k * columns + j] + fo_dot(v, B + k * count, count));
            R[k * columns + j] -= w;
            fo_add(B + k * count, -w, v, count);
        }
    }
}

static void fo_add_block(const fo_pass *pass, fo_sums sums, ptrdiff_t part, ptrdiff_t first, ptrdiff_t count)
{
    const fo_problem *p = pass->p;
    real *block = p->linearize(p->context, part, first, count, pass->x);
    real *bend = pass->task == FO_BEND ? p->bend(p->context, part, first, count, pass->x, pass->v) : NULL;
    const real *r = bend ? bend : block + p->n * count;
    *sums.cost += fo_weigh(pass, p->parts + part, block, bend, count) / 2;
    if (pass->task == FO_PRODUCTS) {
        fo_add_products(sums.matrix, block, count, p->n + 1);
        return;
    }
    for (ptrdiff_t j = 0; j < p->n; j++) {
        real *column = block + j * count, product = fo_dot(column, r, count);
        if (!isfinite(product) && !fo_finite(column, count)) {
            sums.singular[j] = 1;
            for (ptrdiff_t i = 0; i < count; i++) column[i] = isfinite(column[i]) ? column[i] : 0;
            if (bend) product = fo_dot(column, r, count);
        }
        sums.vector[j] += product;
    }
    if (pass->task == FO_TRIANGLE) fo_absorb(sums.matrix, block, count, p->n + 1);
}

static void fo_add_share(void *argument, ptrdiff_t share)
{
    const fo_pass *pass = (const fo_pass *)argument;
    const fo_problem *p = pass->p;
    const fo_sums sums = fo_sums_of(pass, share);
    const ptrdiff_t shares = p->spread ? p->shares : 1;
    fo_clear(sums.matrix, FO_SHARE_WORK(p->n));
    for (ptrdiff_t part = 0; part < p->part_count; part++) {
        const ptrdiff_t rows = p->parts[part].rows, size = p->parts[part].block_rows;
        const ptrdiff_t length = rows > 0 ? (((rows - 1) / size) / shares + 1) * size : 0;
        for (ptrdiff_t first = share * length; first < (share + 1) * length && first < rows; first += size) {
            if (p->halt && *p->halt) return;
            fo_add_block(pass, sums, part, first, rows - first < size ? rows - first : size);
        }
    }
}

/* The shares are joined in order, so the result does not depend on who worked on which. */
static fo_sums fo_sweep(fo_pass pass)
{
    const fo_problem *p = pass.p;
    const fo_sums total = fo_sums_of(&pass, 0);
    if (p->spread) p->spread(p->context, fo_add_share, &pass);
    else fo_add_share(&pass, 0);
    for (ptrdiff_t share = 1; p->spread && share < p->shares; share++) {
        const fo_sums sums = fo_sums_of(&pass, share);
        if (pass.task == FO_TRIANGLE) fo_absorb(total.matrix, sums.matrix, p->n + 1, p->n + 1);
        else fo_add(total.matrix, 1, sums.matrix, (p->n + 1) * (p->n + 1));
        fo_add(total.vector, 1, sums.vector, 2 * p->n + 1);
    }
    return total;
}

/* The objective and its gradient. `work` has room for the sums of every share. */
static real fo_evaluate(const fo_problem *p, const real *x, real *gradient, real *work)
{
    const fo_pass pass = {p, FO_GRADIENT, x, NULL, 1, work};
    const fo_sums sums = fo_sweep(pass);
    fo_copy(gradient, sums.vector, p->n);
    return p->offset + *sums.cost;
}
