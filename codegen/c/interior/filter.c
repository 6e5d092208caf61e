/* The filter line search of Waechter and Biegler, with their constants. A step must lower the barrier function or the
   violation theta, against the present point and against those in the filter. */

#define FO_ARMIJO 1e-8
#define FO_THETA_MARGIN FO_PRECISION(1e-5, 1e-4)
#define FO_PHI_MARGIN 1e-8
#define FO_CORRECTIONS 4
#define FO_MOST_REFUSALS 5                /* after which the filter is emptied */
#define FO_STRAY FO_PRECISION(1e10, 1e6) /* the factor by which a multiplier may differ from mu/gap */

static real fo_barrier_function(const fo_point *at, real mu)
{
    return at->f + mu * at->logarithms;
}

/* Whether a <= b, but for the rounding of a number of this size. */
static int fo_at_most(real a, real b, real size)
{
    return a - b <= 10 * FO_EPS * fabs(size);
}

static int fo_passes_filter(const fo_state *s, const fo_point *at)
{
    const real phi = fo_barrier_function(at, s->mu);
    for (ptrdiff_t k = 0; k < s->filtered; k++)
        if (at->theta > s->filter[2 * k] && !fo_at_most(phi, s->filter[2 * k + 1], phi)) return 0;
    return 1;
}

/* Bars the present point. In a full filter the two oldest entries become one, which bars all that they did. */
static void fo_extend_filter(fo_state *s)
{
    const real theta = (1 - FO_THETA_MARGIN) * s->at.theta;
    const real phi = fo_barrier_function(&s->at, s->mu) - FO_PHI_MARGIN * s->at.theta;
    real *filter = s->filter;
    ptrdiff_t kept = 0;
    for (ptrdiff_t k = 0; k < s->filtered; k++) {
        if (filter[2 * k] >= theta && filter[2 * k + 1] >= phi) continue;
        const int merges = k == 1 && kept == 1 && s->filtered == FO_FILTER_SIZE;
        kept -= merges;
        for (int i = 0; i < 2; i++)
            filter[2 * kept + i] = merges ? fo_min(filter[i], filter[2 + i]) : filter[2 * k + i];
        kept++;
    }
    filter[2 * kept] = theta;
    filter[2 * kept + 1] = phi;
    s->filtered = kept + 1;
}

/* The share of the way to a bound that a step may go. */
static real fo_fraction(real mu)
{
    return fo_clip(1 - mu, 0.99, FO_PRECISION(1 - 1e-12, 0.9999));
}

static real fo_longest_step(const fo_state *s, real mu)
{
    const real fraction = fo_fraction(mu);
    real step = 1;
    for (ptrdiff_t k = 0; k < s->bounds; k++) {
        const real approach = -s->sign[k] * s->dv[s->bounded[k]];
        if (step * approach > fraction * s->at.gap[k]) step = fraction * s->at.gap[k] / approach;
    }
    return step;
}

/* Evaluates the trial point so far along dv. It fails outside the model's domain. */
static int fo_try(fo_state *s, real step)
{
    fo_point *trial = &s->trial;
    for (ptrdiff_t i = 0; i < s->size; i++)
        trial->v[i] = fo_clip(s->at.v[i] + step * s->dv[i], s->lower[i], s->upper[i]);
    for (ptrdiff_t k = 0; k < s->bounds; k++) {
        const fo_int i = s->bounded[k];
        const real moved = s->at.gap[k] + step * s->sign[k] * s->dv[i], seen = s->sign[k] * (trial->v[i] - s->limit[k]);
        trial->gap[k] = seen > 0 && fabs(seen - moved) > 8 * FO_EPS * fabs(trial->v[i]) ? seen : moved;
    }
    fo_evaluate_rows(s, trial);
    /* A slack follows a row that is further from its one limit: that lowers both theta and the barrier. */
    for (ptrdiff_t k = 0; k < s->one_sided; k++) {
        const fo_int i = s->bounded[k];
        if (i < s->n || !(s->sign[k] * (trial->rows[i - s->n] - s->limit[k]) > trial->gap[k])) continue;
        trial->v[i] = trial->rows[i - s->n];
        trial->gap[k] = s->sign[k] * (trial->v[i] - s->limit[k]);
    }
    return fo_assess(s, trial);
}

/* Goes to the trial point. The bounds' multipliers take a step of their own, as long as keeps them positive. */
static void fo_move(fo_state *s, real step, real mu)
{
    const fo_point left = s->at;
    const real fraction = fo_fraction(mu);
    real dual_step = 1;
    s->at = s->trial;
    s->trial = left;
    s->step = step;
    for (ptrdiff_t k = 0; k < s->bounds; k++)
        if (-dual_step * s->dz[k] > fraction * s->z[k]) dual_step = -fraction * s->z[k] / s->dz[k];
    for (ptrdiff_t k = 0; k < s->bounds; k++) {
        const real central = mu / s->at.gap[k];
        s->z[k] = fo_clip(s->z[k] + dual_step * s->dz[k], central / FO_STRAY, central * FO_STRAY);
    }
    fo_add(s->y, step, s->dy, s->m);
    for (ptrdiff_t j = 0; j < s->n; j++) s->extent[j] = fo_max(s->extent[j], fabs(s->at.v[j]));
}

typedef struct {
    real phi, descent; /* the barrier function, and its derivative along the step */
    real switching;    /* a longer step promises so much that the objective alone decides */
    int is_barred;     /* the last refusal was the filter's */
} fo_search;

static fo_search fo_begin_search(const fo_state *s)
{
    const real theta = s->at.theta;
    fo_search search = {fo_barrier_function(&s->at, s->mu), 0, INFINITY, 0};
    search.descent = fo_dot(s->gradient, s->dv, s->n) + fo_dot(s->force, s->dv, s->size);
    const real fall = -search.descent;
    if (fall > 0) search.switching = theta / fall * sqrt(sqrt(sqrt(theta))) / fall / sqrt(sqrt(fall));
    return search;
}

static int fo_has_fallen(const fo_state *s, const fo_search *search, real step)
{
    const real change = fo_barrier_function(&s->trial, s->mu) - search->phi;
    return step > search->switching && fo_at_most(change, FO_ARMIJO * step * search->descent, search->phi);
}

static int fo_is_acceptable(const fo_state *s, fo_search *search, real step)
{
    const real theta = s->at.theta, change = fo_barrier_function(&s->trial, s->mu) - search->phi;
    const real rounded = theta <= s->theta_small ? search->phi : 0; /* far from feasible, a tie is no gain */
    const int is_better = step > search->switching && theta <= s->theta_small
                              ? fo_has_fallen(s, search, step)
                              : fo_at_most(s->trial.theta, (1 - FO_THETA_MARGIN) * theta, theta) ||
                                    fo_at_most(change, -FO_PHI_MARGIN * theta, rounded);
    if (!is_better || s->trial.theta > s->theta_large || change > 1e5 * fo_max(fabs(search->phi), 10))
        return search->is_barred = 0;
    if (fo_passes_filter(s, &s->trial)) return 1;
    search->is_barred = 1;
    return 0;
}

static void fo_find_defect(const fo_state *s)
{
    fo_subtract(s->defect, s->at.rows, s->at.v + s->n, s->m);
}

/* Second-order corrections, where the rows' curvature has spoilt the longest step. It gives the length of one that
   is acceptable, or else 0, with the plain step back in place. */
static real fo_correct(fo_state *s, fo_search *search, real longest)
{
    real step = longest, theta = INFINITY;
    for (int k = 0; k < FO_CORRECTIONS && s->trial.theta < 0.99 * theta; k++) {
        theta = s->trial.theta;
        for (ptrdiff_t i = 0; i < s->m; i++)
            s->defect[i] = step * s->defect[i] + s->trial.rows[i] - s->trial.v[s->n + i];
        if (!(fo_find_step(s, s->mu) <= FO_UNSOLVED) || !fo_try(s, step = fo_longest_step(s, s->mu))) break;
        if (fo_is_acceptable(s, search, longest)) return step;
    }
    fo_find_defect(s);
    fo_find_step(s, s->mu);
    return 0;
}

/* Whether the step is lost in the rounding of v, so that no search can judge it. */
static int fo_is_tiny(const fo_state *s)
{
    for (ptrdiff_t i = 0; i < s->size; i++)
        if (fabs(s->dv[i]) > 10 * FO_EPS * fabs(s->at.v[i]) && (i < s->own_n || i >= s->n)) return 0;
    return s->at.theta <= s->theta_small;
}

/* Moves along the step. It fails if no length is acceptable. */
static int fo_line_search(fo_state *s)
{
    fo_search search = fo_begin_search(s);
    const real longest = fo_longest_step(s, s->mu), theta = s->at.theta;
    real shortest = FO_THETA_MARGIN, step = longest, taken = 0;
    if (search.descent < 0) shortest = fo_min(shortest, FO_PHI_MARGIN * theta / -search.descent);
    if (theta <= s->theta_small) shortest = fo_min(shortest, search.switching);
    shortest = fo_max(0.05 * shortest, FO_EPS * longest);
    for (;; step /= 2) {
        if (fo_try(s, step)) {
            if (fo_is_acceptable(s, &search, step) || fo_is_tiny(s)) taken = step;
            else if (step == longest && s->trial.theta >= theta && s->trial.theta > 0)
                taken = fo_correct(s, &search, step);
        }
        if (taken > 0) break;
        if (!(step / 2 > shortest)) return 0;
    }
    s->refusals = search.is_barred ? s->refusals + 1 : 0;
    if (s->refusals == FO_MOST_REFUSALS && s->theta_large > 10 * s->trial.theta) {
        s->theta_large /= 10;
        s->filtered = s->refusals = 0;
    }
    if (!fo_has_fallen(s, &search, step)) fo_extend_filter(s);
    fo_move(s, taken, s->mu);
    return 1;
}
