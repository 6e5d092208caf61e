/* The kind of the point. It is a strict minimum if firm multipliers hold a face on which the Newton matrix has a
   minimum's inertia, and that matrix speaks for the stationary point nearby. Where it doesn't, only convexity helps. */

#define FO_NUDGE (FO_PRECISION(100, 4) * FO_EPS)
#define FO_SOFT FO_PRECISION(1e6, 1e2) /* the move for a unit force, from which on the slope's rounding may matter */
#define FO_ROUNDS 8      /* Newton steps on faces */
#define FO_BEYOND 12     /* so many Newton steps cross the stationary point of any power up to the eleventh */
#define FO_CONTRACTIONS 12

typedef struct {
    real tol;    /* as in the options */
    int moves_x; /* 0 if the point is only to be checked */
    int is_last; /* the method will get no nearer */
} fo_standard;

static int fo_meets(const fo_nlp_info *info, real tol)
{
    return info->stationarity <= tol && info->violation <= tol;
}

/* Whether the step on the face changes no variable's leading digits, or is small and only rounding. */
static int fo_is_negligible(const fo_state *s, real *last_length)
{
    const real length = fo_largest(s->dv, s->own_n), size = fo_largest(s->trial.v, s->own_n), before = *last_length;
    const real rounding = FO_NUDGE * fo_max(size, fo_clip(fo_largest(s->extent, s->own_n), FO_HAIR, 1));
    *last_length = length;
    if (length > before / 2 && length <= FO_NEGLIGIBLE * size) return 1;
    for (ptrdiff_t j = 0; j < s->own_n; j++)
        if (fabs(s->dv[j]) > FO_PRECISION(1e-9, 1e-4) * fabs(s->trial.v[j]) + rounding) return 0;
    return 1;
}

/* A point so many steps on, and a little more than rounding aside. */
static void fo_place_probe(const fo_state *s, real steps, real *probe)
{
    for (ptrdiff_t i = 0; i < s->size; i++) {
        const real value = i < s->n ? s->trial.v[i] : s->other_y[i - s->n];
        const real aside = (FO_NUDGE * fabs(value) + (i < s->n ? FO_HAIR : 0)) * fo_jumbled(i);
        probe[i] = value + steps * s->dv[i] + (steps > 0 ? aside : -aside);
        if (i >= s->n) continue;
        probe[i] = s->active[i] != 0 ? fo_active_limit(s, i) : fo_clip(probe[i], s->lower[i], s->upper[i]);
    }
}

/* Where the curvature is faint, a slope may have rounded to 0 far from any stationary point. So along the softest
   direction the slope must change as the Hessian says, over some distance short of the point's size. */
static int fo_slope_follows(const fo_state *s)
{
    const ptrdiff_t n = s->n;
    real *probe = s->dz, *soft = s->dz + s->size, *before = s->sigma, t = INFINITY;
    int follows = 0;
    for (ptrdiff_t i = 0; i < s->size; i++) s->right[i] = i < s->own_n && s->active[i] == 0 ? fo_jumbled(i) : 0;
    fo_clear(soft, s->size);
    fo_ldl_add_solution(&s->factor, s->right, soft);
    const real softness = fo_largest(soft, s->own_n), size = fo_max(fo_largest(s->trial.v, s->own_n), 1);
    if (softness <= FO_SOFT) return 1;
    for (ptrdiff_t j = 0; j < s->own_n; j++)
        if (s->trial.v[j] != 0 && soft[j] != 0) t = fo_min(t, FO_NEGLIGIBLE * fabs(s->trial.v[j] / soft[j]));
    fo_clear(soft + n, s->m);
    fo_find_slope(s, 1, s->other_y);
    fo_copy(before, s->slope, n);
    for (t = fo_clip(t * softness, FO_EPS * size, FO_NEGLIGIBLE * size); !follows && t < size; t *= 30) {
        fo_clear(s->solution, s->size);
        for (ptrdiff_t j = 0; j < n; j++) {
            probe[j] = fo_clip(s->trial.v[j] + t * (soft[j] / softness), s->lower[j], s->upper[j]);
            s->solution[j] = probe[j] - s->trial.v[j];
        }
        if (!fo_differentiate(s, probe)) break;
        fo_copy(s->defect, s->other_y, s->m);
        fo_find_slope(s, 1, s->defect);
        fo_subtract(s->right, s->slope, before, n);
        fo_subtract_product(s, s->solution, s->right);
        const real moved = fo_largest(s->solution, s->own_n);
        fo_clear(s->right + n, s->m);
        fo_clear(s->solution, s->size);
        fo_ldl_add_solution(&s->factor, s->right, s->solution);
        follows = fo_largest(s->solution, s->own_n) < FO_TRUSTED * moved;
    }
    return follows;
}

/* Whether the factors also serve the matrix beyond the stationary point: refinement with it must converge fast. Beside
   an inflection or the floor of a valley it doesn't, nor where a pivot was only rounding. It spoils the derivatives. */
static int fo_is_steady(const fo_state *s)
{
    const fo_nlp *p = s->p;
    real *probe = s->dz, *error = s->solution;
    for (int side = -1; side <= 1; side += 2) {
        fo_place_probe(s, (real)(side * FO_BEYOND), probe);
        if (p->sides && p->sides(p->context, probe) != p->sides(p->context, s->trial.v)) return 0;
    }
    if (!fo_differentiate(s, probe) || !fo_find_hessian(s, probe, 1, probe + s->n)) return 0;
    for (ptrdiff_t e = 0; e < p->hessian.count; e++) s->hessian[e] *= 1 + FO_NUDGE * fo_jumbled(e);
    fo_clear(s->right, s->size);
    for (ptrdiff_t i = 0; i < s->size; i++) error[i] = i < s->n && s->active[i] == 0 ? fo_jumbled(i) : 0;
    for (int k = 0; k < FO_CONTRACTIONS; k++) {
        fo_find_residual(s, error);
        fo_ldl_add_solution(&s->factor, s->residual, error);
        if (k > 0 && fo_largest(error, s->n) <= FO_PRECISION(1e-6, 1e-5)) return fo_finite(error, s->n);
    }
    return 0;
}

/* A wrong inertia shows a way down only if the rows are independent, and no limit that was left out is near. */
static fo_verdict fo_wrong_kind(const fo_state *s, const fo_inertia *inertia)
{
    ptrdiff_t directions = 0;
    int is_held = 0;
    if (s->slack > 0 || inertia->enlarged_rows) return FO_DEGENERATE;
    for (ptrdiff_t k = 0; k < s->bounds; k++) {
        const fo_int i = s->bounded[k];
        is_held |= fabs(s->active[i]) == 1;
        if (s->active[i] == 0 && s->at.gap[k] * FO_NEGLIGIBLE < s->z[k]) return FO_DEGENERATE;
    }
    for (ptrdiff_t i = 0; i < s->size; i++) directions += i < s->n ? s->active[i] == 0 : -(s->active[i] != 0);
    return !is_held && inertia->negative - s->m == directions ? FO_STRICT_LOCAL_MAXIMUM : FO_SADDLE;
}

/* For a minimum, `trial` is the point and `info` has its figures. */
static fo_verdict fo_verdict_on_face(fo_state *s, const fo_standard *standard)
{
    const int has_unused = fo_guess_face(s);
    real length = INFINITY;
    for (int round = 0; round < FO_ROUNDS; round++) {
        fo_inertia inertia;
        if (!fo_step_on_face(s, &inertia) || inertia.negative < s->m) break;
        const fo_grip grip = fo_release_limits(s);
        if (grip == FO_RELEASED) continue;
        const int is_still = fo_is_negligible(s, &length);
        /* The barrier's multipliers balance the gradient at its own point. */
        if (round == 0 && standard->tol > 0) fo_find_slope(s, 1, s->y);
        fo_measure(s, &s->trial, round == 0 && standard->tol > 0 ? s->y : s->other_y);
        const int is_there = standard->tol > 0 ? fo_meets(s->info, standard->tol)
                                               : is_still && fo_is_feasible(s, &s->trial, FO_FEASIBLE);
        if (grip == FO_ALL_FIRM && is_there) {
            if (fo_slope_follows(s) && fo_is_steady(s)) {
                if (inertia.negative > s->m) return fo_wrong_kind(s, &inertia);
                /* With jumps, a variable may matter though no derivative shows it. */
                return !has_unused ? FO_STRICT_LOCAL_MINIMUM : s->p->sides ? FO_DEGENERATE : FO_LOCAL_MINIMUM;
            }
            if (is_still) break;
        }
        /* The step must stay near, or it might find another stationary point than the barrier's. */
        if (length > 0.1 * fo_max(fo_largest(s->at.v, s->own_n), 1) || !fo_move_on_face(s, standard->moves_x)) break;
    }
    return FO_DEGENERATE;
}

/* Leaves the point in `trial` and its figures in `info`. After a failure the method can go on as before. */
static fo_verdict fo_judge(fo_state *s, const fo_standard *standard)
{
    const real slack = s->slack;
    real none = 0;
    fo_verdict verdict = s->p->constant ? FO_DEGENERATE : fo_verdict_on_face(s, standard);
    if (verdict == FO_STRICT_LOCAL_MINIMUM || verdict == FO_LOCAL_MINIMUM) return verdict;
    s->slack = slack;
    fo_differentiate(s, s->at.v);
    fo_find_slope(s, 1, s->y);
    fo_copy(s->trial.v, s->at.v, s->n);
    fo_measure(s, &s->at, s->y);
    if (verdict != FO_DEGENERATE) return s->p->convex ? FO_DEGENERATE : verdict;

    const int is_balanced = s->p->constant || fo_is_balanced(s, standard->is_last, &none);
    if (standard->tol > 0 ? !fo_meets(s->info, standard->tol) : !is_balanced || !fo_is_feasible(s, &s->at, FO_FEASIBLE))
        return FO_NOT_STATIONARY;
    const int is_minimum = s->p->constant || (is_balanced && s->p->convex && fo_has_no_way_down(s, none));
    s->slack = slack;
    fo_copy(s->trial.v, s->at.v, s->n);
    return is_minimum ? FO_LOCAL_MINIMUM : FO_DEGENERATE;
}
