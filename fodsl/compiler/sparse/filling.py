"""Finds the pattern of a program's Jacobian, and writes the program that gives its entries."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain as in_turn
from typing import NamedTuple

import numpy as np

from fodsl.base.limits import SPARSE_ENTRIES
from fodsl.base.sparsity import Sparsity
from fodsl.compiler.program.stages import Program, giving
from fodsl.compiler.sparse.blocks import block_links, row_loop
from fodsl.compiler.sparse.chain import Chained, Link, chain, product_count
from fodsl.compiler.sparse.draft import RESULTS, VARIABLES, Draft, TooDense, require_sparse
from fodsl.compiler.sparse.listed import listed_links
from fodsl.compiler.sparse.partials import StagePartials
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.graph.nodes import Array
from fodsl.language.graph.walk import dependencies_first
from fodsl.language.model.binding import Binding

_FEW_PRODUCTS = 10**6  # their tables take a tenth of a second to make
_TABLED_COST = 20  # of a product from tables, with its share of making them, over one in a dense loop


class Filling(NamedTuple):
    """Without a program, the entries are best picked from the dense matrix."""

    pattern: Sparsity
    program: Program | None  # takes the original's arguments, and gives the entries
    constants: Evaluator  # the binding's, with the tables
    listed: list[StagePartials]  # the stages that leave out the partials which constants make 0


def filling(program: Program, stages: Sequence[StagePartials], binding: Binding, *, upper: bool) -> Filling | None:
    """None if there would be too many entries. With `upper`, only those on and above the diagonal."""
    try:
        return _filling(program, stages, binding, upper)
    except TooDense:
        return None


def _filling(program: Program, stages: Sequence[StagePartials], binding: Binding, upper: bool) -> Filling:
    draft = Draft(program, binding.constants, upper)
    rows = {stage: row_loop(draft, stage) for stage in stages}
    listed = [stage for stage in stages if not rows[stage]]
    links: dict[Array, list[Link]] = defaultdict(list)
    partials = 0
    for target, link in in_turn(listed_links(draft, listed), block_links(draft, rows, binding.model.canonical)):
        links[target].append(link)
        require_sparse(partials := partials + len(link.rows))
    order = dependencies_first([RESULTS], lambda array: [e.source for e in links[array] if e.source is not VARIABLES])
    height, width = draft.shape
    has_dense = height * width <= SPARSE_ENTRIES
    known: dict[Array, Chained] = {}
    products = 0
    for array in order:
        products += product_count(links[array], known)
        # A product of dense matrices is such a case: the dense Jacobian takes each partial once for each variable.
        is_dearer = products > max(_FEW_PRODUCTS, partials * width / _TABLED_COST)
        if has_dense and (is_dearer or partials + products > SPARSE_ENTRIES):
            return Filling(_pattern_alone(draft, order, links), None, binding.constants, listed)
        require_sparse(partials + products)
        known[array] = chain(draft, links[array], known, (draft.length(array), width), upper=upper and array is RESULTS)
    pattern, entries = known[RESULTS]
    return Filling(pattern, giving(replace(program, stages=tuple(draft.stages)), [entries]), draft.constants, listed)


def _pattern_alone(draft: Draft, order: Sequence[Array], links: Mapping[Array, Sequence[Link]]) -> Sparsity:
    """By SciPy's products, which take no memory for each term."""
    from scipy import sparse

    width = draft.shape[1]
    known = {VARIABLES: sparse.eye_array(width, dtype=bool, format="csr")}
    for array in order:
        total = sparse.csr_array((draft.length(array), width), dtype=bool)
        for source, rows, columns, _, _ in links[array]:
            inner = known[source]
            require_sparse(min(int(np.diff(inner.indptr)[columns].sum()), total.shape[0] * width))
            local = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (total.shape[0], inner.shape[0]))
            total = total + local @ inner
        known[array] = total
    found = (sparse.triu(total) if draft.upper else total).tocoo()
    return Sparsity.of([(found.row, found.col)], draft.shape)[0]
