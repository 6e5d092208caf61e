"""The chain rule on patterns: which products add up to each entry of an array's Jacobian."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fodsl.base.arrays import Places
from fodsl.base.sparsity import Sparsity
from fodsl.compiler.program.stages import Buffer, Store
from fodsl.compiler.sparse.draft import VARIABLES, Draft
from fodsl.language.functions.numeric import ragged
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Array, Loop, Node, Read


class Link(NamedTuple):
    """Partial derivatives of the elements `rows` of some array by the elements `columns` of `source`."""

    source: Array
    rows: Places
    columns: Places
    partials: Buffer
    at: tuple[Places, ...]  # where they are in `partials`


class Chained(NamedTuple):
    """The Jacobian of an array by the variables."""

    pattern: Sparsity
    entries: Buffer


def joined(links: Sequence[Link]) -> list[Link]:
    """One for each source and buffer, since each costs a stage."""
    groups: dict[tuple[Array, Buffer], list[Link]] = defaultdict(list)
    for link in links:
        groups[link.source, link.partials].append(link)
    return [group[0] if len(group) == 1 else _concatenated(group) for group in groups.values()]


def _concatenated(links: list[Link]) -> Link:
    rows, columns, *at = map(np.concatenate, zip(*((link.rows, link.columns, *link.at) for link in links)))
    return Link(links[0].source, rows, columns, links[0].partials, tuple(at))


def product_count(links: Sequence[Link], known: Mapping[Array, Chained]) -> int:
    chained = (link for link in links if link.source is not VARIABLES)
    return sum(int(np.diff(known[link.source].pattern.indptr)[link.columns].sum()) for link in chained)


def chain(
    draft: Draft,
    links: Sequence[Link],
    known: Mapping[Array, Chained],
    shape: tuple[int, int],
    *,
    row: Loop | None = None,
    upper: bool = False,
) -> Chained:
    """Adds the stages that fill the Jacobian of the array that these links lead to.

    With a `row`, each of its steps has partials and entries of its own, in the one pattern. `upper` leaves out the
    entries below the diagonal.
    """
    terms = [_terms(link, known, upper) for link in joined(links)]
    pattern, places = Sparsity.of([(link.rows, link.columns) for link, _ in terms], shape)
    outer = (row,) if row else ()
    entries = draft.buffer(*(ix.maximum(each.count, ix.ZERO) for each in outer), draft.size(pattern.size))
    for (link, inner), place in zip(terms, places):
        step = Loop(len(outer), draft.size(len(place)))
        value: Node = Read(link.partials, (*outer, *(draft.look_up(each, step) for each in link.at)))
        if inner is not None:
            value = build.call("scale", value, Read(known[link.source].entries, (*outer, draft.look_up(inner, step))))
        draft.add((*outer, step), [Store(entries, (*outer, draft.look_up(place, step)), value)])
    return Chained(pattern, entries)


def _terms(link: Link, known: Mapping[Array, Chained], upper: bool) -> tuple[Link, Places | None]:
    """The link with an element for each product and with the variables' columns, and the entries that it multiplies."""
    inner = None
    if link.source is not VARIABLES:
        pattern = known[link.source].pattern
        parent, step = ragged(np.diff(pattern.indptr)[link.columns], len(link.columns))
        inner = pattern.indptr[link.columns][parent] + step
        link = _selected(link, parent)._replace(columns=pattern.indices[inner])
    if upper and (link.rows > link.columns).any():
        kept = np.flatnonzero(link.rows <= link.columns)
        link, inner = _selected(link, kept), None if inner is None else inner[kept]
    return link, inner


def _selected(link: Link, kept: Places) -> Link:
    return link._replace(rows=link.rows[kept], columns=link.columns[kept], at=tuple(each[kept] for each in link.at))
