"""Prints one stage as a nest of C loops, whose innermost vectorises where that is safe."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import assert_never

from fodsl.compiler.backends.c.formulas import CFormulas
from fodsl.compiler.backends.printing import PRODUCT, Text
from fodsl.compiler.program.lower import is_costly
from fodsl.compiler.program.stages import Accumulate, Scan, Store
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Array, Call, Index, Loop, Node, Read
from fodsl.language.graph.walk import postorder, substitute

BLOCK = 256  # the most steps whose values wait on the stack
_MOST_WAITING = 64  # stores
_FEW_OPERATIONS = 10  # for each of them
Place = tuple[Array, tuple[Index, ...]]


class Nest:
    """With `in_block`, the outer loop runs from `lo` to `hi`. `redirected` gives C lvalues for some fixed places."""

    def __init__(
        self, stage: Accumulate, formulas: CFormulas, *, in_block: bool, redirected: Mapping[Place, str] | None = None
    ) -> None:
        self.stage, self.formulas, self.lines = stage, formulas, formulas.lines
        self.row, self.redirected = stage.loops[0] if in_block else None, redirected or {}
        self.order = (*stage.loops[1:], *stage.loops[:1]) if formulas.pitch else stage.loops
        self.addresses = {store: formulas.address(store.target, store.position) for store in stage.stores}
        self.roots: list[Node] = [store.value for store in stage.stores]
        self.roots += [*self.addresses.values(), *(loop.count for loop in stage.loops)]

    def print(self, vectorise: bool = True, ahead: Sequence[tuple[Read, Index]] = ()) -> None:
        """`ahead` lists reads along the inner loop, each with how far on lies the part that is to be loaded early."""
        loops = self.order
        self.formulas.count_uses(self.roots)
        with ExitStack() as stack:
            stack.enter_context(self.lines.block("{", "}"))
            for depth, loop in enumerate(loops):
                self._define_invariants(frozenset(loops[depth:]))
                if loop is loops[-1] and vectorise:
                    self._prefetch(loop, ahead)
                    return self._print_inner_loop(loop)
                stack.enter_context(self._loop(loop, *self._limits(loop)))
            for store in self.stage.stores:
                self._store(store, self.formulas.text(store.value).code)

    def _define_invariants(self, inner: frozenset[Loop]) -> None:
        formulas = self.formulas
        pending = formulas.pending(self.roots)
        used_inside = {each for node in pending if node.loops & inner for each in formulas.operands(node)}
        for node in pending:
            if inner.isdisjoint(node.loops):
                is_shared = node in used_inside or node in self.roots
                formulas.define(node, named=is_shared and bool(formulas.operands(node)))

    def _limits(self, loop: Loop) -> tuple[str, str]:
        return ("lo", "hi") if loop is self.row else ("0", self.formulas.text(loop.count).code)

    def _loop(self, loop: Loop, first: str, beyond: str) -> AbstractContextManager[None]:
        name = self.formulas.names.loop(self.stage.loops.index(loop))
        self.formulas.known[loop] = Text(name)
        return self.lines.block(f"for (ptrdiff_t {name} = {first}; {name} < {beyond}; {name}++) {{", "}")

    def _store(self, store: Store, value: str) -> None:
        place = self.redirected.get((store.target, store.position))
        place = place or f"{self.formulas.names.array(store.target)}[{self.formulas.text(self.addresses[store]).code}]"
        self.lines.add(f"{place} = larger({place}, {value});" if self.stage.keeps_largest else f"{place} += {value};")

    def _prefetch(self, loop: Loop, ahead: Sequence[tuple[Read, Index]]) -> None:
        formulas = self.formulas
        for read, distance in ahead:
            name = formulas.names.array(read.array)
            first = substitute(formulas.address(read.array, read.index), {loop: distance})
            offset, count = (formulas.text(each).inside(PRODUCT) for each in (first, loop.count))
            self.lines.add(f"prefetch({name}, {offset} * sizeof *{name}, {count} * sizeof *{name});")

    def _print_inner_loop(self, loop: Loop) -> None:
        stores = self.stage.stores
        summed = [store for store in stores if loop not in self.addresses[store].loops]
        waiting = _colliding([store for store in stores if store not in summed], loop)
        is_indirect = any(ix.stride(self.addresses[store], loop) is None for store in waiting)
        # A few products don't pay for the buffer that a vector loop needs before it can scatter.
        calls = [node for node in postorder(self.roots) if loop in node.loops and isinstance(node, Call)]
        is_short = len(calls) <= _FEW_OPERATIONS * len(waiting)
        is_light = is_short and all(node.name == "scale" for node in calls if is_costly(node))
        is_vector = len(waiting) <= _MOST_WAITING and not (is_indirect and is_light)
        if self.stage.keeps_largest:
            is_vector, summed = not (summed or waiting), []
        if not is_vector:
            waiting = []
        formulas, lines = self.formulas, self.lines
        formulas.may_branch = not is_vector
        temporaries = {store: formulas.names.temporary(store.value) for store in (*summed, *waiting)}
        lines.add(*(f"{formulas.real} {temporaries[store]} = 0;" for store in summed))
        first, beyond = self._limits(loop)
        outside = dict(formulas.known)
        with ExitStack() as stack:
            if waiting and first != "lo":
                stack.enter_context(lines.block(f"for (ptrdiff_t from = 0; from < {beyond}; from += {BLOCK}) {{", "}"))
                lines.add(f"const ptrdiff_t to = index_min(from + {BLOCK}, {beyond});")
                first, beyond = "from", "to"
            lines.add(*(f"{formulas.real} {temporaries[store]}[{BLOCK}];" for store in waiting))
            if is_vector:
                totals = ", ".join(temporaries[store] for store in summed)
                lines.add(f"#pragma omp simd reduction(+: {totals})" if summed else "#pragma omp simd")
            with self._loop(loop, first, beyond):
                step = f"[{formulas.known[loop].code} - {first}]"
                for store in stores:
                    value = formulas.text(store.value).code
                    if store in temporaries:
                        lines.add(f"{temporaries[store]}{' +=' if store in summed else f'{step} ='} {value};")
                    else:
                        self._store(store, value)
            for store in waiting:
                formulas.known = dict(outside)
                with self._loop(loop, first, beyond):
                    self._store(store, temporaries[store] + step)
        formulas.known = outside
        for store in summed:
            self._store(store, temporaries[store])


def _colliding(stores: Sequence[Store], loop: Loop) -> list[Store]:
    """The stores that two steps of the loop could make to one place. They wait in a buffer, and are added after."""
    by_target = defaultdict(list)
    for store in stores:
        by_target[store.target].append(store.position)
    apart = {
        target
        for target, positions in by_target.items()
        if any(len(set(axis)) == 1 and ix.stride(axis[0], loop) for axis in zip(*positions))
    }
    return [store for store in stores if store.target not in apart]


def print_whole(stage: Scan, formulas: CFormulas) -> None:
    """A stage that is no nest, as a call of its helper."""
    match stage:
        case Scan():
            _print_scan(stage, formulas)
        case _:
            assert_never(stage)


def _print_scan(scan: Scan, formulas: CFormulas) -> None:
    names, shape = formulas.names, scan.target.shape
    own = len(scan.factor.shape) if scan.factor else len(shape)
    spans = shape[: scan.axis], shape[scan.axis : scan.axis + 1], shape[scan.axis + 1 : own], shape[own:]
    arrays = [names.array(array) if array else "NULL" for array in (scan.target, scan.source, scan.factor)]
    sizes = [names.size(ix.product(span)).code for span in spans]
    formulas.lines.add(f"scan({', '.join(arrays + sizes)}, {int(scan.backward)});")
