/* What the solvers see of a model. It is always minimised. */

#include <math.h>
#include <stddef.h>
#include <string.h>

/* Up to this many variables the end point's Hessian is formed, and its kind is decided. */
#define FO_SMALL 50

typedef enum { FO_LINEAR, FO_HUBER, FO_SOFT_L1, FO_CAUCHY } fo_loss;

/* Residuals that share a loss. They are asked for in blocks that start at multiples of block_rows. */
typedef struct {
    ptrdiff_t rows, block_rows;
    fo_loss loss;
    real scale;
} fo_part;

typedef struct {
    ptrdiff_t n;
    void *context;             /* is handed to every callback */
    const real *lower, *upper; /* infinite where there is no bound */
    int convex;                /* is proved */
    int kinks;                 /* the gradient may jump, outside the prox term */

    /* The objective without its prox term. Outside its domain the results are NaN or infinite. */
    real (*value_and_gradient)(void *context, const real *x, real *gradient);
    void (*hessian)(void *context, const real *x, real *H);
    void (*hvp)(void *context, const real *x, const real *v, real *product);

    /* Optional, with kinks: a number that changes only where x crosses, reaches or leaves one. */
    real (*sides)(void *context, const real *x);

    /* The prox term: sum weights*|x - centre| + sum group_weights*norm(x - centre), each norm over the variables
       members[group_starts[k]] to members[group_starts[k + 1] - 1]. Without one, weights is NULL. */
    const real *weights, *centre, *group_weights;
    const ptrdiff_t *group_starts, *members;
    ptrdiff_t groups;

    /* A sum of squares. `linearize` gives n + 1 columns of `count` numbers: a block of the Jacobian, then of the
       residuals. `bend` gives the residuals' second derivatives along v, in other memory. Both may be overwritten. */
    const fo_part *parts;
    ptrdiff_t part_count;
    real offset;
    real *(*linearize)(void *context, ptrdiff_t part, ptrdiff_t first, ptrdiff_t count, const real *x);
    real *(*bend)(void *context, ptrdiff_t part, ptrdiff_t first, ptrdiff_t count, const real *x, const real *v);

    /* Optional: the rows are cut into shares, and `spread` runs job(argument, k) for each, in any order. */
    ptrdiff_t shares;
    void (*spread)(void *context, void (*job)(void *argument, ptrdiff_t share), void *argument);

#if FO_HAS_SETS
    struct fo_sets *sets; /* a part of the prox term; NULL in the tilted problem, which the check sees */

#endif
    const volatile int *halt; /* optional: once it is set, rows are skipped and results mean nothing */
} fo_problem;
#if FO_HAS_SETS

/* Set k asks for low[k] <= sum of linear*x + absolute*|x - centre| + square*(x - centre)^2 <= high[k], over the
   variables members[starts[k]] to members[starts[k + 1] - 1]. No variable is in two. */
typedef struct fo_sets {
    ptrdiff_t count;
    const ptrdiff_t *starts, *members;
    real *linear, *absolute, *square, *centre, *low, *high;
    real *given, *scratch;

    fo_problem tilted;
    real *point, *gradient, *normal, *lower, *upper, *multipliers, *springs; /* around which it is set up */
    real *slope;                                                             /* that the sets add; it replaces the gradient */
    int is_active;                                                           /* some limit has a say there */
} fo_sets;

static void fo_project_on_sets(const fo_problem *p, real *x, real step);
static const fo_problem *fo_tilted(const fo_problem *p);
static int fo_tilt_at(const fo_problem *tilted, const real *x);
#endif

typedef enum { FO_CONVERGED, FO_MAX_ITER, FO_STALLED, FO_DIVERGED, FO_NON_FINITE } fo_status;

typedef enum {
    FO_NOT_STATIONARY,
    FO_STRICT_LOCAL_MINIMUM,
    FO_LOCAL_MINIMUM,
    FO_DEGENERATE,
    FO_SADDLE,
    FO_STRICT_LOCAL_MAXIMUM,
    FO_UNCHECKED /* stationary, and no way down was seen, but there are too many variables for a verdict */
} fo_verdict;

typedef struct {
    real tol;      /* on the stationarity; 0 never stops early; if negative, a test that is independent of units */
    long max_iter; /* if negative, the method's own */
    real L, mu;    /* for nesterov and fista; 0 if not known */
    int proved;    /* L is proved, so that a step of 1/L needs no test */
} fo_options;

typedef struct {
    fo_status status;
    fo_verdict verdict;
    int success; /* converged, at a minimum or with FO_UNCHECKED */
    long iterations, evaluations;
    real objective, stationarity;
    real min_eigenvalue, max_eigenvalue; /* of the Hessian in the free variables; NaN if it was not formed */
} fo_info;

/* A point that a method has reached, and the evaluations so far. What it does not know there is NULL or NaN. */
typedef struct {
    const real *x, *gradient;
    real objective, stationarity, step;
    long values, derivatives, bends;
} fo_iterate;
