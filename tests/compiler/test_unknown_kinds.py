"""A kind of array or stage that a pass does not know is refused by name, or nothing is claimed of it."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from fodsl.analysis.certify.derivatives import Derivatives
from fodsl.analysis.derive.report import formulas
from fodsl.analysis.stationary.expand import Expander
from fodsl.analysis.structure.flaws import Flaw, Flaws
from fodsl.analysis.structure.formulas import Degrees
from fodsl.analysis.structure.linear import Unknown
from fodsl.analysis.structure.region import Region, Space
from fodsl.analysis.structure.rules import RegionRules
from fodsl.analysis.structure.shapes import NEITHER
from fodsl.analysis.structure.unbound import smooth_if
from fodsl.base.errors import ModelError
from fodsl.compiler.backends.choice import choose_backend
from fodsl.compiler.program.derivatives import forward, jacobian, reverse
from fodsl.compiler.program.lower import lower
from fodsl.compiler.program.stages import Buffer, Program, Scan, Store, WholeStage, accumulate, loops_over
from fodsl.compiler.sparse.partials import stage_partials
from fodsl.language.data.load import Loaded
from fodsl.language.graph import build, define
from fodsl.language.graph.nodes import Array, Piece, Read
from fodsl.language.model.parsed import ParsedModel
from fodsl.language.model.value import Value
from fodsl.run.fitting.rows import NotRowwise, RowMover
from fodsl.run.parallel.shards.rows import NoSplit, Restater


class Sorted(Array):
    """Its piece is affine, and it is not."""

    __match_args__ = ("shape", "piece")

    def _derive(self):
        self._adopt(self.piece)


@dataclass(frozen=True, eq=False)
class Sort(WholeStage):
    reads: list
    writes: list


@pytest.fixture
def binding():
    """Of the sum of the sorted variables."""
    made = ParsedModel("param n = 3 var x[n] minimize sum(x)", "model", Path()).bind({}, Loaded())
    model, x = made.model, made.model.variables[0].array
    loops = loops_over(x.shape)
    made.element = Read(Sorted(x.shape, Piece(loops, loops, Read(x, loops))), loops)
    span = model.spans[model.objective]
    model.objective = model.stated = define.reduce("sum", loops, made.element)
    model.spans[model.objective] = span
    return made


@pytest.mark.parametrize(
    "work",
    [
        lambda b: b.at(b.x0).node(b.model.objective),
        lambda b: lower([b.model.objective.array], [b.model.variables[0].array], {}),
        lambda b: Derivatives(b),
        lambda b: Expander(b).scalar(b.model.objective),
        lambda b: formulas(b),
        lambda b: Space(b, b.lower, b.upper).restated(b.model.objective),
    ],
    ids=["evaluate", "compile", "certify", "stationary", "derive", "restate"],
)
def test_an_unknown_array_is_refused_by_name(binding, work):
    with pytest.raises(ModelError, match="Sorted"):
        work(binding)


def test_the_analysis_claims_nothing_of_an_unknown_array(binding):
    space, total = Space(binding, binding.lower, binding.upper), binding.model.objective
    region = Region(space, np.zeros(3), np.ones(3))
    rules, values = RegionRules(region, lambda node: NEITHER), region.range(total)
    assert Degrees()(total) == np.inf
    assert rules.shape(total) == NEITHER
    assert Flaws(region, rules).of(total) == ~Flaw.NONE
    assert smooth_if([total], {}) is build.FALSE
    assert (values.lo, values.hi, values.undefined) == (-np.inf, np.inf, True)
    with pytest.raises(Unknown, match="Sorted"):
        space.maps.array(total.array)


def test_an_unknown_array_is_not_split_by_rows(binding):
    element, (row,) = binding.element, binding.element.index
    with pytest.raises(NotRowwise, match="Sorted"):
        RowMover(binding).value(Value(element, (row,)), row)
    data = Read(Buffer("data", element.array.shape, False), (row,))
    with pytest.raises(NoSplit, match="Sorted"):
        restater = Restater([row.count], {}, binding.model.spans[binding.model.objective])
        restater.array(Sorted(data.array.shape, Piece((row,), (row,), data)))


def weighted_sum(binding, varies):
    """Σ y·x, where a stage of the unknown kind makes y from x."""
    x = binding.model.variables[0].array
    y, total, loops = Buffer("y", x.shape, varies), Buffer("total", (), True), loops_over(x.shape)
    adding = accumulate(loops, [Store(total, (), build.mul(Read(y, loops), Read(x, loops)))])
    return Program((Sort([x], [y]), *adding), ((x,),), (total,))


@pytest.mark.parametrize("backend", ["c", "numpy", "casadi"])
def test_no_back_end_skips_an_unknown_stage(binding, backend):
    with pytest.raises((AssertionError, ModelError), match="Sort"):
        choose_backend(backend).compile(weighted_sum(binding, False), binding.model).bind(binding.constants)


def test_an_unknown_stage_has_no_sparse_partials(binding):
    program = weighted_sum(binding, True)
    assert not program.has_sparse_partials
    with pytest.raises(TypeError, match="Sort"):
        stage_partials(program, binding.model.same)


@pytest.mark.parametrize("derive", [forward, reverse, jacobian])
def test_a_stage_needs_a_derivative_only_if_its_result_varies(binding, derive):
    with pytest.raises(AssertionError, match="Sort"):
        derive(weighted_sum(binding, True))
    program = derive(weighted_sum(binding, False))
    # A running sum stands in for it, so that it runs: with y frozen, the derivative of Σ y·x is y.
    stages = [Scan(*s.writes, *s.reads, None, 0) if isinstance(s, Sort) else s for s in program.stages]
    kernel = choose_backend("numpy").compile(replace(program, stages=tuple(stages)), binding.model)
    found = kernel.bind(binding.constants)(np.array([1.0, 2, 3]), *([np.ones(3)] if derive is forward else []))
    assert list(found[:3]) == ([10] if derive is forward else [1, 3, 6])
