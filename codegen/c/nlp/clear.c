/* Polishes the end of a run by Newton's method on its active set, and says whether that is a clear case: a regular,
   strictly complementary KKT point whose Newton matrix has a minimum's inertia, with a margin over all that the point's
   own uncertainty could change. It declines everything else, which the full check then looks at.

   The unknowns are the n variables, then the m multipliers, as in the factor. The matrix is equilibrated. */

#define CLEAR_STEPS 8
#define CLEAR_EXACT 2e-15    /* a relative residual that no step can improve on */
#define CLEAR_ACCEPTED 1e-12 /* one that is put down to rounding, once it stops shrinking */
#define CLEAR_FLOOR 1e-8     /* of the largest equation: the least size of one whose own terms are all rounding errors */
#define CLEAR_CANCELLED 1e-3 /* a variable that ends within this share of its step from 0 is put there */
#define CLEAR_ROUNDING 1e-15 /* of an equation's terms */
#define CLEAR_INVERSE 1e7    /* the norm of the inverse from which curvature or independence is in doubt */
#define CLEAR_SOLVED 1e-4    /* the residual of a probe which shows that the factors are those of the matrix */
#define CLEAR_MARGIN 10      /* over uncertainties, which are estimates */
#define CLEAR_CERTAIN 1e-7   /* of a variable's size: the most uncertainty, that margin included */
#define CLEAR_NUDGE 1e-11    /* of each variable: it shows derivatives that are rounding errors, or beside a root */
#define CLEAR_HAIR 1e-100    /* the same for a variable at 0 */
#define CLEAR_FIRM 1e-8      /* of the terms beside it: the least multiplier of an active limit, or slack of another */

typedef struct {
    real objective;
    real is_bent; /* the objective, or the sum of the weighted rows, is seen not to be convex */
} clear_figures;

typedef struct {
    fo_state s;
    ptrdiff_t of_objective; /* the Hessian's entries that are the objective's, which come first */
    real *u, *values;       /* the unknowns; the variables and the rows */
    real *sides;            /* -1 or 1 at a limit, 0 between them */
    real *slope, *terms;    /* of the Lagrangian, then each active row's distance from its limit; the size of each */
    real *scale, *hessian, *jacobian; /* the last two as the model gives them */
    real objective;
} clear_point;

static real clear_limit(const clear_point *c, ptrdiff_t i, real side)
{
    const fo_nlp *p = c->s.p;
    return i < p->n ? (side < 0 ? p->lower : p->upper)[i] : (side < 0 ? p->row_lower : p->row_upper)[i - p->n];
}

static int clear_is_fixed(const clear_point *c, ptrdiff_t i)
{
    return clear_limit(c, i, -1) == clear_limit(c, i, 1);
}

/* A free variable, or an active row. */
static int clear_is_unknown(const clear_point *c, ptrdiff_t i)
{
    return (c->sides[i] == 0) == (i < c->s.n);
}

/* Positive if the limit is active with the right sign. */
static real clear_pressure(const clear_point *c, ptrdiff_t i)
{
    return c->sides[i] * (i < c->s.n ? -c->slope[i] : c->u[i]);
}

/* Evaluates everything at u. It fails where anything is not finite. */
static int clear_evaluate(clear_point *c)
{
    const fo_nlp *p = c->s.p;
    const fo_pattern J = p->jacobian, H = p->hessian;
    const ptrdiff_t n = p->n;
    const real *u = c->u;
    fo_copy(c->values, u, n);
    c->objective = p->values(p->context, u, c->values + n);
    p->derivatives(p->context, u, c->slope, c->jacobian);
    p->curvature(p->context, u, 1, u + n, c->hessian);
    for (ptrdiff_t i = 0; i < c->s.size; i++) {
        if (i >= n) c->slope[i] = c->sides[i] == 0 ? 0 : c->values[i] - clear_limit(c, i, c->sides[i]);
        c->terms[i] = fabs(i < n ? c->slope[i] : c->values[i]);
    }
    for (ptrdiff_t e = 0; e < J.count; e++) {
        const ptrdiff_t i = n + J.rows[e], j = J.columns[e];
        c->slope[j] += c->jacobian[e] * u[i];
        c->terms[j] += fabs(c->jacobian[e] * u[i]);
        c->terms[i] += fabs(c->jacobian[e] * u[j]);
    }
    for (ptrdiff_t e = 0; e < H.count; e++) {
        const ptrdiff_t i = H.rows[e], j = H.columns[e];
        c->terms[i] += fabs(c->hessian[e] * u[j]);
        if (i != j) c->terms[j] += fabs(c->hessian[e] * u[i]);
    }
    return isfinite(c->objective) && fo_finite(c->terms, c->s.size);
}

/* Adds the limits that are crossed, and lets go of those that pull. It gives whether there were any. */
static int clear_correct(clear_point *c)
{
    int changed = 0;
    for (ptrdiff_t i = 0; i < c->s.size; i++) {
        const real side = c->sides[i];
        if (clear_is_fixed(c, i)) continue;
        if (side == 0) c->sides[i] = (c->values[i] >= clear_limit(c, i, 1)) - (c->values[i] <= clear_limit(c, i, -1));
        else if (clear_pressure(c, i) < 0) c->sides[i] = 0;
        if (i < c->s.n && side == 0 && clear_pressure(c, i) < 0) c->sides[i] = 0;
        if (i >= c->s.n && c->sides[i] == 0) c->u[i] = 0;
        changed |= c->sides[i] != side;
    }
    return changed;
}

/* The largest scaled entry in each row of the matrix. The rows' and the objective's curvature count apart, so that what
   is left where they cancel stays small. */
static void clear_find_largest(const clear_point *c, real *largest)
{
    const fo_pattern J = c->s.p->jacobian, H = c->s.p->hessian;
    fo_clear(largest, c->s.size);
    for (ptrdiff_t e = 0; e < H.count + J.count; e++) {
        const ptrdiff_t k = e - H.count, i = k < 0 ? H.rows[e] : c->s.n + J.rows[k], j = k < 0 ? H.columns[e] : J.columns[k];
        const real size = fabs(k < 0 ? c->hessian[e] : c->jacobian[k]) * c->scale[i] * c->scale[j];
        largest[i] = fo_max(largest[i], size);
        largest[j] = fo_max(largest[j], size);
    }
}

/* Ruiz's method, from units in which the greatest curvature and each row's greatest slope are 1. What is no unknown
   gets a scale of 0. It fails if an unknown is in no equation. */
static int clear_equilibrate(clear_point *c)
{
    const ptrdiff_t n = c->s.n, size = c->s.size;
    real *largest = c->s.residual;
    for (ptrdiff_t i = 0; i < size; i++) c->scale[i] = i < n && c->sides[i] == 0;
    clear_find_largest(c, largest);
    const real curvature = fo_largest(largest, n), unit = curvature > 0 ? 1 / sqrt(curvature) : 1;
    for (ptrdiff_t i = 0; i < size; i++) c->scale[i] = clear_is_unknown(c, i) * (i < n ? unit : 1);
    for (int pass = 0; pass < 5; pass++) {
        clear_find_largest(c, largest);
        for (ptrdiff_t i = pass ? 0 : n; i < size; i++)
            if (c->scale[i] != 0) c->scale[i] /= pass ? sqrt(largest[i]) : largest[i];
        if (!fo_finite(c->scale, size)) return 0;
    }
    return 1;
}

/* Whether the scaled matrix has the inertia of a minimum, to judge by its pivots. */
static int clear_factorize(clear_point *c)
{
    fo_state *s = &c->s;
    const fo_pattern J = s->p->jacobian, H = s->p->hessian;
    const real *scale = c->scale;
    for (ptrdiff_t e = 0; e < H.count; e++) s->hessian[e] = c->hessian[e] * scale[H.rows[e]] * scale[H.columns[e]];
    for (ptrdiff_t e = 0; e < J.count; e++) s->jacobian[e] = c->jacobian[e] * scale[s->n + J.rows[e]] * scale[J.columns[e]];
    for (ptrdiff_t i = 0; i < s->size; i++) s->diagonal[i] = scale[i] != 0 ? 0 : i < s->n ? FO_FROZEN : -FO_FROZEN;
    const fo_inertia inertia = fo_factorize(s);
    return inertia.negative == s->m && !inertia.flat;
}

/* The least relative change in their terms that makes the equations hold. If `lenient`, an equation may have more terms
   than show: all its own may be rounding errors, and those of a slope may cancel unseen, as in a fit. */
static real clear_error(const clear_point *c, int lenient)
{
    const real hidden = 0.1 * sqrt(fabs(c->objective));
    real largest = 0, error = 0;
    for (ptrdiff_t i = 0; i < c->s.size; i++) largest = fo_max(largest, c->scale[i] * c->terms[i]);
    for (ptrdiff_t i = 0; i < c->s.size; i++) {
        const real size = c->scale[i] * c->terms[i] + (lenient ? CLEAR_FLOOR * largest + (i < c->s.n ? hidden : 0) : 0);
        if (c->scale[i] != 0 && c->slope[i] != 0) error = fo_max(error, c->scale[i] * fabs(c->slope[i]) / size);
    }
    return error;
}

/* Leaves Newton's step, scaled, in the state's solution. */
static int clear_find_step(clear_point *c)
{
    for (ptrdiff_t i = 0; i < c->s.size; i++) c->s.right[i] = -c->slope[i] * c->scale[i];
    return fo_kkt_solve(&c->s) <= FO_UNSOLVED;
}

/* It ends with the factors and the step at a point where the equations hold to rounding, or fails. */
static int clear_polish(clear_point *c)
{
    real last = INFINITY;
    for (int step = 0; step < CLEAR_STEPS; step++) {
        if (!clear_evaluate(c)) return 0;
        const int is_corrected = step && clear_correct(c);
        if (is_corrected) {
            last = INFINITY;
            if (!clear_evaluate(c)) return 0;
        }
        if ((!step || is_corrected) && !clear_equilibrate(c)) return 0;
        if (!clear_factorize(c) || !clear_find_step(c)) return 0;
        const real error = clear_error(c, 0);
        if (error <= CLEAR_EXACT || (error > last / 4 && clear_error(c, 1) <= CLEAR_ACCEPTED)) return 1;
        last = error;
        for (ptrdiff_t i = 0; i < c->s.size; i++) {
            const real move = c->s.solution[i] * c->scale[i];
            c->u[i] = fabs(c->u[i] + move) <= CLEAR_CANCELLED * fabs(move) ? 0 : c->u[i] + move;
            if (i < c->s.n) c->u[i] = fo_clip(c->u[i], clear_limit(c, i, -1), clear_limit(c, i, 1));
        }
    }
    return 0;
}

/* An estimate of the inverse's norm, by inverse iteration. Refinement converges from a jumbled vector only if no matrix
   between the factors' product and the true one is singular, so that the pivots' signs are those of the true one. */
static real clear_inverse_norm(const clear_point *c)
{
    const fo_state *s = &c->s;
    real norm = 0;
    for (ptrdiff_t i = 0; i < s->size; i++) s->right[i] = c->scale[i] != 0 ? fo_jumbled(i) : 0;
    for (int pass = 0; pass < 2; pass++) {
        if (!isfinite(fo_kkt_solve(s)) || !(fo_find_residual(s, s->solution) <= CLEAR_SOLVED)) return INFINITY;
        norm = fo_largest(s->solution, s->size);
        for (ptrdiff_t i = 0; i < s->size && norm > 0; i++) s->right[i] = s->solution[i] / norm;
    }
    return norm;
}

/* The scaled size of each variable. One that belongs at 0 has none of its own, and takes that of those it is tied to. */
static void clear_find_sizes(const clear_point *c, real *sizes)
{
    const fo_state *s = &c->s;
    const fo_pattern J = s->p->jacobian, H = s->p->hessian;
    for (ptrdiff_t j = 0; j < s->n; j++) sizes[j] = c->scale[j] != 0 ? fabs(c->u[j]) / c->scale[j] : 0;
    for (ptrdiff_t e = 0; e < J.count; e++) {
        const ptrdiff_t i = s->n + J.rows[e], j = J.columns[e];
        sizes[j] = fo_max(sizes[j], fabs(s->jacobian[e]) * c->terms[i] * c->scale[i]);
    }
    for (ptrdiff_t e = 0; e < H.count; e++) {
        const ptrdiff_t i = H.rows[e], j = H.columns[e];
        sizes[i] = fo_max(sizes[i], fabs(c->hessian[e] * c->u[j]) * c->scale[i]);
        sizes[j] = fo_max(sizes[j], fabs(c->hessian[e] * c->u[i]) * c->scale[j]);
    }
}

/* How far each unknown may be from the exact point: the step, and that which the equations' rounding could cause. It
   fails if that is too far for some variable. */
static int clear_find_doubt(const clear_point *c, real *doubt)
{
    const fo_state *s = &c->s;
    real *sizes = s->residual;
    for (ptrdiff_t i = 0; i < s->size; i++) {
        doubt[i] = s->solution[i];
        s->right[i] = CLEAR_ROUNDING * c->terms[i] * c->scale[i] * fo_jumbled(i + s->size);
    }
    if (!(fo_kkt_solve(s) <= FO_UNSOLVED)) return 0;
    clear_find_sizes(c, sizes);
    for (ptrdiff_t i = 0; i < s->size; i++) {
        doubt[i] = CLEAR_MARGIN * (fabs(doubt[i]) + fabs(s->solution[i]));
        if (i < s->n && !(doubt[i] <= CLEAR_CERTAIN * sizes[i])) return 0;
        doubt[i] *= c->scale[i];
    }
    return 1;
}

/* Whether each active limit has a multiplier that counts in some slope, and each other limit some room. */
static int clear_is_strict(const clear_point *c)
{
    const fo_pattern J = c->s.p->jacobian;
    const ptrdiff_t n = c->s.n;
    real *share = c->s.residual;
    for (ptrdiff_t i = 0; i < c->s.size; i++) share[i] = i < n ? clear_pressure(c, i) / c->terms[i] : 0;
    for (ptrdiff_t e = 0; e < J.count; e++) {
        const ptrdiff_t i = n + J.rows[e], j = J.columns[e];
        if (c->sides[j] == 0 && c->terms[j] > 0)
            share[i] = fo_max(share[i], clear_pressure(c, i) * fabs(c->jacobian[e]) / c->terms[j]);
    }
    for (ptrdiff_t i = 0; i < c->s.size; i++) {
        const real room = fo_min(c->values[i] - clear_limit(c, i, -1), clear_limit(c, i, 1) - c->values[i]);
        if (clear_is_fixed(c, i)) continue;
        if (c->sides[i] != 0 ? !(share[i] > CLEAR_FIRM) : !(room > CLEAR_FIRM * (i < n ? fabs(c->u[i]) : c->terms[i])))
            return 0;
    }
    return 1;
}

/* Whether the matrix, the multipliers and the slacks are much the same a doubt away, on this side. `there` is work. */
static int clear_is_steady(const clear_point *c, clear_point *there, const real *doubt, real side, real inverse_norm)
{
    const fo_pattern J = c->s.p->jacobian, H = c->s.p->hessian;
    const ptrdiff_t n = c->s.n;
    real *change = c->s.residual;
    for (ptrdiff_t i = 0; i < c->s.size; i++) {
        const real reach = doubt[i] + CLEAR_NUDGE * fabs(c->u[i]) + (i < n ? CLEAR_HAIR : 0);
        there->u[i] = c->u[i] + reach * (i < n && c->sides[i] != 0 ? -c->sides[i] : copysign(1, side * fo_jumbled(i)));
        if (i < n) there->u[i] = fo_clip(there->u[i], clear_limit(c, i, -1), clear_limit(c, i, 1));
    }
    if (!clear_evaluate(there)) return 0;
    fo_clear(change, c->s.size);
    for (ptrdiff_t e = 0; e < H.count + J.count; e++) {
        const ptrdiff_t k = e - H.count, i = k < 0 ? H.rows[e] : n + J.rows[k], j = k < 0 ? H.columns[e] : J.columns[k];
        const real entry = k < 0 ? there->hessian[e] - c->hessian[e] : there->jacobian[k] - c->jacobian[k];
        change[i] += fabs(entry) * c->scale[i] * c->scale[j];
        change[j] += fabs(entry) * c->scale[i] * c->scale[j];
    }
    for (ptrdiff_t i = 0; i < c->s.size; i++) {
        const real room = fo_min(c->values[i] - clear_limit(c, i, -1), clear_limit(c, i, 1) - c->values[i]);
        const real margin = c->sides[i] != 0 ? clear_pressure(c, i) : room;
        const real moved = c->sides[i] != 0 ? clear_pressure(there, i) - margin : there->values[i] - c->values[i];
        if (!clear_is_fixed(c, i) && !(CLEAR_MARGIN * fabs(moved) < margin)) return 0;
    }
    return CLEAR_MARGIN * inverse_norm * fo_largest(change, c->s.size) < 1;
}

/* Whether these entries of the Hessian bend down along one variable that may move, or in the plane of two. */
static int clear_bends_down(const clear_point *c, ptrdiff_t first, ptrdiff_t end)
{
    const fo_pattern H = c->s.p->hessian;
    real *diagonal = c->s.residual;
    fo_clear(diagonal, c->s.n);
    for (ptrdiff_t e = first; e < end; e++)
        if (H.rows[e] == H.columns[e]) diagonal[H.rows[e]] = c->hessian[e];
    const real noise = CLEAR_FIRM * fo_largest(c->hessian + first, end - first);
    for (ptrdiff_t e = first; e < end; e++) {
        const ptrdiff_t i = H.rows[e], j = H.columns[e];
        if (c->sides[i] != 0 || c->sides[j] != 0) continue;
        if (i == j ? c->hessian[e] < -noise : fabs(c->hessian[e]) > 1.001 * sqrt(fabs(diagonal[i] * diagonal[j])) + noise)
            return 1;
    }
    return 0;
}

/* A limit is taken for active if its multiplier exceeds its slack. */
static void clear_begin(clear_point *c, const real *x, const real *multipliers)
{
    const fo_nlp *p = c->s.p;
    fo_copy(c->values, x, p->n);
    p->values(p->context, x, c->values + p->n);
    for (ptrdiff_t i = 0; i < c->s.size; i++) {
        const real multiplier = multipliers[i < p->n ? p->m + i : i - p->n], side = multiplier < 0 ? -1 : 1;
        const real slack = side * (clear_limit(c, i, side) - c->values[i]);
        c->sides[i] = clear_is_fixed(c, i) ? 1 : fabs(multiplier) > slack ? side : 0;
        c->u[i] = i >= p->n ? fabs(c->sides[i]) * multiplier : c->sides[i] != 0 ? clear_limit(c, i, side) : x[i];
    }
}

static void clear_report(clear_point *c, real *x, real *multipliers, clear_figures *figures)
{
    const fo_nlp *p = c->s.p;
    figures->objective = c->objective;
    figures->is_bent = clear_bends_down(c, 0, c->of_objective) || clear_bends_down(c, c->of_objective, p->hessian.count);
    fo_copy(x, c->u, p->n);
    fo_copy(multipliers, c->u + p->n, p->m);
    for (ptrdiff_t j = 0; j < p->n; j++) multipliers[p->m + j] = c->sides[j] != 0 ? -c->slope[j] : 0;
}

static void clear_lay_out(clear_point *c, real *memory)
{
    real **const vectors[] = {&c->sides, &c->scale, &c->slope, &c->values, &c->terms, &c->u};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++, memory += c->s.size) *vectors[k] = memory;
    c->hessian = memory;
    c->jacobian = memory + c->s.p->hessian.count;
}

/* In a clear case it gives 1, x and the multipliers are exact, and `kept` has the vectors of clear_lay_out. That and
   `spare` have room for those. */
static int clear_case(const fo_nlp *p, ptrdiff_t of_objective, real *x, real *multipliers, real *work, real *kept,
                      real *spare, clear_figures *figures)
{
    fo_nlp_info counts = {0};
    clear_point c, there;
    fo_open(&c.s, p, &counts, work);
    c.of_objective = of_objective;
    clear_lay_out(&c, kept);
    there = c;
    clear_lay_out(&there, spare);
    real *doubt = there.sides;
    there.sides = c.sides;

    clear_begin(&c, x, multipliers);
    if (!clear_polish(&c) || !clear_find_doubt(&c, doubt) || !clear_is_strict(&c)) return 0;
    const real inverse_norm = clear_inverse_norm(&c);
    if (!(inverse_norm <= CLEAR_INVERSE)) return 0;
    if (!clear_is_steady(&c, &there, doubt, 1, inverse_norm) || !clear_is_steady(&c, &there, doubt, -1, inverse_norm))
        return 0;
    clear_report(&c, x, multipliers, figures);
    return 1;
}
