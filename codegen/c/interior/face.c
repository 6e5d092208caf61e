/* Newton's method on a face: the active limits hold as equations, and the others are left out. It works on `trial` and
   `other_y`, so that the barrier's point is kept. `active` is -1 at a lower limit, 1 at an upper one and 0 if free. */

#define FO_HELD 2                               /* in `active`: fixed, or a variable that nothing depends on */
#define FO_FIRM FO_PRECISION(1e-9, 1e-5)        /* of the terms beside it: a multiplier that holds its limit */
#define FO_TRUSTED 0.3                          /* the relative change up to which a sign is trusted */
#define FO_HAIR FO_PRECISION(1e-100, 1e-15)     /* a move away from 0 */

/* Where member i of v is to lie. A kink may lie on a bound, and only the slope inside it counts. */
static real fo_active_limit(const fo_state *s, ptrdiff_t i)
{
    const fo_nlp *p = s->p;
    const real side = s->active[i];
    if (i >= s->n) return (side < 0 ? s->lower : s->upper)[i];
    if (side == FO_HELD) return s->trial.v[i];
    const real limit = side < 0 ? p->lower[i] : p->upper[i];
    return p->sides ? fo_clip(limit - side * (4 * FO_EPS * fabs(limit) + FO_HAIR), p->lower[i], p->upper[i]) : limit;
}

/* A limit is taken for active where its multiplier exceeds its gap. It gives whether some variable is unused. */
static int fo_guess_face(fo_state *s)
{
    const fo_pattern *J = &s->p->jacobian, *H = &s->p->hessian;
    int has_unused = 0;
    for (ptrdiff_t i = 0; i < s->size; i++) s->active[i] = i < s->n && s->gradient[i] == 0 ? FO_HELD : 0;
    for (ptrdiff_t e = 0; e < J->count; e++) s->active[J->columns[e]] = 0;
    for (ptrdiff_t e = 0; e < H->count; e++) s->active[H->rows[e]] = s->active[H->columns[e]] = 0;
    for (ptrdiff_t i = 0; i < s->size; i++) {
        if (fo_is_fixed(s, i)) s->active[i] = FO_HELD;
        else has_unused |= s->active[i] == FO_HELD;
    }
    for (ptrdiff_t k = 0; k < s->bounds; k++) {
        const fo_int i = s->bounded[k];
        const int is_nearer = s->active[i] == 0 || (s->active[i] < 0 && s->at.gap[k] < s->at.gap[k - 1]);
        const int is_on = s->at.gap[k] <= 4 * FO_EPS * fabs(s->limit[k]) + 2 * FO_FREE;
        if ((s->z[k] > s->at.gap[k] || is_on) && is_nearer) s->active[i] = -s->sign[k];
    }
    fo_copy(s->trial.v, s->at.v, s->size);
    fo_copy(s->trial.rows, s->at.rows, s->m);
    fo_copy(s->other_y, s->y, s->m);
    s->trial.f = s->at.f;
    return has_unused;
}

/* Leaves the step of x and y in `dv`. At its end, `force` has the bounds' multipliers, and then minus the rows. */
static int fo_step_on_face(fo_state *s, fo_inertia *inertia)
{
    const ptrdiff_t n = s->n;
    for (ptrdiff_t i = 0; i < s->m; i++)
        if (s->active[n + i] == 0) s->other_y[i] = 0;
    fo_find_slope(s, 1, s->other_y);
    if (!fo_find_hessian(s, s->trial.v, 1, s->other_y)) return 0;
    /* What seems singular may be rounding from small pivots, or else dependent rows. */
    for (int attempt = 0; attempt < 4; attempt++) {
        s->factor.is_wary = attempt % 2;
        s->slack = attempt < 2 ? 0 : FO_DEPENDENT;
        for (ptrdiff_t j = 0; j < n; j++) s->diagonal[j] = s->active[j] != 0 ? FO_FROZEN : 0;
        for (ptrdiff_t i = n; i < s->size; i++) s->diagonal[i] = s->active[i] != 0 ? -fo_row_slack(s, i) : -FO_FROZEN;
        *inertia = fo_factorize(s);
        s->factor.is_wary = 0;
        if (s->m == 0 || !(inertia->flat || inertia->negative < s->m || (inertia->dependent && attempt < 2))) break;
    }
    if (inertia->flat) return 0;
    for (ptrdiff_t i = 0; i < s->size; i++) {
        s->dv[i] = i < n && s->active[i] != 0 ? fo_active_limit(s, i) - s->trial.v[i] : 0;
        s->force[i] = i < n ? -s->slope[i] : -s->trial.rows[i - n];
    }
    fo_subtract_product(s, s->dv, s->force);
    for (ptrdiff_t j = 0; j < n; j++) s->right[j] = s->active[j] != 0 ? 0 : s->force[j];
    for (ptrdiff_t i = n; i < s->size; i++) s->right[i] = s->active[i] != 0 ? s->force[i] + fo_active_limit(s, i) : 0;
    if (!isfinite(fo_kkt_solve(s))) return 0;
    fo_subtract_product(s, s->solution, s->force);
    fo_add(s->dv, 1, s->solution, s->size);
    return 1;
}

/* The sizes of the terms of the Lagrangian's gradient, then of each row, for variables of these sizes. A derived
   variable, and its row's multiplier, count as large as their own terms. */
static void fo_size_terms(const fo_state *s, const real *sizes, const real *y, real *terms)
{
    const fo_pattern *J = &s->p->jacobian, *H = &s->p->hessian;
    real *size = s->right;
    fo_clear(terms + s->n, s->m);
    for (ptrdiff_t j = 0; j < s->n; j++) {
        terms[j] = fabs(s->gradient[j]);
        size[j] = fabs(sizes[j]);
    }
    for (ptrdiff_t e = 0; e < J->count; e++) {
        const ptrdiff_t i = s->n + J->rows[e];
        terms[i] += fabs(s->jacobian[e]) * size[J->columns[e]];
        if (J->rows[e] >= s->own_m) size[i - s->m] = terms[i];
    }
    for (ptrdiff_t e = 0; e < H->count; e++) {
        terms[H->rows[e]] += fabs(s->hessian[e]) * size[H->columns[e]];
        if (H->rows[e] != H->columns[e]) terms[H->columns[e]] += fabs(s->hessian[e]) * size[H->rows[e]];
    }
    for (ptrdiff_t e = J->count - 1; e >= 0; e--) {
        const fo_int i = J->rows[e];
        terms[J->columns[e]] += fabs(s->jacobian[e] * (i < s->own_m ? y[i] : terms[i + s->n - s->m]));
    }
}

typedef enum { FO_ALL_FIRM, FO_CHANGING, FO_RELEASED } fo_grip;

/* Releases each limit whose multiplier, after the step, has the wrong sign or is lost among the other terms. */
static fo_grip fo_release_limits(const fo_state *s)
{
    const fo_pattern *J = &s->p->jacobian;
    const ptrdiff_t n = s->n;
    real *terms = s->sigma, *least = s->residual;
    fo_grip grip = FO_ALL_FIRM;
    fo_size_terms(s, s->trial.v, s->other_y, terms);
    for (ptrdiff_t i = 0; i < s->size; i++) least[i] = i < n ? FO_FIRM * terms[i] : INFINITY;
    for (ptrdiff_t e = 0; e < J->count; e++) {
        const fo_int i = (fo_int)n + J->rows[e];
        if (fabs(s->active[i]) == 1 && s->jacobian[e] != 0)
            least[i] = fo_min(least[i], least[J->columns[e]] / fabs(s->jacobian[e]));
    }
    for (ptrdiff_t i = 0; i < s->size; i++) {
        if (fabs(s->active[i]) != 1) continue;
        const real before = i < n ? -s->slope[i] : s->other_y[i - n], after = i < n ? s->force[i] : before + s->dv[i];
        if (!(s->active[i] * after > least[i])) {
            s->active[i] = 0;
            grip = FO_RELEASED;
        } else if (grip == FO_ALL_FIRM && fabs(after - before) > FO_TRUSTED * fabs(after)) {
            grip = FO_CHANGING;
        }
    }
    return grip;
}

/* Takes the step, and makes active the limits that it crosses. */
static int fo_move_on_face(fo_state *s, int moves_x)
{
    fo_point *trial = &s->trial;
    for (ptrdiff_t i = 0; i < s->size && moves_x; i++) {
        const real value = i < s->n ? trial->v[i] + s->dv[i] : -s->force[i];
        if (s->active[i] == 0) s->active[i] = value < s->lower[i] ? -1 : value > s->upper[i] ? 1 : 0;
        if (i < s->n) trial->v[i] = s->active[i] != 0 ? fo_active_limit(s, i) : value;
    }
    fo_add(s->other_y, 1, s->dv + s->n, s->m);
    fo_evaluate_rows(s, trial);
    return isfinite(trial->f) && fo_finite(trial->rows, s->m) && fo_differentiate(s, trial->v);
}
