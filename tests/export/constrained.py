"""Runs an export with the interior-point method on the inputs of a compiled Problem."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse

from tests.export.exported import SANITIZERS, STRICT, inputs_in_c, run, sparse_names

STATUSES = ["ok", "bad_size", "bad_index", "bad_value", "null_pointer", "non_finite", "max_iter", "stalled"]
STATUSES += ["diverged", "not_optimal", "undecided", "infeasible", "short_work", "no_setup"]

# Every buffer has exactly the size that was asked for, and starts as NaN.
_DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include "m.c"
{tables}
static real *room(size_t n) {{
    real *a = malloc((n ? n : 1) * sizeof *a);
    for (size_t i = 0; i < n; i++) a[i] = NAN;
    return a;
}}
#define SHOW(name, a, n) do {{ \\
    printf(name); \\
    for (ptrdiff_t i = 0; i < (ptrdiff_t)(n); i++) printf(" %.17g", (double)(a)[i]); \\
    puts(""); }} while (0)
#ifdef DERIVATIVES
static void show(const m_data *d, real *work) {{
    fo_context c;
    if (fo_model_problem(&c, d, point, work)) return;
    const fo_nlp p = c.p;
    const fo_pattern J = p.jacobian, H = p.hessian;
    const ptrdiff_t n = c.record.n, m = c.record.m;
    real *y = room(p.m), *slope = room(p.n), *jacobian = room(J.count), *hessian = room(H.count);
    fo_copy(c.x, point, n);
    p.values(&c, c.x, y);
    SHOW("rows", y, m);
    fo_copy(c.x + n, y + m, p.derived);
    p.derivatives(&c, c.x, slope, jacobian);
    SHOW("gradient", slope, p.n);
    for (ptrdiff_t i = 0; i < m; i++) y[i] = fo_jumbled(i);
    for (ptrdiff_t e = J.count - 1; e >= 0; e--) {{
        if (J.rows[e] >= m) y[J.rows[e]] = slope[J.rows[e] - m + n];
        slope[J.columns[e]] += jacobian[e] * y[J.rows[e]];
    }}
    p.curvature(&c, c.x, 1, y, hessian);
    SHOW("weights", y, m); SHOW("slope", slope, n);
    SHOW("J", jacobian, J.count); SHOW("J_rows", J.rows, J.count); SHOW("J_columns", J.columns, J.count);
    SHOW("H", hessian, H.count); SHOW("H_rows", H.rows, H.count); SHOW("H_columns", H.columns, H.count);
    free(y); free(slope); free(jacobian); free(hessian);
}}
#else
static void show(const m_data *d, real *work) {{
    const size_t n = m_size(d), m = m_constraint_count(d);
    real *x = room(n), *rows = room(m);
    m_info info;
    memcpy(x, point, n * sizeof *x);
    const double status = m_solve(d, NULL, x, &info, work);
    const double figures[] = {{status, info.objective, info.violation, info.stationarity, (double)info.iterations}};
    m_constraints(d, x, rows, work);
    SHOW("x", x, n); SHOW("rows", rows, m); SHOW("figures", figures, 5);
    SHOW("multipliers", m_multipliers(d, work), m + n);
    free(x); free(rows);
}}
#endif
int main(void) {{
    m_data d;
    m_status status;
    real *work = NULL;
    size_t needed = 0;
    memset(&d, 0, sizeof d);
    m_defaults(&d);
    {settings}
    while ((status = m_setup(&d, work, needed, &needed)) == M_SHORT_WORK) {{
        free(work);
        work = room(needed);
    }}
    if (!status) show(&d, work);
    free(work);
    return (int)status;
}}
"""


def _driven(model, problem, x, folder, real, flags):
    model.generate("c", folder, name="m", solver="interior", real=real, sparse=sparse_names(problem))
    (folder / "driver.c").write_text(_DRIVER.format(**inputs_in_c(model, problem, x, real)))
    run(["cc", *STRICT, *flags, "driver.c", "-o", "driver", "-lm"], folder)
    rows = map(str.split, run(["./driver"], folder).splitlines())
    return SimpleNamespace(**{name: np.array(numbers, float) for name, *numbers in rows})


def solved(model, problem, folder, real="double", flags=SANITIZERS):
    found = _driven(model, problem, problem.x0, folder, real, flags)
    status, found.objective, found.violation, found.stationarity, found.iterations = found.figures
    found.status = STATUSES[int(status)]
    return found


def derivatives(model, problem, x, folder, flags=SANITIZERS):
    """The rows' Jacobian, and the Lagrangian's gradient and Hessian at `weights`, with the derived variables gone."""
    found = _driven(model, problem, x, folder, "double", ["-DDERIVATIVES", *flags])
    n, m, width = len(x), len(found.rows), len(found.gradient)
    J = sparse.coo_array((found.J, (found.J_rows.astype(int), found.J_columns.astype(int))), (m + width - n, width))
    H = sparse.coo_array((found.H, (found.H_rows.astype(int), found.H_columns.astype(int))), (width, width))
    J, H = J.toarray(), H.toarray()
    moves = np.vstack([np.eye(n), -np.linalg.solve(J[m:, n:], J[m:, :n])])
    found.jacobian, found.hessian = J[:m] @ moves, moves.T @ (H + H.T - np.diag(H.diagonal())) @ moves
    found.derived = width - n
    return found
