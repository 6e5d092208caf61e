"""A model as a cone programme, if it is one: convex by the rules of composition, in maxima, norms and squares.

Formulas are made affine in atoms. From the objective and the constraints downwards, an atom is then replaced by an
upper bound on it. That is the same problem if it has no negative weight anywhere, since a smaller one is always better.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from fodsl.analysis.structure.atoms import Atom, Atoms
from fodsl.analysis.structure.linear import LinearMaps, Unknown
from fodsl.analysis.structure.region import Region, Space
from fodsl.analysis.structure.rows import (
    AffineRows,
    as_squares,
    compressed_squares,
    is_semidefinite,
    products_as_squares,
)
from fodsl.base.arrays import Indices, Mask, SparseMatrix, Vector
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Cumulative
from fodsl.language.graph.nodes import Array, Call, Loop, Node
from fodsl.language.graph.walk import arrays_behind, arrays_read
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import Constraint
from fodsl.solvers.cone.programme import ConeForm, Cones, Programme

MAX_COLUMNS = 2 * 10**7  # of variables and atoms, used or not
MAX_FORMS = 200  # rows with a general quadratic form, each of which is taken apart by itself


def cone_form(space: Space, root: Node) -> ConeForm | None:
    """For minimising `root` inside the space's bounds and under its model's constraints."""
    try:
        with np.errstate(all="ignore"):
            return _Builder(space, root).form()
    except Unknown:
        return None


class _LastValue:
    """The check and the report ask at the same point."""

    def __init__(self, binding: Binding, root: Node) -> None:
        self.binding, self.root, self.last = binding, root, (np.zeros(0), math.nan)

    def __call__(self, x: Vector) -> float:
        if not np.array_equal(x, (last := self.last)[0]):
            last = self.last = x.copy(), float(self.binding.at(x).node(self.root))
        return last[1]


def _excess(binding: Binding, constraints: Sequence[Constraint], x: Vector) -> Vector:
    at, found = binding.at(x), [np.zeros(0)]
    for each in constraints:
        value, low, high = (at.tabulate(each.loops, node) for node in (each.value, each.lower, each.upper))
        found.append(np.maximum(np.where(low > -np.inf, low - value, 0.0), np.where(high < np.inf, value - high, 0.0)))
    return np.concatenate(found)


class _Builder:
    def __init__(self, space: Space, root: Node) -> None:
        binding, lower, upper = space.binding, space.lower, space.upper
        self.root, self.lower, self.upper, constraints = root, lower, upper, binding.model.constraints
        # A variable that a constraint fixes keeps its column, as the multiplier is asked for.
        if any(each.bound for each in constraints) and not space.free.all():
            space = Space(binding, np.where(space.free, lower, -np.inf), upper)
        self.space = space
        self.constraints = [each for each in constraints if not each.bound]
        if any(self._is_curved_equation(each) for each in self.constraints):
            raise Unknown("an equation is not linear")
        atoms = Atoms(Region(space, lower, upper))
        self.objective, *self.values = atoms.affine([root, *(each.value for each in self.constraints)])
        self.atoms, self.width = atoms.found, space.maps.width
        self.starts: dict[Array, int] = {}
        for array in self.atoms:
            self.starts[array], self.width = self.width, self.width + math.prod(space.constants.shape(array))
        if self.width > MAX_COLUMNS:
            raise Unknown("it has too many atoms")
        columns = {array: self._columns(array) for array in self.atoms}
        self.maps = LinearMaps(space.constants, {**space.maps.columns, **columns}, self.width)
        self.origin = space.at(np.where(space.free, 0.0, lower))
        self.origin.values.update({array: np.zeros(space.constants.shape(array)) for array in self.atoms})
        self.is_bound, self.is_quadratic = self._of_kind("largest", "root"), self._of_kind("square", "product")
        self.is_square = self._of_kind("square")
        self.is_used = np.arange(self.width) < space.maps.width
        self.known: dict[tuple[tuple[Loop, ...], Node], AffineRows] = {}
        self.rotated = [np.zeros(0, int)]  # among the cones
        self.extra = 0  # columns after those of the atoms
        self.equations: list[
            tuple[AffineRows, Indices]
        ] = []  # rows that are 0, with their places among the multipliers
        self.inequalities: list[
            tuple[AffineRows, Indices]
        ] = []  # rows that are at most 0; a place is negative at a floor
        self.cones: list[
            tuple[AffineRows, Indices]
        ] = []  # rows, cone after cone with each one's head first; and the sizes

    def _is_curved_equation(self, constraint: Constraint) -> bool:
        return constraint.lower is constraint.upper and self.space.degree(self.space.restated(constraint.value)) > 1

    def _columns(self, array: Array) -> Indices:
        return self.starts[array] + np.arange(math.prod(self.space.constants.shape(array)))

    def _of_kind(self, *kinds: str) -> Mask:
        found = np.zeros(self.width, bool)
        for atom in self.atoms.values():
            found[self._columns(atom.array)] = atom.kind in kinds
        return found

    def form(self) -> ConeForm:
        linear, squares, P = self._objective()
        counts = [0]
        for constraint, value in zip(self.constraints, self.values):
            tabulate = self.space.constants.tabulate
            low, high = tabulate(constraint.loops, constraint.lower), tabulate(constraint.loops, constraint.upper)
            counts.append(counts[-1] + len((rows := self._rows(constraint.loops, value)).offset))
            self._between(rows, low, high, np.arange(counts[-2], counts[-1]))
        free = np.flatnonzero(self.space.free)
        self._between(AffineRows.variables(np.arange(len(free))), self.lower[free], self.upper[free], counts[-1] + free)
        downwards = list(self.atoms.values())[::-1]
        for atom in sorted(downwards, key=lambda each: each.kind in ("same", "running")):
            self._define(atom)
        places = np.concatenate([each for _, each in self.equations + self.inequalities])
        return ConeForm(
            programme=self._programme(linear, squares, P),
            columns=free,
            fixed=np.where(self.space.free, 0.0, self.lower),
            places=places,
            starts=np.array(counts),
            names=[f"`{each.span.text[:60]}` (line {each.span.line})" for each in self.constraints],
            is_smooth=not (self.is_used & self.is_bound).any(),
            value=_LastValue(self.space.binding, self.root),
            excess=partial(_excess, self.space.binding, self.constraints),
        )

    def _programme(self, linear: AffineRows, squares: AffineRows, P: SparseMatrix) -> Programme:
        equations, inequalities = (
            AffineRows.stack([rows for rows, _ in each]) for each in (self.equations, self.inequalities)
        )
        rows = AffineRows.stack([equations, inequalities, *(each.times(-1.0) for each, _ in self.cones)])
        if not all(np.isfinite(part).all() for each in (linear, squares, rows) for part in each[2:]):
            raise Unknown("a coefficient is not finite")
        is_used = np.r_[self.is_used, np.ones(self.extra, bool)]
        column, n, entries = np.cumsum(is_used) - 1, int(is_used.sum()), P.tocoo()
        F, A = (each._replace(column=column[each.column]).matrix(n) for each in (squares, rows))
        singles = len(equations.offset) + len(inequalities.offset)
        sizes = np.concatenate([np.ones(singles, int), *(sizes for _, sizes in self.cones)])
        P = sparse.csr_array((entries.data, (column[entries.row], column[entries.col])), (n, n))
        q = np.bincount(column[linear.column], linear.value, n).astype(float)
        cones = Cones(len(equations.offset), sizes, singles + np.concatenate(self.rotated))
        return Programme(
            F, squares.offset, P, q, float(linear.offset[0]), A, -rows.offset, cones, self.space.maps.width
        )

    def _rows(self, loops: Sequence[Loop], node: Node) -> AffineRows:
        if isinstance(node, Call) and node.name == "neg":  # as in the second piece of each `abs`
            return self._rows(loops, node.arguments[0]).times(-1.0)
        if (key := (tuple(loops), node)) not in self.known:
            offset = self.origin.tabulate(loops, node).astype(float)
            behind = arrays_behind(arrays_read([node]), lambda array: array.varies)
            maps = self.maps if any(each in self.atoms for each in behind) else self.space.maps
            self.known[key] = (
                AffineRows.of(maps.rows(loops, node), offset) if node.varies else AffineRows.constants(offset)
            )
        return self.known[key]

    def _piece(self, atom: Atom, k: int) -> tuple[Indices, AffineRows]:
        """The atom's column at each step of a piece's loops, and the piece."""
        loops, position, value = atom.pieces[k]
        places = self.space.constants.tabulate(loops, ix.flatten(position, atom.array.shape))
        return self.starts[atom.array] + places, self._rows(loops, value)

    def _operand(self, atom: Atom, k: int, columns: Indices) -> AffineRows:
        """For these elements of a square or a product."""
        own, rows = self._piece(atom, k % len(atom.pieces))
        if not np.array_equal(own, columns):
            step = np.searchsorted(own, columns).clip(max=len(own) - 1)
            rows = AffineRows.of(rows.matrix(self.width)[step], rows.offset[step]).times(1.0 * (own[step] == columns))
        self.is_used[rows.column] = True
        return rows

    def _pushed_down(self, rows: AffineRows) -> tuple[AffineRows, AffineRows]:
        """The affine part and the quadratic one of rows that must be convex."""
        if (self.is_bound[rows.column] & ~(rows.value >= 0)).any():
            raise Unknown("a maximum or a norm has a negative weight")
        is_quadratic = self.is_quadratic[rows.column]
        self.is_used[rows.column[~is_quadratic]] = True
        return rows.entries(~is_quadratic), rows.entries(is_quadratic)

    def _by_atom(self, quadratic: AffineRows) -> list[tuple[Atom, AffineRows]]:
        arrays, starts = list(self.starts), list(self.starts.values())
        owner = np.searchsorted(starts, quadratic.column, "right") - 1
        return [(self.atoms[arrays[k]], quadratic.entries(owner == k)) for k in np.flatnonzero(np.bincount(owner))]

    def _is_square(self, quadratic: AffineRows) -> Mask:
        return self.is_square[quadratic.column] & (quadratic.value > 0)

    def _roots(self, squares: AffineRows) -> tuple[list[Indices], list[AffineRows]]:
        """Rows whose squares add up to these, and the row that each belongs to."""
        owners, found = [], []
        for atom, own in self._by_atom(squares):
            rows = self._operand(atom, 0, own.column).times(np.sqrt(own.value))
            found.append(compressed_squares(rows) if own.row.min() == own.row.max() else rows)
            owners.append(own.row[: len(found[-1].offset)])
        return owners, found

    def _factored(self, quadratic: AffineRows) -> tuple[list[AffineRows], AffineRows]:
        """For entries of one row: the products that are the squares of a few rows, as those; and the other entries."""
        found, is_left = [], np.ones(len(quadratic.column), bool)
        for atom, own in self._by_atom(quadratic):
            if atom.kind == "product":
                u, v = self._operand(atom, 0, own.column).times(own.value), self._operand(atom, -1, own.column)
                if (roots := products_as_squares(u, v)) is not None:
                    found.append(roots)
                    is_left &= ~np.isin(quadratic.column, own.column)
        return found, quadratic.entries(is_left)

    def _quadratic_form(self, quadratic: AffineRows) -> SparseMatrix:
        """The symmetric matrix of the sum of these entries, with a last row and column for the constant 1."""
        total = sparse.csr_array((self.width + 1, self.width + 1))
        for atom, own in self._by_atom(quadratic):
            u, v = self._operand(atom, 0, own.column).times(own.value), self._operand(atom, -1, own.column)
            if (own.value < 0).any() and self._of_kind("above")[u.column[own.value[u.row] < 0]].any():
                raise Unknown("the square of a convex formula has a negative weight")
            total = total + self._with_constant(u).T @ self._with_constant(v)
        return sparse.csr_array((total + total.T) / 2)

    def _with_constant(self, rows: AffineRows) -> SparseMatrix:
        last = AffineRows.variables(np.full(len(rows.offset), self.width)).times(rows.offset)
        return rows.plus(last).matrix(self.width + 1)

    def _objective(self) -> tuple[AffineRows, AffineRows, SparseMatrix]:
        """Its affine part, the rows of which it has half the squares, and the Hessian of the rest."""
        linear, whole = self._pushed_down(self._rows((), self.objective))
        factored, quadratic = self._factored(twice := whole.times(2.0))
        is_square, P = self._is_square(quadratic), sparse.csr_array((self.width, self.width))
        if not is_square.all():
            if not is_semidefinite((M := self._quadratic_form(quadratic.entries(~is_square)))[:-1, :-1]):
                is_square[:], factored, M = False, [], self._quadratic_form(twice)  # the squares may make up for it
                if not is_semidefinite(M[:-1, :-1]):
                    raise Unknown("the objective is not convex")
            P, last = M[:-1, :-1], M[[-1]].toarray()
            linear = linear.plus(AffineRows.of(last[:, :-1], last[:, -1] / 2))
        return linear, AffineRows.stack([*self._roots(quadratic.entries(is_square))[1], *factored]), P

    def _squares(self, rows: AffineRows) -> tuple[AffineRows, Indices, AffineRows]:
        """Convex rows as affine ones, plus the squares of further rows, each of which belongs to one of them."""
        linear, quadratic = self._pushed_down(rows)
        general = np.unique(quadratic.row[~self._is_square(quadratic)])
        if len(general) > MAX_FORMS:
            raise Unknown("it has too many quadratic forms")
        owners, found = self._roots(quadratic.entries(~np.isin(quadratic.row, general)))
        for row in general:
            squares, rest = self._taken_apart(quadratic.entries(quadratic.row == row))
            owners.append(np.full(len(squares.offset), row))
            found.append(squares)
            linear = linear.plus(rest.placed(np.array([row]), len(rows.offset)))
        return linear, np.concatenate([np.zeros(0, int), *owners]), AffineRows.stack(found)

    def _taken_apart(self, quadratic: AffineRows) -> tuple[AffineRows, AffineRows]:
        """The entries of one row as the squares of some rows, plus one row."""
        factored, left = self._factored(quadratic)
        if not self._is_square(left).all():
            return as_squares(self._quadratic_form(quadratic))
        return AffineRows.stack([*self._roots(left)[1], *factored]), AffineRows.constants(np.zeros(1))

    def _between(self, rows: AffineRows, low: Vector, high: Vector, places: Indices) -> None:
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise Unknown("no value lies between a constraint's limits")
        is_equation = low == high
        equations = rows.shifted(-high).only(is_equation)
        if (self.is_bound | self.is_quadratic)[equations.column].any():
            raise Unknown("an equation is not linear")
        self.is_used[equations.column] = True
        self.equations.append((equations, places[is_equation] + 1))
        for sign, limit in ((1, high), (-1, low)):
            if (kept := np.isfinite(limit) & ~is_equation).any():
                excess = self._affine(rows.shifted(-limit).only(kept).times(float(sign)))
                self.inequalities.append((excess, sign * (places[kept] + 1)))

    def _affine(self, rows: AffineRows) -> AffineRows:
        """Upper bounds on convex rows. `‖u‖²` becomes t, with `‖(2u, t/σ − σ)‖ ≤ t/σ + σ` and σ² near t."""
        linear, owners, u = self._squares(rows)
        if len(owners):
            curved, owners = np.unique(owners, return_inverse=True)
            t = AffineRows.variables(self.width + self.extra + np.arange(len(curved)))
            self.extra += len(curved)
            sigma = np.sqrt(np.where((c := abs(linear.offset[curved])) > 0, c, np.bincount(owners, u.offset**2)))
            sigma[sigma == 0] = 1.0
            tails = AffineRows.stack([u.times(2.0), t.times(1 / sigma).shifted(-sigma)])
            self.rotated.append(sum(len(sizes) for _, sizes in self.cones) + np.arange(len(curved)))
            self._add_cones(t.times(1 / sigma).shifted(sigma), np.r_[owners, np.arange(len(curved))], tails)
            linear = linear.plus(t.placed(curved, len(rows.offset)))
        return linear

    def _add_cones(self, heads: AffineRows, owners: Indices, tails: AffineRows) -> None:
        owners = np.r_[np.arange(len(heads.offset)), owners]
        place = np.empty(len(owners), int)
        place[np.argsort(owners, kind="stable")] = np.arange(len(owners))
        self.cones.append((AffineRows.stack([heads, tails]).placed(place, len(place)), np.bincount(owners)))

    def _define(self, atom: Atom) -> None:
        """Ties the elements that are used to their pieces."""
        if atom.kind in ("square", "product") or not self.is_used[self._columns(atom.array)].any():
            return
        if atom.kind == "running":
            self.is_used[self._columns(atom.array)] = True
        for k in range(len(atom.pieces)):
            columns, rows = self._piece(atom, k)
            kept = self.is_used[columns] & (rows.offset != -np.inf)  # that is a step which a filter leaves out
            rows, own = rows.only(kept), AffineRows.variables(columns[kept])
            if atom.kind == "root":
                self._bound_root(own, rows)
            elif atom.kind in ("same", "running"):
                self.is_used[rows.column] = True
                own = self._differences(atom) if atom.kind == "running" else own
                self.equations.append((rows.plus(own.times(-1.0)), np.zeros(len(rows.offset), int)))
            else:
                self.inequalities.append((self._affine(rows).plus(own.times(-1.0)), np.zeros(len(rows.offset), int)))

    def _differences(self, atom: Atom) -> AffineRows:
        assert isinstance(atom.meaning, Cumulative)
        columns = self._columns(atom.array)
        along = np.moveaxis(columns.reshape(self.space.constants.shape(atom.array)), atom.meaning.axis, 0)
        before = AffineRows.variables(along[:-1].ravel()).placed(along[1:].ravel() - columns[0], len(columns))
        return AffineRows.variables(columns).plus(before.times(-1.0))

    def _bound_root(self, own: AffineRows, radicands: AffineRows) -> None:
        linear, owners, u = self._squares(radicands)
        if linear.value.any() or not (linear.offset >= 0).all():
            raise Unknown("a root is not that of a sum of squares")
        shifted = np.flatnonzero(linear.offset)
        self._add_cones(
            own, np.r_[owners, shifted], AffineRows.stack([u, AffineRows.constants(np.sqrt(linear.offset[shifted]))])
        )
