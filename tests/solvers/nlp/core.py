"""Calls the interior-point method in C on functions that CasADi differentiates."""

import ctypes
import subprocess
from ctypes import POINTER, c_int, c_long, c_ssize_t, c_void_p
from types import SimpleNamespace

import casadi as ca
import numpy as np

from fodsl.solvers.nlp.interior_source import interior_source

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Wshadow"]
STATUSES = ["converged", "max_iter", "stalled", "diverged", "non_finite", "infeasible", "stopped"]
VERDICTS = ["not_stationary", "strict_local_minimum", "local_minimum", "degenerate", "saddle", "strict_local_maximum"]
GUARD = 12345.0
HOST = """
ptrdiff_t setup(const fo_nlp *p, real *work, ptrdiff_t capacity) { return fo_nlp_setup(p, work, capacity); }
int solve(const fo_nlp *p, const fo_nlp_options *options, real *x, real *multipliers, fo_nlp_info *info, real *work)
{
    return (int)fo_nlp_solve(p, options, x, multipliers, info, work);
}
ptrdiff_t factor_size(const fo_nlp *p, real *work)
{
    fo_state s;
    fo_open(&s, p, NULL, work);
    return s.factor.start[s.size];
}
"""


def struct(**kinds):
    return type("Struct", (ctypes.Structure,), {"_fields_": list(kinds.items())})


class Core:
    def __init__(self, folder, real="double", flags=("-O0",)):
        (folder / f"{real}.c").write_text(interior_source(real) + HOST)
        single = ["-Wdouble-promotion", "-Wfloat-conversion"] if real == "float" else []
        command = ["cc", *STRICT, *single, *flags, "-shared", "-fPIC", f"{real}.c", "-o", f"{real}.so", "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        self.library, self.real = ctypes.CDLL(str(folder / f"{real}.so")), getattr(ctypes, f"c_{real}")
        self.library.setup.restype = self.library.factor_size.restype = c_ssize_t
        real, pattern = self.real, struct(count=c_ssize_t, rows=c_void_p, columns=c_void_p)
        pointers = dict.fromkeys(["context", "lower", "upper", "row_lower", "row_upper"], c_void_p)
        callbacks = dict.fromkeys(["values", "derivatives", "curvature", "watch"], c_void_p)
        facts = {"convex": c_int, "constant": c_int, "sides": c_void_p, "derived": c_ssize_t}
        self.Nlp = struct(n=c_ssize_t, m=c_ssize_t, **pointers, jacobian=pattern, hessian=pattern, **callbacks, **facts)
        self.Options = struct(tol=real, accuracy=real, barrier=real, max_iter=c_long, warm=c_int, judge=c_int)
        counts = dict.fromkeys(["iterations", "evaluations", "factorizations"], c_long)
        figures = dict.fromkeys(["objective", "violation", "stationarity", "barrier"], real)
        self.Info = struct(status=c_int, verdict=c_int, success=c_int, restoring=c_int, **counts, **figures)
        self.Progress = struct(
            x=c_void_p,
            multipliers=c_void_p,
            iteration=c_long,
            **dict.fromkeys(["objective", "violation", "stationarity", "barrier", "step"], real),
            restoring=c_int,
        )

    def prepare(self, x, f, rows=(), lower=-np.inf, upper=np.inf, low=0.0, high=0.0, watch=None, convex=False):
        c, real, kept = ca.vertcat(ca.SX(0, 1), *rows), self.real, []
        n, m, f = x.numel(), c.numel(), ca.SX(f)
        weight, y = ca.SX.sym("weight"), ca.SX.sym("y", m)
        J, H = ca.jacobian(c, x), ca.triu(ca.hessian(weight * f + ca.dot(y, c), x)[0])
        values = ca.Function("values", [x], [f, ca.densify(c)])
        derivatives = ca.Function("derivatives", [x], [ca.densify(ca.gradient(f, x)), J])
        curvature = ca.Function("curvature", [x, weight, y], [H])
        p = self.Nlp(n=n, m=m, convex=convex, constant=f.is_constant())

        def held(array, kind=real):
            kept.append(np.array(array, kind))
            return kept[-1].ctypes.data

        def read(pointer, length):
            return np.array(pointer[:length], float)

        def write(pointer, found):
            if found.nnz():
                np.ctypeslib.as_array(pointer, [found.nnz()])[:] = found.nonzeros()

        def give_values(_, at, out):
            value, found = values(read(at, n))
            write(out, found)
            return float(value)

        def give_derivatives(_, at, *outs):
            for out, found in zip(outs, derivatives(read(at, n))):
                write(out, found)

        def give_curvature(_, at, factor, multipliers, out):
            write(out, curvature(read(at, n), factor, read(multipliers, m)))

        def callback(function, result, *arguments):
            kept.append(ctypes.CFUNCTYPE(result, c_void_p, *arguments)(function))
            return ctypes.cast(kept[-1], c_void_p)

        vector = POINTER(real)
        p.values = callback(give_values, real, vector, vector)
        p.derivatives = callback(give_derivatives, None, vector, vector, vector)
        p.curvature = callback(give_curvature, None, vector, real, vector, vector)
        if watch:
            p.watch = callback(lambda _, progress: bool(watch(progress[0])), c_int, POINTER(self.Progress))
        p.lower, p.upper = (held(np.broadcast_to(each, n)) for each in (lower, upper))
        p.row_lower, p.row_upper = (held(np.broadcast_to(each, m)) for each in (low, high))
        for pattern, matrix in (p.jacobian, J), (p.hessian, H):
            pattern.count = matrix.nnz()
            pattern.rows, pattern.columns = (held(each, np.int32) for each in matrix.sparsity().get_triplet())
        return Prepared(self, p, kept)


class Prepared:
    def __init__(self, core, p, kept):
        self.core, self.p, self.kept, capacity = core, p, kept, 0
        while True:
            self.work = np.full(capacity + 1, np.nan, core.real)
            self.work[-1] = GUARD
            needed = core.library.setup(ctypes.byref(p), c_void_p(self.work.ctypes.data), c_ssize_t(capacity))
            if needed <= capacity:
                break
            capacity = needed

    @property
    def factor_size(self):
        return self.core.library.factor_size(ctypes.byref(self.p), c_void_p(self.work.ctypes.data))

    def solve(self, start, multipliers=None, tol=-1, max_iter=-1, judge=True):
        core, p = self.core, self.p
        x = np.array(np.broadcast_to(start, p.n), core.real)
        duals = np.array(np.zeros(p.n + p.m) if multipliers is None else multipliers, core.real)
        options, info = core.Options(tol, 0, 0, max_iter, multipliers is not None, judge), core.Info()
        x_at, duals_at, work_at = (c_void_p(each.ctypes.data) for each in (x, duals, self.work))
        core.library.solve(ctypes.byref(p), ctypes.byref(options), x_at, duals_at, ctypes.byref(info), work_at)
        assert self.work[-1] == GUARD
        found = {name: getattr(info, name) for name, _ in info._fields_}
        found |= {"status": STATUSES[info.status], "verdict": VERDICTS[info.verdict]}
        return SimpleNamespace(**found, x=x, multipliers=duals)
