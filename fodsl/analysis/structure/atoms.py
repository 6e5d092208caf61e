"""Makes formulas affine, by a new array of variables for each maximum, norm, square and product in them.

This reads formulas alone. Whether each atom is pushed the way that keeps the problem convex is a matter of numbers,
which cones.py decides.
"""

from typing import Literal, NamedTuple

from fodsl.analysis.structure.formulas import Degrees, restate
from fodsl.analysis.structure.linear import Unknown
from fodsl.analysis.structure.region import Region
from fodsl.analysis.structure.rows import TALL
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Cumulative, Formula, Input
from fodsl.language.graph.nodes import Array, Call, Loop, Node, Number, Piece, Read
from fodsl.language.graph.sparse import reads_sparse, restrict
from fodsl.language.graph.walk import arrays_behind, arrays_read, open_reduction, substitute_all, unfold

# `largest` is at least each of its pieces, and `above` the same under a square; `root` is at least its piece's root.
# `same` equals its piece, and `running` the running sums of that. `free` is tied to nothing.
Kind = Literal["largest", "above", "root", "square", "product", "same", "running", "free"]


class Atom(NamedTuple):
    kind: Kind
    array: Input
    pieces: list[Piece]  # affine in the variables and the other atoms
    meaning: Array  # the values that it stands for


class Atoms:
    """`found` has each atom after those that it is made from, but for `same` and `running`, which any may read."""

    def __init__(self, region: Region) -> None:
        self._region, self._space, self._notes = region, region.space, region.space.notes
        self._degree, self._known = Degrees(), dict[tuple[Kind, Array], Atom]()
        self.found: dict[Array, Atom] = {}

    def affine(self, roots: list[Node]) -> list[Node]:
        """Raises Unknown where something else than those atoms is curved."""
        plain = (restate(self._space.restated(root), self._plainer, self._notes) for root in roots)
        lifted = [restate(root, self._lifted, self._notes) for root in plain]
        for atom in [each for each in self.found.values() if each.kind != "product"]:  # convex only as it is written
            atom.pieces[:] = [piece._replace(value=self._sparser(piece.value)) for piece in atom.pieces]
        return [self._sparser(root) for root in lifted]

    def _plainer(self, node: Node) -> Node:
        """The same function, with fewer kinds of operation."""
        match node:
            case Call("min", sides):
                return build.neg(build.call("max", *map(build.neg, sides)))
            case Call("mul", (u, v)) if u is v:
                return build.power(u, 2)
            case Call("hypot", sides):
                return build.call("root", build.total(build.power(each, 2) for each in sides))
            case Call("soft_l1", (u,)):
                return build.sub(build.call("root", build.add(1, build.power(u, 2))), 1)
            case Read(Formula(_, "max" | "min" | "sum") as array, position) if array.over:
                return self._plainer_reduction(array, position) or self._through_few(array) or node
        return node

    def _through_few(self, array: Formula) -> Node | None:
        """`w @ (G @ f)` as `(w @ G) @ f`, where f is short: then there are few products, and their rank shows."""
        match array.reduction, array.axes, array.over, unfold(array.body):
            case "sum", (), (long,), Call("mul", sides) if all(each.varies for each in sides):
                pass
            case _:
                return None
        size = self._space.constants.size
        for w, other in (sides, sides[::-1]):
            match unfold(other):
                case Read(Formula(_, "sum", _, (_,), _) as inner, position) if not reads_sparse(inner.body):
                    (short,), term = open_reduction(inner, position, 1, self._notes)
                case _:
                    continue
            match unfold(term):
                case Call("mul", factors):
                    G, f = sorted(factors, key=lambda each: each.varies)
                case _:
                    continue
            if not (G.varies or long in f.loops | short.loops) and TALL * size(short.count) <= size(long.count):
                outer, inside = Loop(0, short.count), Loop(1, long.count)
                f, weighted = substitute_all([f, build.mul(w, G)], {short: outer, long: inside})
                return define.reduce("sum", (outer,), build.mul(define.reduce("sum", (inside,), weighted), f))
        return None

    def _plainer_reduction(self, array: Formula, position: tuple) -> Node | None:
        if array.reduction == "sum" and not (reads_sparse(array.body) and self._degree(array.body) > 1):
            return None
        level = ix.next_level(define.free_loops(position))
        over, body = open_reduction(array, position, level, self._notes)
        match array.reduction, unfold(body):
            case "sum", _:  # no atom is made for the zeros of a sparse matrix
                loops, (body,) = restrict(over, [body], [], self._space.constants.same)
                return define.reduce("sum", loops, body)
            case "min", _:
                return build.neg(define.reduce("max", over, build.neg(body)))
            case _, Call("abs", (u,)) if self._degree(u) == 1:  # the elements need no atoms of their own
                return build.call("max", *(define.reduce("max", over, each) for each in (u, build.neg(u))))
        return None

    def _lifted(self, node: Node) -> Node:
        """For a node whose operands are affine by now."""
        match node:
            case _ if self._degree(node) <= 1:
                return node
            case Call("abs", (u,)) if self._has_atoms(u):
                return self._size(u)
            case Call("abs" | "max", _) | Read(Formula(_, "max"), _):
                return self._atom("largest", node)
            case Call("sqrt" | "root", _):
                return self._atom("root", node)
            case Call("pow", (u, Number(2))):
                return self._square(self._inside_even(u))
            case Call("huber", (u, width)) if not width.varies:
                return self._huber(self._inside_even(u), width)
            case Call("mul", sides) if not any(map(self._has_atoms, sides)):
                return self._atom("product", node)
        raise Unknown("it is not made of maxima, norms and squares")

    def _square(self, u: Node) -> Node:
        return self._atom("square", Call("pow", (u, build.TWO)))

    def _huber(self, u: Node, width: Node) -> Node:
        """It is the least of `(u − v)²/2 + width·|v|` over v."""
        v = self._atom("free", build.sub(u, build.call("max", build.neg(width), build.call("min", u, width))))
        outer = build.mul(width, self._atom("largest", build.call("abs", v)))
        return build.add(build.mul(build.HALF, self._square(build.sub(u, v))), outer)

    def _inside_even(self, u: Node) -> Node:
        """What a function that rises with |u| takes in place of u. Of `max(0, w)` it needs to know w alone."""
        if not self._has_atoms(u):
            return u
        size = unfold(self._size(u))
        if isinstance(size, Read) and (atom := self.found.get(size.array)) and atom.kind == "largest":
            return Read(self._atom("above", Read(atom.meaning, atom.pieces[0].position), atom).array, size.index)
        return self._atom("above", size)

    def _size(self, u: Node) -> Node:
        """|u|, where the sign of u is known."""
        values = self._region.range(self._as_written(u))
        if not (values.lo >= 0 or values.hi <= 0):
            raise Unknown("a curved formula of either sign lies under an even function")
        return u if values.lo >= 0 else build.neg(u)

    def _as_written(self, root: Node) -> Node:
        def meant(node: Node) -> Node:
            if not (isinstance(node, Read) and node.array in self.found):
                return node
            return self._as_written(unfold(Read(self.found[node.array].meaning, node.index)))

        return restate(root, meant, {})

    def _has_atoms(self, node: Node) -> bool:
        """Other than those that are tied by equations."""
        behind = arrays_behind(arrays_read([node]), lambda array: array.varies)
        return any(each in self.found and self.found[each].kind not in ("same", "running") for each in behind)

    def _sparser(self, root: Node) -> Node:
        """A sum that many rows read, and a running sum, would fill the matrices. They get variables of their own."""

        def shared(node: Node, reader: Node) -> Node:
            if not (node.varies and node.loops < reader.loops) or self._has_atoms(node):
                return node
            behind = arrays_behind(arrays_read([node]), lambda array: array.varies)
            is_long = any(isinstance(each, Formula) and each.varies and each.over for each in behind)
            return self._atom("same", node) if is_long else node

        def step(node: Node) -> Node:
            match node:
                case Read(Cumulative() as array, position) if ix.is_box(array.axes) and not self._has_atoms(node):
                    return Read(self._new("running", array, list(array.pieces)).array, position)
                case Call(name, arguments):
                    return build.call(name, *(shared(each, node) for each in arguments))
            return node

        return restate(root, step, self._notes)

    def _atom(self, kind: Kind, node: Node, largest: Atom | None = None) -> Read:
        own = ix.ordered(node.loops)
        meaning = define.tabulate(own, node).array
        assert isinstance(meaning, Formula)
        if largest:
            pieces = [piece for piece in largest.pieces if piece.value is not build.ZERO]
        else:
            pieces = self._pieces(kind, meaning)
        return Read(self._new(kind, meaning, pieces).array, own)

    def _new(self, kind: Kind, meaning: Array, pieces: list[Piece]) -> Atom:
        if (kind, meaning) not in self._known:
            array = Input(f"atom {len(self.found)}", "variable", meaning.shape, False)
            self._known[kind, meaning] = self.found[array] = Atom(kind, array, pieces, meaning)
        return self._known[kind, meaning]

    def _pieces(self, kind: Kind, meaning: Formula) -> list[Piece]:
        axes, body = meaning.axes, meaning.body
        match kind, body:
            case "largest", Read(Formula() as array, position):
                over, value = open_reduction(array, position, len(axes), self._notes)
                return [Piece((*axes, *over), axes, value)]
            case "largest", Call("abs", (u,)):
                values: tuple[Node, ...] = u, build.neg(u)
            case "largest" | "product", _:
                values = body.children
            case "root" | "square", _:
                values = body.children[:1]
            case _:
                values = () if kind == "free" else (body,)
        return [Piece(axes, axes, value) for value in values]
