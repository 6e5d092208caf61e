"""The start and the bounds of the variables, as programs without arguments."""

from fodsl.compiler.program.stages import Accumulate, Buffer, Program, Stage, Store, accumulate
from fodsl.language.graph import build
from fodsl.language.graph.nodes import Array, Read
from fodsl.language.model.model import CheckedModel
from fodsl.language.model.value import Value


def start_program(model: CheckedModel) -> Program:
    results = [Buffer(f"start:{each.array.name}", each.array.shape, False) for each in model.variables]
    stages = [stage for result, each in zip(results, model.variables) for stage in _copy(result, each.start)]
    return Program(tuple(stages), (), tuple(results))


def bounds_program(model: CheckedModel, sign: int) -> Program:
    """The lower bounds for a sign of 1, and the upper ones for -1, with the constraints that are only bounds."""
    stages: list[Stage] = []
    results: list[Array] = []
    no_limit = build.mul(sign, build.MINUS_INFINITY)
    for variable in model.variables:
        array, declared = variable.array, variable.lower if sign > 0 else variable.upper
        results.append(Buffer(f"{'lower' if sign > 0 else 'upper'}:{array.name}", array.shape, False))
        limits = [
            (each.loops, each.bound[0].index, each.bound[sign])
            for each in model.constraints
            if each.bound and each.bound[0].array is array and each.bound[sign] is not no_limit
        ]
        if limits:
            tightest = Buffer(f"tightest:{array.name}", array.shape, False)
            for loops, position, limit in [(declared.axes, declared.axes, declared.body), *limits]:
                stages.append(Accumulate(loops, (Store(tightest, position, build.mul(sign, limit)),), True))
            declared = Value(build.mul(sign, Read(tightest, declared.axes)), declared.axes)
        stages += _copy(results[-1], declared)
    return Program(tuple(stages), (), tuple(results))


def _copy(target: Array, value: Value) -> list[Stage]:
    return accumulate(value.axes, [Store(target, value.axes, value.body)])
