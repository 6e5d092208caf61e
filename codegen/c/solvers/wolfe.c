/* A line search with the Wolfe conditions (Nocedal and Wright 2006, algorithms 3.5 and 3.6), bent along the bounds. */

/* A trial at step t. Where the objective is not finite, `change` is infinite and `slope` NaN. */
typedef struct {
    real t, value, slope, change, predicted;
} fo_point;

typedef struct {
    const fo_problem *p;
    fo_iterate *counts;
    real *x, *g, *direction, *move;
    real *trial_x, *trial_g, *low_x, *low_g;
    fo_point start, low; /* `low` is the best trial, and in the end the result */
} fo_line;

/* Says whether the direction descends. */
static int fo_line_begin(fo_line *line, real value)
{
    const fo_problem *p = line->p;
    const fo_point start = {0, value, 0, 0, 0};
    for (ptrdiff_t i = 0; i < p->n; i++)
        line->direction[i] = fo_blocked(p, i, line->x[i], line->direction[i]) ? 0 : line->direction[i];
    line->start = start;
    line->start.slope = fo_dot(line->g, line->direction, p->n);
    line->low = line->start;
    return isfinite(line->start.slope) && line->start.slope < 0;
}

/* Puts the trial at step t, and says whether that differs from the start. */
static int fo_line_moves(fo_line *line, real t)
{
    const fo_problem *p = line->p;
    for (ptrdiff_t i = 0; i < p->n; i++)
        line->trial_x[i] = fo_clip(line->x[i] + t * line->direction[i], p->lower[i], p->upper[i]);
    return !fo_equal(line->trial_x, line->x, p->n);
}

/* Evaluates the trial that fo_line_moves has placed. */
static fo_point fo_line_at(fo_line *line, real t)
{
    const fo_problem *p = line->p;
    const ptrdiff_t n = p->n;
    fo_point point = {t, NAN, NAN, INFINITY, 0};
    real change, slope;
    fo_subtract(line->move, line->trial_x, line->x, n);
    point.predicted = fo_dot(line->g, line->move, n);
    if (!isfinite(point.predicted)) return point;
    point.value = fo_counted(p, line->counts, line->trial_x, line->trial_g);
    change = fo_change(line->start.value, point.value, point.predicted, fo_dot(line->trial_g, line->move, n),
                       line->move, line->x, n);
    for (ptrdiff_t i = 0; i < n; i++)
        line->move[i] = fo_blocked(p, i, line->trial_x[i], line->direction[i]) ? 0 : line->direction[i];
    slope = fo_dot(line->trial_g, line->move, n);
    if (isfinite(point.value) && isfinite(slope)) {
        point.slope = slope;
        point.change = change;
    }
    return point;
}

static void fo_line_keep(fo_line *line, fo_point trial)
{
    line->low = trial;
    fo_swap(&line->low_x, &line->trial_x);
    fo_swap(&line->low_g, &line->trial_g);
}

static int fo_gains(fo_point trial)
{
    return trial.change < 0 && trial.change <= 1e-4 * trial.predicted;
}

/* Past a kink the slope may be steep for good, so there the weak condition serves. */
static int fo_is_flat(const fo_line *line, real slope)
{
    return line->p->kinks ? slope >= 0.9 * line->start.slope : fabs(slope) <= -0.9 * line->start.slope;
}

/* The step at the minimum of the cubic through two points and their slopes; NaN where it has none. */
static real fo_cubic_minimum(fo_point a, fo_point b)
{
    const real width = b.t - a.t, sum = a.slope + b.slope - 3 * (b.change - a.change) / width;
    const real size = fo_max(fo_max(fabs(sum), fabs(a.slope)), fabs(b.slope));
    const real z = sum / size, first = a.slope / size, last = b.slope / size;
    real root, denominator;
    if (!(size > 0 && isfinite(size) && z * z >= first * last)) return NAN;
    root = copysign(sqrt(z * z - first * last), width);
    denominator = last - first + 2 * root;
    return denominator != 0 ? b.t - width * (last + root - z) / denominator : NAN;
}

/* Narrows an interval that holds an acceptable point. Its lower end slopes down towards `high`. */
static void fo_zoom(fo_line *line, fo_point high)
{
    real margin = 1e-3;
    for (int k = 0; k < FO_MAX_TRIALS; k++) {
        const fo_point low = line->low;
        const real width = high.t - low.t, share = (fo_cubic_minimum(low, high) - low.t) / width;
        const real t = low.t + width * fo_clip(!isnan(share) ? share : low.t != 0 ? 0.5 : 0.1, margin, 1 - margin);
        fo_point trial;
        if (fabs(width) <= FO_PRECISION(1e-10, 1e-5) * low.t || t == low.t || t == high.t) return;
        if (!fo_line_moves(line, t)) return;
        trial = fo_line_at(line, t);
        if (!fo_gains(trial) || (trial.change > low.change && !fo_is_flat(line, trial.slope))) {
            high = trial;
        } else {
            fo_line_keep(line, trial);
            if (fo_is_flat(line, trial.slope)) return;
            if (trial.slope * width > 0) high = low;
        }
        margin = fabs(high.t - line->low.t) < 0.66 * fabs(width) ? 0.1 : 0.4;
    }
}

/* Says whether it found a lower point. Where none is flat enough, that is the lowest. */
static int fo_line_search(fo_line *line, real t)
{
    for (int k = 0; k < FO_MAX_TRIALS && !fo_line_moves(line, t); k++) t *= 2;
    for (int k = 0; k < FO_MAX_EXTENSIONS; k++) {
        const fo_point low = line->low, trial = fo_line_at(line, t);
        if (trial.predicted == 0 && trial.change == 0) {
            t *= 1e3;
        } else if (!fo_gains(trial) || trial.change > low.change) {
            fo_zoom(line, trial);
            break;
        } else {
            const real ahead = fo_cubic_minimum(low, trial);
            fo_line_keep(line, trial);
            if (fo_is_flat(line, trial.slope)) break;
            if (trial.slope > 0) {
                fo_zoom(line, low);
                break;
            }
            t = ahead > t ? fo_clip(ahead, 1.5 * t, 10 * t) : 10 * t;
        }
        fo_line_moves(line, t);
    }
    return line->low.t != 0;
}
