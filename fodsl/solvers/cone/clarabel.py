"""One run of Clarabel, an interior-point method for cone programmes. It is imported when it first runs."""

from collections.abc import Callable, Generator
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from fodsl.solvers.cone.programme import Pair, Programme

Claim = Literal["solved", "infeasible", "unbounded"]
Watcher = Callable[[int], bool]  # sees the count of iterations, and says whether to stop


class ConeRun(NamedTuple):
    pair: Pair
    claim: Claim | None  # the library's own, which proves nothing
    iterations: int


class Clarabel:
    """The long rows of F get variables of their own, so that a term of low rank stays one."""

    def __init__(self, programme: Programme) -> None:
        p = programme
        self.programme, self.long, self.cones = p, int(p.is_long.sum()), p.cones
        H, A = sparse.triu(p.short_hessian, format="csc") if p.short_hessian.nnz else p.P.T, p.A
        if self.long:
            one = sparse.eye_array(self.long, format="csr")
            H, A = sparse.block_diag([H, one], format="csc"), sparse.block_array([[p.long_rows, -one], [A, None]])
        q = np.r_[p.q + p.Ft @ np.where(p.is_long, 0.0, p.g), np.zeros(self.long)]
        self.data = H, q, A.tocsc(), np.r_[-p.g[p.is_long], p.b]

    def run(self, tolerance: float, iterations: int, is_careful: bool, watch: Watcher) -> ConeRun:
        """Only a careful run scales the programme once more and refines its linear solves, which doubles the time."""
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_iter, settings.max_threads = False, min(iterations, 2**31), 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        settings.iterative_refinement_enable = settings.equilibrate_enable = is_careful
        settings.presolve_enable = False
        sizes = self.cones.sizes[self.cones.equations :]
        singles = int(np.argmax(np.append(sizes, 2) > 1))
        cones = [clarabel.ZeroConeT(self.long + self.cones.equations), clarabel.NonnegativeConeT(singles)]
        cones += map(clarabel.SecondOrderConeT, sizes[singles:].tolist())
        H, q, A, b = self.data
        solver = clarabel.DefaultSolver(_listed(H), q.tolist(), _listed(A), b.tolist(), cones, settings)
        raised: list[BaseException] = []
        next(relay := _relay(watch, raised))
        solver.set_termination_callback(relay.send)
        solution = solver.solve()
        if raised:
            raise raised[0]
        pair = self.programme.pair(np.array(solution.x)[: len(self.programme.q)], np.array(solution.z)[self.long :])
        claims: dict[str, Claim] = {"Solved": "solved", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
        return ConeRun(pair, claims.get(str(solution.status).removeprefix("Almost")), solution.iterations)


class _Columns(NamedTuple):
    """What Clarabel reads of a matrix. It takes lists several times as fast as arrays."""

    shape: tuple[int, int]
    indptr: list[int]
    indices: list[int]
    data: list[float]
    has_canonical_format: bool = True


def _listed(matrix: Any) -> _Columns:
    matrix.sum_duplicates()
    return _Columns(matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist())


def _relay(watch: Watcher, raised: list[BaseException]) -> Generator[bool, Any, None]:
    """Keeps exceptions from the library, which would drop them.

    A pending Ctrl-C is raised as soon as Python runs again. That is inside `try` only for a generator.
    """
    try:
        info = yield False
        while True:
            info = yield bool(watch(info.iterations))
    except GeneratorExit:
        raise
    except BaseException as cause:
        raised.append(cause)
    while True:
        yield True
