"""Calls `fo_solve`, the solver that exported code embeds, on the functions of a Problem."""

import ctypes
import subprocess
from ctypes import POINTER, c_int, c_long, c_ssize_t, c_void_p
from types import SimpleNamespace

import numpy as np

from fodsl.run.native.library import CProblem
from fodsl.run.native.source import solver_source, work_expression

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
STATUSES = ["converged", "max_iter", "stalled", "diverged", "non_finite"]
VERDICTS = ["not_stationary", "strict_local_minimum", "local_minimum", "degenerate", "saddle"]
VERDICTS += ["strict_local_maximum", "unchecked"]
BLOCK_ROWS = 100
GUARD = 12345.0


def source(method, real="double"):
    return f"""{solver_source(method, real)}
ptrdiff_t work_size(ptrdiff_t n) {{ return {work_expression(method, "n")}; }}
int solve(const fo_problem *p, real tol, long max_iter, real *x, fo_info *info, real *work)
{{
    const fo_options options = {{tol, max_iter, 0, 0, 0}};
    return (int)fo_solve(p, &options, x, info, work);
}}
"""


class Embedded:
    def __init__(self, folder, method, real="double"):
        (folder / "solver.c").write_text(source(method, real))
        single = ["-Wdouble-promotion", "-Wfloat-conversion"] * (real == "float")
        command = ["cc", *STRICT, *single, "-shared", "-fPIC", "solver.c", "-o", f"{method}_{real}.so", "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        self.library, self.real = ctypes.CDLL(str(folder / f"{method}_{real}.so")), getattr(ctypes, f"c_{real}")
        self.library.work_size.restype = c_ssize_t

    def _struct(self, fields, **values):
        own = [(name, self.real if kind is ctypes.c_double else kind) for name, kind in fields]
        return type("Struct", (ctypes.Structure,), {"_fields_": own})(**values)

    def solve(self, problem, start=None, *, tol=-1.0, max_iter=-1):
        f, n, real, kept = problem._objective, len(problem.x0), self.real, []
        smooth = f if f.composite is None else f.composite.smooth

        def held(array, kind=real):
            kept.append(np.array(array, kind, order="C"))
            return kept[-1].ctypes.data

        def view(pointer, length=n):
            return np.ctypeslib.as_array(pointer, [length])

        def callback(result, arguments, function):
            kept.append(ctypes.CFUNCTYPE(result, c_void_p, *arguments)(lambda _, *given: function(*given)))
            return ctypes.cast(kept[-1], c_void_p)

        def read(pointer):
            return view(pointer).astype(float)

        def value_and_gradient(x, gradient):
            value, view(gradient)[:] = smooth.value_and_gradient(read(x))
            return value

        def hessian(x, H):
            view(H, n * n)[:] = smooth.hessian(read(x)).ravel()

        def hvp(x, v, product):
            view(product)[:] = smooth.hvp(read(x), read(v))

        def linearize(_, first, count, x):
            return held(np.column_stack([f.squares.jacobian(read(x)), f.squares.residuals(read(x))])[first:][:count].T)

        def bend(_, first, count, x, v):
            return held(f.squares.second_derivative(read(x), read(v))[first:][:count])

        vector, block = POINTER(real), [c_ssize_t] * 3
        p = self._struct(CProblem._fields_, n=n, lower=held(f.lower), upper=held(f.upper))
        p.convex, p.kinks = f.facts.convex, f.nonsmooth
        p.value_and_gradient = callback(real, [vector] * 2, value_and_gradient)
        p.hessian, p.hvp = callback(None, [vector] * 2, hessian), callback(None, [vector] * 3, hvp)
        if f.composite is not None:
            penalty = f.structure.split.penalty
            p.weights, p.centre, p.group_weights = map(held, (penalty.weights, penalty.centre, penalty.group_weights))
            p.members, p.groups = held(penalty.members, np.intp), len(penalty.group_weights)
            p.group_starts = held(np.searchsorted(penalty.groups, np.arange(p.groups + 1)), np.intp)
        elif f.squares is not None:
            fields = [("rows", c_ssize_t), ("block_rows", c_ssize_t), ("loss", c_int), ("scale", real)]
            kept.append(self._struct(fields, rows=f.squares.count, block_rows=BLOCK_ROWS))
            p.parts, p.part_count, p.offset = ctypes.addressof(kept[-1]), 1, f.squares.offset
            p.linearize = callback(c_void_p, [*block, vector], linearize)
            p.bend = callback(c_void_p, [*block, vector, vector], bend)

        fields = [(name, c_int) for name in ("status", "verdict", "success")]
        fields += [("iterations", c_long), ("evaluations", c_long)]
        fields += [(name, real) for name in ("objective", "stationarity", "min_eigenvalue", "max_eigenvalue")]
        info, x = self._struct(fields), np.array(problem.x0 if start is None else start, real)
        work = np.full(self.library.work_size(c_ssize_t(n)) + 1, np.nan, real)
        work[-1] = GUARD
        places = c_void_p(x.ctypes.data), ctypes.byref(info), c_void_p(work.ctypes.data)
        with np.errstate(all="ignore"):
            self.library.solve(ctypes.byref(p), real(tol), c_long(max_iter), *places)
        assert work[-1] == GUARD
        found = {name: getattr(info, name) for name, _ in fields}
        return SimpleNamespace(**found | {"x": x, "status": STATUSES[info.status], "verdict": VERDICTS[info.verdict]})
