/* The Newton step. With the slacks and the bounds' multipliers eliminated, it solves

       [H + sigma + shift   J'                         ] [dx]     [slope + force                             ]
       [J                   -1/(sigma + shift) - slack ] [dy] = - [defect + (slope + force)/(sigma + shift)  ]

   where the first row takes the variables' part of each vector, and the second the slacks'. */

#define FO_REFINED FO_PRECISION(1e-10, 1e-5)   /* a relative residual that needs no refinement */
#define FO_UNSOLVED FO_PRECISION(1e-5, 1e-2)   /* one that shows the matrix to be singular */
#define FO_REFINEMENTS 6
#define FO_FIRST_SHIFT 1e-4
#define FO_LEAST_SHIFT FO_PRECISION(1e-20, 1e-10)
#define FO_MOST_SHIFT FO_PRECISION(1e40, 1e15)
#define FO_FREE FO_PRECISION(1e-30, 1e-15)     /* the curvature of a slack with no bound near */
#define FO_DEPENDENT FO_PRECISION(1e-8, 1e-4)  /* the slack that lets rows be dependent */

static fo_inertia fo_factorize(const fo_state *s)
{
    const fo_factor *f = &s->factor;
    const ptrdiff_t hessian_count = s->p->hessian.count, jacobian_count = s->p->jacobian.count;
    const fo_int *places = s->places;
    fo_clear(f->entries, f->start[s->size]);
    for (ptrdiff_t i = 0; i < s->size; i++) f->entries[f->start[f->position[i]]] = s->diagonal[i];
    for (ptrdiff_t e = 0; e < hessian_count; e++) f->entries[places[e]] += s->hessian[e];
    for (ptrdiff_t e = 0; e < jacobian_count; e++) f->entries[places[hessian_count + e]] += s->jacobian[e];
    s->info->factorizations++;
    return fo_ldl(f);
}

/* Takes from r the product of u with the matrix, less its `diagonal`. */
static void fo_subtract_product(const fo_state *s, const real *u, real *r)
{
    const fo_pattern H = s->p->hessian, J = s->p->jacobian;
    const real *of_rows = u + s->n, *hessian = s->hessian, *jacobian = s->jacobian;
    for (ptrdiff_t e = 0; e < H.count; e++) {
        const fo_int i = H.rows[e], j = H.columns[e];
        r[i] -= hessian[e] * u[j];
        if (i != j) r[j] -= hessian[e] * u[i];
    }
    /* As a rule a row's entries follow one another. */
    for (ptrdiff_t e = 0; e < J.count;) {
        const fo_int i = J.rows[e];
        const real of_row = of_rows[i];
        real sum = 0;
        for (; e < J.count && J.rows[e] == i; e++) {
            sum += jacobian[e] * u[J.columns[e]];
            r[J.columns[e]] -= jacobian[e] * of_row;
        }
        r[s->n + i] -= sum;
    }
}

/* A row that is far from its limits has a huge compliance, which is no part of its equation's size. */
static real fo_largest_residual(const fo_state *s, const real *r)
{
    real largest = fo_largest(r, s->n);
    for (ptrdiff_t i = s->n; i < s->size; i++)
        if (fabs(r[i]) > largest) largest = fo_max(largest, fabs(r[i]) / fo_max(-s->diagonal[i], 1));
    return largest;
}

/* What u leaves of `right`, in the unknowns that are not frozen. It gives the largest entry. */
static real fo_find_residual(const fo_state *s, const real *u)
{
    real *r = s->residual;
    fo_copy(r, s->right, s->size);
    fo_subtract_product(s, u, r);
    for (ptrdiff_t i = 0; i < s->size; i++) r[i] = fabs(s->diagonal[i]) < FO_FROZEN ? r[i] - s->diagonal[i] * u[i] : 0;
    return fo_largest_residual(s, r);
}

/* Solves for `right`, which is 0 where the unknown is frozen. It gives the relative residual. */
static real fo_kkt_solve(const fo_state *s)
{
    const real given = fo_largest_residual(s, s->right);
    real error = INFINITY;
    fo_clear(s->solution, s->size);
    if (given == 0) return 0;
    fo_ldl_add_solution(&s->factor, s->right, s->solution);
    const real size = given + fo_min(fo_largest(s->solution, s->size), FO_PRECISION(1e3, 10) * given);
    for (int k = 0;; k++) {
        const real before = error;
        error = fo_find_residual(s, s->solution) / size;
        if (error <= FO_REFINED || !(error < 0.5 * before) || k == FO_REFINEMENTS) break;
        fo_ldl_add_solution(&s->factor, s->residual, s->solution);
    }
    return fo_finite(s->solution, s->size) ? error : INFINITY;
}

static void fo_linearize_barrier(const fo_state *s, real mu)
{
    fo_clear(s->sigma, s->size);
    fo_clear(s->force, s->size);
    for (ptrdiff_t k = 0; k < s->bounds; k++) {
        const real inverse = 1 / s->at.gap[k];
        s->sigma[s->bounded[k]] += s->z[k] * inverse;
        s->force[s->bounded[k]] -= s->sign[k] * mu * (inverse - (k < s->one_sided ? FO_DAMPING : 0));
    }
}

/* How far slack i gives way to a change in its row's multiplier. */
static real fo_compliance(const fo_state *s, ptrdiff_t i)
{
    return fo_is_fixed(s, i) ? 0 : 1 / fo_max(s->sigma[i] + s->shift, FO_FREE);
}

/* A derived row always holds. */
static real fo_row_slack(const fo_state *s, ptrdiff_t i)
{
    return i < s->n + s->own_m ? s->slack : 0;
}

static void fo_set_diagonal(const fo_state *s)
{
    for (ptrdiff_t j = 0; j < s->n; j++) s->diagonal[j] = fo_is_fixed(s, j) ? FO_FROZEN : s->sigma[j] + s->shift;
    for (ptrdiff_t i = s->n; i < s->size; i++) s->diagonal[i] = -fo_compliance(s, i) - fo_row_slack(s, i);
}

/* The step that removes `defect`, from the present factors. It gives the relative residual. */
static real fo_find_step(const fo_state *s, real mu)
{
    const ptrdiff_t n = s->n;
    for (ptrdiff_t j = 0; j < n; j++) s->right[j] = fo_is_fixed(s, j) ? 0 : -(s->slope[j] + s->force[j]);
    for (ptrdiff_t i = n; i < s->size; i++)
        s->right[i] = -s->defect[i - n] - (s->slope[i] + s->force[i]) * fo_compliance(s, i);
    const real error = fo_kkt_solve(s);
    fo_copy(s->dv, s->solution, n);
    fo_copy(s->dy, s->solution + n, s->m);
    for (ptrdiff_t i = n; i < s->size; i++) s->dv[i] = (s->dy[i - n] - s->slope[i] - s->force[i]) * fo_compliance(s, i);
    for (ptrdiff_t k = 0; k < s->bounds; k++)
        s->dz[k] = (mu - s->z[k] * s->sign[k] * s->dv[s->bounded[k]]) / s->at.gap[k] - s->z[k];
    return error;
}

static real fo_slack_for(real mu)
{
    return FO_DEPENDENT * fo_max(sqrt(sqrt(mu)), FO_PRECISION(1e-3, 0.1));
}

/* Factorises, and finds the step if the matrix has the inertia of a minimum: a negative pivot for each row. Small
   pivots spoil the factors if they stay, and may spoil the step if they are enlarged. So where one way does badly it
   tries the other, and keeps to the better. */
static real fo_attempt_step(fo_state *s, real mu, fo_inertia *inertia)
{
    real first = 0;
    fo_set_diagonal(s);
    for (int attempt = 0;; attempt++, s->factor.is_bold = !s->factor.is_bold) {
        *inertia = fo_factorize(s);
        const int is_singular = inertia->flat || (inertia->dependent && s->own_m > 0 && s->slack < fo_slack_for(mu));
        const real error = inertia->negative == s->m && !is_singular ? fo_find_step(s, mu) : INFINITY;
        if (attempt > 0 ? error <= first || attempt == 2 : error <= 100 * FO_REFINED || !inertia->small) return error;
        if (attempt == 0 && isinf(error) && !s->factor.is_bold) return error;
        first = error;
    }
}

/* Shifts the Hessian, from `shift` on, until the step leads downhill. Rows get some slack if they are dependent. */
static int fo_newton_step(fo_state *s, real mu, real shift)
{
    const real first = s->last_shift == 0 ? FO_FIRST_SHIFT : fo_max(s->last_shift / 3, FO_LEAST_SHIFT);
    int is_raised = 0;
    fo_linearize_barrier(s, mu);
    for (s->shift = shift; s->shift < FO_MOST_SHIFT;) {
        fo_inertia inertia;
        if (fo_attempt_step(s, mu, &inertia) <= FO_UNSOLVED) {
            if (is_raised) s->last_shift = s->shift;
            return 1;
        }
        const ptrdiff_t excess = inertia.negative - s->m;
        const int is_of_rows = inertia.dependent || excess < 0 || (excess == 0 && !inertia.flat);
        if (is_of_rows && s->own_m > 0 && s->slack < fo_slack_for(mu)) {
            s->slack = fo_slack_for(mu);
            if (excess <= 0) continue;
        }
        if (is_raised) s->shift *= s->last_shift == 0 || s->shift > 1e5 * s->last_shift ? 100 : 8;
        else s->shift = fo_max(8 * shift, first);
        is_raised = 1;
    }
    return 0;
}

/* The multipliers of the rows that fit the gradient best, unless they are absurdly large. */
static void fo_estimate_multipliers(fo_state *s)
{
    const real absurd = 1e3;
    fo_clear(s->y, s->m);
    if (s->own_m == 0) return;
    fo_clear(s->hessian, s->p->hessian.count);
    fo_clear(s->sigma, s->size);
    s->shift = 1;
    /* Slack only where it is needed: on a fine grid it would outweigh the least singular values, and bias the fit. */
    for (s->slack = 0;; s->slack = FO_DEPENDENT) {
        fo_set_diagonal(s);
        const fo_inertia inertia = fo_factorize(s);
        if (s->slack > 0 || (!inertia.dependent && inertia.negative == s->m)) break;
    }
    fo_clear(s->right, s->size);
    for (ptrdiff_t j = 0; j < s->n; j++) s->right[j] = fo_is_fixed(s, j) ? 0 : -s->gradient[j];
    for (ptrdiff_t k = 0; k < s->bounds; k++) s->right[s->bounded[k]] += s->sign[k] * s->z[k];
    if (fo_kkt_solve(s) <= FO_UNSOLVED && fo_largest(s->solution + s->n, s->own_m) <= absurd)
        fo_copy(s->y, s->solution + s->n, s->m);
    s->slack = 0;
}
