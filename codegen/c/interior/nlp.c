/* What the interior-point method sees of a model: minimise f(x) with limits on x and on the rows c(x). */

#include <stdint.h>

/* Indices are kept in the work memory too, which the caller has declared as real numbers. */
#ifdef __GNUC__
typedef int32_t __attribute__((may_alias)) fo_int;
#else
typedef int32_t fo_int;
#endif

/* The places of a sparse matrix's entries, in any order. Entries at one place add up. */
typedef struct {
    ptrdiff_t count;
    const fo_int *rows, *columns;
} fo_pattern;

/* The point after an iteration, in the model's units. */
typedef struct {
    const real *x, *multipliers;
    long iteration;
    real objective, violation, stationarity, barrier, step;
    int restoring; /* it is seeking a feasible point, and the multipliers are those of the violation */
} fo_progress;

typedef struct {
    ptrdiff_t n, m;
    void *context;                                     /* is handed to every callback */
    const real *lower, *upper, *row_lower, *row_upper; /* infinite where there is none; equal ones fix the value */
    fo_pattern jacobian;
    fo_pattern hessian; /* an entry off the diagonal stands for its mirror image too */

    /* x is always within its limits. Outside the model's domain the results are NaN or infinite. */
    real (*values)(void *context, const real *x, real *rows);
    void (*derivatives)(void *context, const real *x, real *gradient, real *jacobian);
    void (*curvature)(void *context, const real *x, real weight, const real *multipliers, real *hessian);
    int (*watch)(void *context, const fo_progress *progress); /* optional; anything but 0 stops the run */

    /* These serve the verdict, and convexity a warm start too. */
    int convex;                                  /* the whole problem is proved so */
    int constant;                                /* the objective is, so that any feasible point will do */
    real (*sides)(void *context, const real *x); /* with kinks: changes only where x crosses, reaches or leaves one */

    /* So many of the last variables may be functions of the earlier ones, each tied to them by one of the last rows,
       `formula - variable = 0`. They have no limits. In place of such a row `values` gives its formula, from the other
       variables alone. The Jacobian lists that row's entries before any other in the variable's column. */
    ptrdiff_t derived;
} fo_nlp;

typedef struct {
    real tol;      /* on stationarity and violation; 0 never stops early; if negative, `accuracy` decides */
    real accuracy; /* on the scaled problem's error; 0 for the default */
    real barrier;  /* the first barrier parameter; 0 for the default */
    long max_iter; /* restoration included; if negative, the default */
    int warm;      /* x is near a solution, and the multipliers are given */
    int judge;     /* it gives a verdict, and goes on while that is unclear */
} fo_nlp_options;

typedef enum {
    FO_NLP_CONVERGED,
    FO_NLP_MAX_ITER,
    FO_NLP_STALLED,
    FO_NLP_DIVERGED,
    FO_NLP_NON_FINITE,
    FO_NLP_INFEASIBLE, /* the violation has a local minimum above 0 */
    FO_NLP_STOPPED     /* by `watch` */
} fo_nlp_status;

typedef struct {
    fo_nlp_status status;
    fo_verdict verdict;
    int success;
    int restoring; /* as in fo_progress */
    long iterations, evaluations, factorizations;
    real objective, violation, stationarity; /* stationarity: of the Lagrangian's gradient and of complementarity */
    real barrier;                            /* the last, as the options take it */
} fo_nlp_info;
