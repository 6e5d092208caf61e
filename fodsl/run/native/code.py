"""The kernels that the `lm` in C calls, compiled once for each model."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from fodsl.analysis.structure.sides import side_label
from fodsl.analysis.structure.unbound import smooth_if
from fodsl.base.toolchain import Toolchain, find_toolchain
from fodsl.compiler.backends.c.library import CCode
from fodsl.compiler.backends.engine import ScalarFunction, has_short_jacobian
from fodsl.compiler.program.derivatives import jacobian, reverse
from fodsl.compiler.program.lower import lower
from fodsl.compiler.program.stages import Program, giving
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Array, Node, Read
from fodsl.language.graph.walk import postorder, rewrite
from fodsl.language.model.model import CheckedModel
from fodsl.run.native import library
from fodsl.run.native.blocks import FIRST, ResidualGroup, parts

_MOST_PARTS = 8  # each costs two compilations

_compiled: WeakKeyDictionary[CheckedModel, dict[Any, Any]] = WeakKeyDictionary()


@dataclass(frozen=True)
class SquaresCode:
    library: ctypes.CDLL
    parts: list[ResidualGroup]
    kernels: list[CCode]  # two for each part
    hessian: CCode | None
    lacks_products: bool  # that kernel gives the Hessian less JᵀJ
    kinks: bool  # for some inputs
    sides: CCode | None  # labels the sides of the kinks


def squares_code(objective: ScalarFunction, arrays: tuple[Array, ...], *, checked: bool) -> SquaresCode | None:
    """For an objective with these residuals; if `checked`, with its Hessian. None where the code would be long."""
    known, toolchain = _compiled.setdefault(objective.binding.model, {}), find_toolchain()
    key = arrays, toolchain, checked
    if key not in known:
        known[key] = _compile(objective, arrays, toolchain, checked)
    return known[key]


def _compile(
    objective: ScalarFunction, arrays: Sequence[Array], toolchain: Toolchain, checked: bool
) -> SquaresCode | None:
    model = objective.binding.model
    own = parts(model, arrays)
    if len(own) > _MOST_PARTS or not all(has_short_jacobian(part.values) for part in own):
        return None
    # The solver shares out the blocks, so their kernels start no threads.
    options = tuple("-fopenmp-simd" if each == "-fopenmp" else each for each in toolchain.options)
    serial = replace(toolchain, options=options, identity=toolchain.identity + " serial")
    remainder = _remainder(model, arrays) if checked else None
    build_hessian: Callable[[], Any] = type(None)
    if remainder:
        build_hessian = partial(CCode, remainder, model, toolchain)
    elif checked and has_short_jacobian(objective.program("gradient")):
        build_hessian = partial(objective.code, "gradient matrix")
    tasks = [partial(CCode, program, model, serial) for part in own for program in (part.linearize, part.bend)]
    load = partial(library.load, "lm", toolchain, "squares")
    loaded, hessian, *kernels = library.side_by_side([load, build_hessian, *tasks])
    if any(FIRST in postorder(size.children) for kernel in kernels for size in kernel.sizes):
        return None  # only FIRST itself can be set for each block
    residuals = [Read(array, (ix.ZERO,) * len(array.shape)) for array in arrays]
    kinks = smooth_if(residuals, model.spans) is not build.TRUE
    sides = None
    if kinks and hessian and (label := side_label([model.objective])).varies:
        variables = [each.array for each in model.variables]
        sides = CCode(lower([define.tabulate((), label).array], variables, model.names), model, serial)
    return SquaresCode(loaded, own, kernels, hessian, remainder is not None, kinks, sides)


def _remainder(model: CheckedModel, arrays: Sequence[Array]) -> Program | None:
    """Gives Σ r·∇²r. The terms of a curve seldom share variables, so this is far shorter than the whole Hessian."""
    if any(fit.loss != "linear" for fit in model.fits):
        return None
    values = lower(arrays, [each.array for each in model.variables], model.names)
    weighted = reverse(values, weighted=True)
    gradient = giving(weighted, weighted.results[: len(model.variables)])
    weights = dict(zip(values.results, weighted.arguments[1]))
    stores = [store for stage in values.stages for store in stage.stores]
    residuals: dict[Node, Node] = {
        Read(weights[target], position): value for target, position, value in stores if target in weights
    }
    if sum(store.target in weights for store in stores) != len(weights) or not has_short_jacobian(gradient):
        return None
    # The weights were constants while it was differentiated. Now they become the residuals.
    matrix = jacobian(gradient)
    both = Program(tuple(dict.fromkeys([*values.stages, *matrix.stages])), values.arguments, ())
    both = both.map(lambda stage: stage.with_nodes(rewrite(stage.nodes, lambda node, copy: residuals.get(node, copy))))
    return giving(both, matrix.results)
