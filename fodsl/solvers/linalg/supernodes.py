"""The order in which to eliminate the variables of a sparse symmetric matrix, and the pattern of its factor.

Variables that meet the same others, such as the coordinates of a point, are one node. Minimum degree takes first the
nodes that are independent given a few shared ones, in whatever order they are declared. What their elimination leaves
of the shared ones is the Schur complement, and becomes one dense supernode.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fodsl.base.arrays import Indices, SparseMatrix
from fodsl.base.limits import FACTOR_ENTRIES

_ZEROS = 0.15  # the share of a supernode that may be padding: wider ones make better use of BLAS
_FEW_NODES = 8  # any order will do for them


@dataclass(frozen=True, eq=False)
class Supernodes:
    """Runs of the factor's columns that share their rows. The first rows of each are its own columns."""

    place: Indices  # each variable's column
    first: Indices  # each run's first column, then their number
    row_start: Indices
    rows: Indices

    @cached_property
    def widths(self) -> Indices:
        return np.diff(self.first)

    @cached_property
    def heights(self) -> Indices:
        return np.diff(self.row_start)

    @cached_property
    def entries(self) -> int:
        return int(self.widths @ self.heights)

    @cached_property
    def work(self) -> float:
        """The operations of one factorisation."""
        heights, below = self.heights.astype(float), (self.heights - self.widths).astype(float)
        return float(np.sum(heights**3 - below**3)) / 3


def of_symmetric(matrix: SparseMatrix) -> Supernodes | None:
    """None if the factor would have too many entries."""
    return _of_graph(_ones(matrix), np.arange(matrix.shape[0]))


def of_gram(A: SparseMatrix) -> Supernodes | None:
    """The same for AᵀA, which is not formed."""
    pattern = _ones(A)
    node = _alike(pattern)
    merged = pattern @ _members(node)
    return _of_graph(merged.T.tocsr() @ merged, node)


def _ones(matrix: SparseMatrix) -> SparseMatrix:
    return sparse.csr_array((np.ones(len(matrix.indices), bool), matrix.indices, matrix.indptr), matrix.shape)


def _alike(pattern: SparseMatrix) -> Indices:
    """Numbers the columns, so that those with the same rows are one. To join others by chance would do no harm."""
    marks = pattern.T @ (1 + np.random.default_rng(0).random(pattern.shape[0]))
    marks = np.where(marks > 0, marks, -np.arange(len(marks)))  # empty ones have nothing to do with each other
    _, first, number = np.unique(marks, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[number]


def _members(node: Indices) -> SparseMatrix:
    parts = np.ones(len(node), bool), node.astype(np.int32), np.arange(len(node) + 1, dtype=np.int32)
    return sparse.csr_array(parts, (len(node), node.max(initial=-1) + 1))


def _of_graph(graph: SparseMatrix, node: Indices) -> Supernodes | None:
    graph = graph + sparse.eye_array(graph.shape[0], dtype=bool, format="csr")
    members = _members(joined := _alike(graph))
    graph = members.T.tocsr() @ (graph @ members)
    graph = graph + graph.T  # an entry that is 0 may be missing on one side only
    rank = np.argsort(_minimum_degree(graph))
    node, entries = rank[joined[node]], graph.tocoo()
    rows, columns = rank[entries.row], rank[entries.col]
    later = sparse.csr_array(
        (entries.data[rows < columns], (rows[rows < columns], columns[rows < columns])), graph.shape
    )
    sizes = np.bincount(node, minlength=graph.shape[0])
    if (found := _eliminate(later)) is None:
        return None
    # From nodes to columns.
    ends, counts, below = found
    start, runs = np.r_[0, np.cumsum(sizes)], np.arange(len(ends))
    first = start[np.r_[0, ends]]
    owners = np.r_[runs, runs.repeat(counts)]
    lows, lengths = np.r_[first[:-1], start[below]], np.r_[np.diff(first), sizes[below]]
    heights = np.bincount(owners, lengths, len(ends)).astype(np.int64)
    if heights @ np.diff(first) > FACTOR_ENTRIES:
        return None
    order = np.argsort(owners * len(node) + lows)
    lows, lengths = lows[order], lengths[order]
    rows = np.arange(lengths.sum()) + (lows - (np.cumsum(lengths) - lengths)).repeat(lengths)
    return Supernodes(np.argsort(np.argsort(node, kind="stable")), first, np.r_[0, np.cumsum(heights)], rows)


def _minimum_degree(graph: SparseMatrix) -> Indices:
    """Approximate minimum degree, which SciPy lacks."""
    if graph.shape[0] <= _FEW_NODES:
        return np.argsort(np.diff(graph.indptr), kind="stable")
    import casadi

    graph.sort_indices()
    return np.array(casadi.Sparsity(*graph.shape, graph.indptr.tolist(), graph.indices.tolist()).amd(), np.int64)


def _eliminate(later: SparseMatrix) -> tuple[Indices, Indices, Indices] | None:
    """From each node's later neighbours: where each run ends, how many nodes it has below it, and those."""
    count, starts, neighbours = later.shape[0], later.indptr.tolist(), later.indices.tolist()
    ends, counts, below = list[int](), list[int](), list[int]()
    inherited: dict[int, set[int]] = {}  # what the elimination of earlier runs adds to a node's neighbours
    reach, width, zeros, entries = set[int](), 0, 0, 0  # `reach` is the nodes below the run that is open
    for node in range(count):
        own = inherited.pop(node, set())
        own.update(neighbours[starts[node] : starts[node + 1]])
        is_parent = node in reach
        extra = own - reach if is_parent else own
        extra.discard(node)
        zeros += width * len(extra)
        if width and not (is_parent and zeros <= _ZEROS * width * (len(reach) + width / 2)):
            ends.append(node)
            counts.append(len(reach))
            below += reach
            width = zeros = 0
            if reach and not is_parent:
                inherited.setdefault(min(reach), set()).update(reach)
        if is_parent:
            reach.discard(node)
            reach |= extra
        else:
            reach = extra
        width += 1
        entries += len(reach)
        if entries + len(reach) ** 2 / 2 > FACTOR_ENTRIES:  # those nodes all meet each other from here on
            return None
    if width:
        ends.append(count)
        counts.append(0)
    return np.array(ends, np.int64), np.array(counts, np.int64), np.array(below, np.int64)
