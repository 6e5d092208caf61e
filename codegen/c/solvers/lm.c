/* Levenberg-Marquardt: a scaled trust region (More 1978) with geodesic acceleration (Transtrum and Sethna 2012).
   If the curve stops depending on a variable on the way, a second run starts with short steps, and the better wins. */

/* With more shares than one, FO_SHARE_WORK(n) more for each. */
#define FO_METHOD_WORK(n) (5 * (n) * (n) + 27 * (n) + FO_SHARE_WORK(n))
#define FO_METHOD_BUDGET 5000L
#define FO_ENDS_ITSELF 1

#define FO_POOR 0.25 /* the gains at which the trust region shrinks and grows */
#define FO_GOOD 0.75
#define FO_ACCEPTED 1e-4     /* the least gain of a step that is taken */
#define FO_LARGEST_BEND 0.75 /* twice the acceleration over the velocity */
#define FO_NOISE FO_PRECISION(1e-8, 1e-4)
#define FO_PATIENCE 30       /* steps without progress; one that is lost in rounding counts ten times */

typedef enum { FO_AT_START, FO_FIRST_RUN, FO_SECOND_RUN, FO_OVER } fo_phase;

typedef struct {
    fo_iterate at;
    const fo_problem *p;
    fo_model here, there;
    fo_steps steps;
    real *start, *end, *end_gradient, end_cost; /* of the first run */
    real *sizes, *peaks, *norms;                /* the largest x and column so far, and the columns' recent norms */
    real *guarded, *lower, *upper;              /* 1 for a variable that keeps its sign; the bounds of this step */
    real *s, *u, *v, *scratch, *sums;
    real radius, ratio, length, damping, caution, promise; /* `ratio` is the radius in lengths of the last step */
    real extent;                                           /* norm(norms*x) */
    int idle, has_stepped;
    fo_phase phase;
} fo_method;

static real fo_scaled_norm(const fo_method *m, const real *scale, const real *s)
{
    for (ptrdiff_t j = 0; j < m->p->n; j++) m->scratch[j] = scale[j] * s[j];
    return fo_norm(m->scratch, m->p->n);
}

static real fo_length(const fo_method *m, const real *s)
{
    return fo_scaled_norm(m, m->steps.scale, s);
}

/* A change of the objective so small that the difference of two values would not measure it well. */
static real fo_resolution(const fo_method *m, real share)
{
    const real cost = m->here.cost, rounding = 16 * FO_EPS * sqrt(2 * cost) * m->extent;
    return fo_min(share * cost + rounding, FO_PRECISION(1e-4, 1e-1) * cost);
}

/* Whether variable j has a derivative that is not finite, and does not press it against a bound. */
static int fo_is_stuck(const fo_problem *p, const fo_model *model, ptrdiff_t j)
{
    const real x = model->x[j], g = model->gradient[j];
    return model->singular[j] != 0 && !((x <= p->lower[j] && g > 0) || (x >= p->upper[j] && g < 0));
}

static int fo_cannot_move(const fo_method *m, ptrdiff_t j, real direction)
{
    return (m->here.x[j] <= m->lower[j] && direction <= 0) || (m->here.x[j] >= m->upper[j] && direction >= 0);
}

/* Moves the region to a new point, scales it by the columns' norms, and finds the variables that are free. */
static void fo_arrive(fo_method *m)
{
    const fo_problem *p = m->p;
    const fo_model *here = &m->here;
    fo_steps *steps = &m->steps;
    real yardstick, promise;
    for (ptrdiff_t j = 0; j < p->n; j++) {
        /* A variable that the curve hardly sees would be free to fly off, so its own size holds it too. */
        const real least = m->start[j] != 0 ? sqrt(2 * here->cost) / m->sizes[j] : 0;
        const int is_seen = here->norms[j] > 0 && here->singular[j] == 0 && p->lower[j] < p->upper[j];
        /* The way to a plateau often leads over a pole at 0. */
        m->lower[j] = m->guarded[j] != 0 && here->x[j] > 0 ? fo_max(p->lower[j], here->x[j] / 10) : p->lower[j];
        m->upper[j] = m->guarded[j] != 0 && here->x[j] < 0 ? fo_min(p->upper[j], here->x[j] / 10) : p->upper[j];
        m->norms[j] = fo_max(m->norms[j] / 2, here->norms[j]);
        m->sizes[j] = fo_max(m->sizes[j], fabs(here->x[j]));
        steps->scale[j] = p->lower[j] < p->upper[j] ? fo_max(m->norms[j], least) : 0;
        steps->free[j] = is_seen && !fo_cannot_move(m, j, -here->gradient[j]) ? 1 : 0;
    }
    for (int changed = 1; changed;) {
        fo_prepare_steps(steps);
        changed = 0;
        for (ptrdiff_t j = 0; j < p->n; j++)
            if (steps->free[j] != 0 && fo_cannot_move(m, j, steps->newton[j])) {
                steps->free[j] = 0;
                changed = 1;
            }
    }
    yardstick = fo_length(m, m->has_stepped ? m->s : here->x);
    m->radius = m->ratio * (yardstick != 0 ? yardstick : fo_length(m, steps->newton));
    m->extent = fo_scaled_norm(m, here->norms, here->x);
    if ((promise = fo_decrease(here, p->n, steps->newton)) < 0.99 * m->promise) {
        m->promise = promise;
        m->idle = 0;
    }
}

/* Whether the Gauss-Newton steps are negligible, or have stopped shrinking. */
static int fo_is_over(const fo_method *m)
{
    for (ptrdiff_t j = 0; j < m->p->n && m->idle < FO_PATIENCE; j++) {
        /* The second term ends the approach to a multiple root at 0, where no step is ever small beside x. */
        const real negligible = FO_PRECISION(1e-11, 3e-7) * fabs(m->here.x[j]) + FO_EPS * FO_EPS * m->sizes[j];
        if (fabs(m->steps.newton[j]) > negligible) return 0;
    }
    return 1;
}

/* Puts the best step no longer than about the radius into s, and gives its damping. */
static real fo_step_within(fo_method *m)
{
    const ptrdiff_t n = m->p->n;
    const real *D = m->steps.scale, radius = m->radius;
    real low = 0, high, guess = m->damping, damping = 0;
    if (fo_length(m, m->steps.newton) <= 1.1 * radius) {
        fo_copy(m->s, m->steps.newton, n);
        return 0;
    }
    for (ptrdiff_t j = 0; j < n; j++) m->u[j] = m->steps.free[j] != 0 ? m->here.gradient[j] / D[j] : 0;
    high = fo_norm(m->u, n) / radius;
    for (int k = 0; k < 12; k++) {
        real length;
        damping = low < guess && guess < high ? guess : fo_max(sqrt(low) * sqrt(high), 1e-3 * high);
        fo_damped_step(&m->steps, damping, m->s);
        length = fo_length(m, m->s);
        if (!(fabs(length - radius) > 0.1 * radius)) break;
        *(length > radius ? &low : &high) = damping;
        for (ptrdiff_t j = 0; j < n; j++) m->u[j] = D[j] * (D[j] * m->s[j] / length);
        fo_damped_solve(&m->steps, damping, m->u, m->v);
        guess = damping + (length / radius - 1) / fo_dot(m->u, m->v, n);
    }
    return damping;
}

/* Clips share*s to the bounds, and says whether that changed it. */
static int fo_clip_step(const fo_method *m, real share, const real *s, real *clipped)
{
    int leaves = 0;
    for (ptrdiff_t j = 0; j < m->p->n; j++) {
        const real step = share * s[j], down = m->lower[j] - m->here.x[j], up = m->upper[j] - m->here.x[j];
        leaves |= step < down || step > up;
        clipped[j] = fo_clip(step, down, up);
    }
    return leaves;
}

/* Clips a step that leaves the bounds, after halving it until the model falls well. It still reaches a bound. */
static void fo_shorten(fo_method *m)
{
    const ptrdiff_t n = m->p->n;
    real room = INFINITY;
    if (!fo_finite(m->s, n)) return;
    for (;;) {
        real enough;
        fo_clip_step(m, 1, m->s, m->u);
        enough = -0.1 * fo_slope(&m->here, n, m->u);
        if (enough > 0 && fo_decrease(&m->here, n, m->u) > enough) {
            fo_copy(m->s, m->u, n);
            return;
        }
        if (!fo_clip_step(m, 0.5, m->s, m->v)) break;
        for (ptrdiff_t j = 0; j < n; j++) m->s[j] /= 2;
    }
    for (ptrdiff_t j = 0; j < n; j++)
        if (m->s[j] != 0) room = fo_min(room, fabs(m->u[j] / m->s[j]));
    fo_clip_step(m, room * (1 + FO_PRECISION(1e-8, 1e-4)), m->s, m->s); /* rounding must not leave it short */
}

/* Puts the next step to try into s, and gives the fall that the model predicts. */
static real fo_propose(fo_method *m)
{
    const ptrdiff_t n = m->p->n;
    const fo_pass pass = {m->p, FO_BEND, m->here.x, m->s, m->here.caution, m->sums};
    for (;;) {
        real predicted, bend;
        m->damping = fo_step_within(m);
        m->length = fo_length(m, m->s);
        if (fo_clip_step(m, 1, m->s, m->u)) {
            fo_shorten(m);
            return fo_decrease(&m->here, n, m->s);
        }
        predicted = fo_decrease(&m->here, n, m->s);
        if (m->damping == 0 || !(predicted > fo_resolution(m, FO_NOISE))) return predicted;
        m->at.bends++;
        fo_damped_solve(&m->steps, m->damping, fo_sweep(pass).vector, m->v);
        bend = 2 * fo_length(m, m->v) / m->length;
        if (bend <= FO_LARGEST_BEND) fo_add(m->s, -0.5, m->v, n);
        if (bend <= FO_LARGEST_BEND || !isfinite(bend)) {
            fo_clip_step(m, 1, m->s, m->s);
            return predicted;
        }
        m->radius = fo_min(m->radius, m->length) * fo_clip(0.9 * FO_LARGEST_BEND / bend, 0.1, 0.5);
    }
}

/* The gain of the step s: the actual fall over the predicted one. Above FO_ACCEPTED, `there` is the model at its end.
   Where values no longer show the fall, the slopes at both ends do. That is worth about three digits. */
static real fo_attempt(fo_method *m, real predicted)
{
    const fo_problem *p = m->p;
    const fo_model *here = &m->here;
    const real noise = fo_resolution(m, FO_NOISE);
    real fall;
    int by_slopes;
    for (ptrdiff_t j = 0; j < p->n; j++) {
        const real x = here->x[j], s = m->s[j], low = p->lower[j], high = p->upper[j];
        m->there.x[j] = s <= low - x ? low : s >= high - x ? high : fo_clip(x + s, low, high);
    }
    if (!(predicted > 0) || fo_equal(m->there.x, here->x, p->n)) return -INFINITY;
    m->at.values++;
    fo_linearize(p, &m->there, here->tame, m->caution, here->cost + 4 * noise, m->sums);
    fall = here->cost - m->there.cost;
    /* Slopes don't see a pole that the step has jumped, so they may not excuse a rise that is more than rounding. */
    by_slopes = predicted <= noise && -fo_resolution(m, FO_PRECISION(1e-12, 1e-5)) <= fall && fall <= 2 * noise;
    if (!by_slopes && !(fall / predicted > FO_ACCEPTED)) return isfinite(fall) ? fall / predicted : -INFINITY;
    m->at.derivatives++;
    if (by_slopes) fall = -(fo_slope(here, p->n, m->s) + fo_slope(&m->there, p->n, m->s)) / 2;
    for (ptrdiff_t j = 0; j < p->n; j++)
        if (fo_is_stuck(p, &m->there, j) && here->singular[j] == 0) return -INFINITY;
    return isfinite(fall) ? fall / predicted : -INFINITY;
}

/* Resizes the region after a trial, and notes whether the run still makes progress. */
static void fo_adapt(fo_method *m, real predicted, real gain)
{
    const real length = fo_length(m, m->s), rounding = 100 * FO_EPS * (m->extent + sqrt(m->here.cost));
    if (predicted > fo_resolution(m, FO_NOISE)) {
        m->promise = INFINITY;
        m->idle = 0;
    } else if (!(m->damping > 0 && gain > FO_GOOD)) {
        m->idle += predicted > rounding * rounding ? 1 : 10;
    }
    if (gain < FO_POOR) m->radius = fo_min(m->radius, m->length) * (gain > -1 ? 0.5 : 0.25);
    /* The more nearly linear the model has proved, the farther it is trusted. */
    if (gain > FO_GOOD) m->radius = fo_max(m->radius, length * fo_clip(1e-3 / fabs(1 - gain), 2, 100));
    m->ratio = length != 0 ? m->radius / length : 1;
    m->caution = gain > FO_GOOD ? fo_max(m->caution / 4, 1e-4) : fo_min(m->caution * 4, 1);
    m->has_stepped = 1;
}

static void fo_move_on(fo_method *m)
{
    const fo_model left = m->here;
    m->here = m->there;
    m->there = left;
}

static void fo_report(fo_method *m, const real *x, const real *gradient, real cost, real step)
{
    m->at.x = x;
    m->at.gradient = gradient;
    m->at.objective = m->p->offset + cost;
    m->at.step = step;
}

/* One step of the present run, if there is any. */
static int fo_descend(fo_method *m)
{
    if (!(m->here.cost > 0)) return 0;
    fo_arrive(m);
    while (!fo_is_over(m)) {
        const real predicted = fo_propose(m), gain = fo_attempt(m, predicted);
        fo_adapt(m, predicted, gain);
        if (!(gain > FO_ACCEPTED)) continue;
        fo_move_on(m);
        for (ptrdiff_t j = 0; j < m->p->n; j++) m->peaks[j] = fo_max(m->peaks[j], m->here.norms[j]);
        fo_report(m, m->here.x, m->here.gradient, m->here.cost, m->damping);
        return 1;
    }
    return 0;
}

/* The first step of a run may change the variables by `reach` times their size. */
static void fo_begin_run(fo_method *m, fo_phase phase, real reach)
{
    const ptrdiff_t n = m->p->n;
    fo_copy(m->start, m->here.x, n);
    fo_copy(m->peaks, m->here.norms, n);
    fo_copy(m->norms, m->here.norms, n);
    for (ptrdiff_t j = 0; j < n; j++) m->sizes[j] = fabs(m->start[j]);
    m->phase = phase;
    m->ratio = reach;
    m->damping = 0;
    m->caution = 1;
    m->promise = INFINITY;
    m->idle = m->has_stepped = 0;
}

/* Moves just beside a start at which a derivative is not finite, as that of sqrt(k) at 0. Says whether it did. */
static int fo_nudge(fo_method *m)
{
    const fo_problem *p = m->p;
    for (int side = 1; side >= -1; side -= 2) {
        int any = 0;
        for (ptrdiff_t j = 0; j < p->n; j++) {
            const real x = m->here.x[j], nudge = FO_PRECISION(1e-8, 1e-4) * (x == 0 ? 1 : fabs(x));
            const int upward = x < p->upper[j] && (x <= p->lower[j] || !(m->here.gradient[j] > 0));
            const int stuck = fo_is_stuck(p, &m->here, j);
            m->there.x[j] = !stuck ? x : upward == (side > 0) ? x + nudge : x - nudge;
            any |= stuck;
        }
        if (!any) break;
        fo_project(p, m->there.x);
        m->at.values++;
        fo_linearize(p, &m->there, 0, 1, INFINITY, m->sums);
        if (!isfinite(m->there.cost)) continue;
        m->at.derivatives++;
        fo_move_on(m);
        return 1;
    }
    return 0;
}

/* Guards the variables whose columns have fallen to next to nothing. Says whether there are any. */
static int fo_guard_the_dead(const fo_method *m)
{
    const real dead = FO_PRECISION(1e-6, 1e-4);
    for (ptrdiff_t j = 0; j < m->p->n; j++) {
        const real x = m->here.x[j], norm = m->here.norms[j];
        const int is_inside = m->p->lower[j] < x && x < m->p->upper[j];
        if (is_inside && norm < dead * m->peaks[j] && norm * fabs(x) < dead * sqrt(m->here.cost)) m->guarded[j] = 1;
    }
    return fo_largest(m->guarded, m->p->n) > 0;
}

static void fo_start(fo_method *m, const fo_problem *p, const fo_options *options, const real *x, real *work)
{
    const ptrdiff_t n = p->n;
    real **const vectors[] = {&m->start, &m->end, &m->end_gradient, &m->sizes, &m->peaks, &m->norms,
                              &m->guarded, &m->lower, &m->upper, &m->s, &m->u, &m->v, &m->scratch,
                              &m->steps.free, &m->steps.scale, &m->steps.newton};
    (void)options;
    memset(m, 0, sizeof *m);
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++) *vectors[k] = fo_take(&work, n);
    fo_model_memory(&m->here, n, &work);
    fo_model_memory(&m->there, n, &work);
    m->steps.matrix = fo_take(&work, 2 * n * n);
    m->steps.factor = fo_take(&work, n * (n + 1));
    m->steps.n = n;
    m->steps.model = &m->here;
    m->sums = work;
    m->p = p;
    fo_clear(m->guarded, n);
    fo_copy(m->here.x, x, n);
    fo_linearize(p, &m->here, 1, 1, INFINITY, m->sums);
    m->at.values = m->at.derivatives = 1;
    m->at.stationarity = NAN;
    m->phase = isfinite(m->here.cost) ? FO_AT_START : FO_OVER;
    fo_report(m, m->here.x, m->phase == FO_OVER ? NULL : m->here.gradient, m->here.cost, NAN);
}

/* Takes one step, or says that there is none. The last point is always the best. */
static int fo_step(fo_method *m)
{
    const ptrdiff_t n = m->p->n;
    int first_was_better;
    if (m->phase == FO_AT_START) {
        const int moved = fo_nudge(m);
        fo_begin_run(m, FO_FIRST_RUN, 1);
        fo_report(m, m->here.x, m->here.gradient, m->here.cost, NAN);
        if (moved) return 1;
    }
    if (m->phase == FO_OVER) return 0;
    if (fo_descend(m)) return 1;
    if (m->phase == FO_FIRST_RUN && fo_guard_the_dead(m)) {
        fo_copy(m->end, m->here.x, n);
        fo_copy(m->end_gradient, m->here.gradient, n);
        m->end_cost = m->here.cost;
        fo_copy(m->here.x, m->start, n);
        fo_linearize(m->p, &m->here, 1, 1, INFINITY, m->sums);
        fo_begin_run(m, FO_SECOND_RUN, 0.01);
        if (fo_descend(m)) return 1;
    }
    first_was_better = m->phase == FO_SECOND_RUN && !(m->here.cost < m->end_cost);
    if (first_was_better) fo_report(m, m->end, m->end_gradient, m->end_cost, NAN);
    m->phase = FO_OVER;
    return first_was_better;
}
