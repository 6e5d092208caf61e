"""Runs exported code on the inputs of a compiled Problem, which it must agree with."""

import importlib.util
import shutil
import subprocess
import sys

import numpy as np
import pytest

from fodsl.export.c.fields import parts_of, table
from fodsl.export.c.language import c_language
from fodsl.export.names import Symbols
from fodsl.export.numpy.language import PYTHON
from fodsl.export.plan import ExportPlan
from fodsl.export.request import ExportRequest

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")

# Every buffer has exactly the promised size and starts as NaN, so that a sanitizer or the result shows any misuse.
_DRIVER = """
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "m.h"
{tables}
static {real} *room(size_t n) {{
    {real} *a = malloc(n * sizeof *a);
    for (size_t i = 0; i < n; i++) a[i] = NAN;
    return a;
}}
static void show(const char *name, int status, const {real} *a, size_t n) {{
    printf("%s %d", name, status);
    for (size_t i = 0; i < n; i++) printf(" %.17g", (double)a[i]);
    printf("\\n");
}}
#define SHOW(name, task, length, ...) do {{ \\
    {real} *work = room(m_work_size(&d, task)), *out = room(length); \\
    show(name, __VA_ARGS__, out, length); free(work); free(out); }} while (0)
int main(void) {{
    m_data d;
    memset(&d, 0, sizeof d);
    m_defaults(&d);
    {settings}
    const size_t n = m_size(&d);
    SHOW("x0", M_EVAL, n, m_start(&d, out, work));
    SHOW("lower", M_EVAL, n, m_bounds(&d, out, NULL, work));
    SHOW("upper", M_EVAL, n, m_bounds(&d, NULL, out, work));
    SHOW("value", M_EVAL, 1, m_eval(&d, point, out, NULL, work));
    SHOW("gradient", M_EVAL, n, m_eval(&d, point, NULL, out, work));
    SHOW("hvp", M_HVP, n, m_hvp(&d, point, point, out, work));
    if (n <= 50) SHOW("hessian", M_HESSIAN, n * n, m_hessian(&d, point, out, work));
#ifdef RESIDUALS
    SHOW("residuals", M_RESIDUALS, m_residual_count(&d), m_residuals(&d, point, out, work));
    if (n <= 50) SHOW("jacobian", M_JACOBIAN, m_residual_count(&d) * n, m_jacobian(&d, point, out, work));
#endif
#ifdef SOLVER
    m_info info;
    for (size_t k = 0; k < sizeof point / sizeof *point; k += n)
        SHOW(k ? "second" : "solution", M_SOLVE, n,
             (memcpy(out, point + k, n * sizeof *out), m_solve(&d, NULL, out, &info, work)));
#ifdef ERRORS
    SHOW("errors", M_SOLVE, n, m_stderr(&d, point, out, work));
#endif
    printf("info %d %.17g %d %ld\\n", (int)info.status, (double)info.objective, (int)info.verdict, info.iterations);
#endif
    return 0;
}}
"""


def run(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, (done.stderr + done.stdout)[:3000]
    return done.stdout


def _given(problem):
    """The arrays and params that were given, by their Input."""
    binding = problem._binding
    steps = [*binding.model.data, *(each for each in binding.model.params if each.array.name in binding.params)]
    return {step.array.name: binding.constants.values[step.array] for step in steps}


def sparse_names(problem):
    return frozenset(name for name, values in _given(problem).items() if hasattr(values, "indptr"))


def inputs_in_c(model, problem, x, real):
    """Tables of the problem's data and of the `point` x, and statements that put them into the struct `d`."""
    inputs = ExportPlan(ExportRequest(model._parsed, "m", sparse=sparse_names(problem))).inputs
    fields, given = Symbols(inputs, c_language("m")).fields, _given(problem)
    tables, settings = [table("point", x, real)], []
    for array in (each for each in inputs.fields if each.name in given):
        values = given[array.name]
        settings += [f"d.{fields[size]} = {n};" for size, n in zip(array.shape, values.shape) if size in inputs.sizes]
        if not array.shape:
            settings.append(f"d.{fields[array]} = {int(values) if array in inputs.whole else float(values)!r};")
            continue
        columns = [(values.indptr, "int64_t"), (values.indices, "int32_t"), (values.data, real)] if array.sparse else []
        for part, (numbers, element) in zip(parts_of(array), columns or [(values.ravel(), real)]):
            tables.append(table(f"given_{fields[part]}", numbers, element))
            settings.append(f"d.{fields[part]} = given_{fields[part]};")
    return {"tables": "\n".join(tables), "settings": "\n".join(settings)}


def in_c(model, problem, x, folder, *, solver=None, real="double", flags=SANITIZERS):
    """Each function's status and result at x, which may be followed by a second start for the solver.

    The export is made without the problem's data and params.
    """
    model.generate("c", folder, name="m", solver=solver, real=real, sparse=sparse_names(problem))
    given = inputs_in_c(model, problem, x, real)
    (folder / "driver.c").write_text(_DRIVER.format(**given, real=real))
    has = ["-DRESIDUALS"] * ("m_jacobian" in (folder / "m.h").read_text()) + ["-DSOLVER"] * bool(solver)
    has += ["-DERRORS"] * ("m_stderr" in (folder / "m.h").read_text())
    run(["cc", *STRICT, *flags, *has, "driver.c", "m.c", "-o", "driver", "-lm"], folder)
    rows = map(str.split, run(["./driver"], folder).splitlines())
    return {name: (int(status), np.array(numbers, float)) for name, status, *numbers in rows}


def imported(path):
    spec = importlib.util.spec_from_file_location("exported", path)
    module = importlib.util.module_from_spec(spec)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "exported", module)
        spec.loader.exec_module(module)
    return module


def in_numpy(model, problem, folder, solver=None):
    (path,) = model.generate("numpy", folder, name="m", solver=solver, sparse=sparse_names(problem))
    inputs = ExportPlan(ExportRequest(model._parsed, "m", sparse=sparse_names(problem))).inputs
    fields, given = Symbols(inputs, PYTHON).fields, _given(problem)
    return imported(path).Problem(**{fields[each]: given[each.name] for each in inputs.fields if each.name in given})


def results_of(problem, x, with_residuals):
    found = {"x0": problem.x0, "lower": problem.lower, "upper": problem.upper, "value": problem.value(x)}
    found |= {"gradient": problem.gradient(x), "hvp": problem.hvp(x, x)}
    found |= {"hessian": problem.hessian(x)} if len(x) <= 50 else {}
    found |= {"residuals": problem.residuals(x)} if with_residuals else {}
    found |= {"jacobian": problem.jacobian(x)} if with_residuals and len(x) <= 50 else {}
    return {name: np.ravel(values) for name, values in found.items()}


def assert_close(found, expected, tolerance=1e-10):
    for name, values in expected.items():
        size = np.max(abs(values), initial=1e-3, where=np.isfinite(values))
        np.testing.assert_allclose(found[name], values, rtol=tolerance, atol=tolerance * size, err_msg=name)


def assert_exports_agree(model, problem, x, folder, **options):
    with_residuals = problem._objective.any_squares is not None
    expected = results_of(problem, x, with_residuals)
    assert_close(results_of(in_numpy(model, problem, folder), x, with_residuals), expected)
    found = in_c(model, problem, x, folder, **options)
    assert_close({name: values for name, (_, values) in found.items()}, expected)
    for name, values in expected.items():
        assert (found[name][0] == 0) == (name in ("lower", "upper") or np.isfinite(values).all()), name
