"""The program that gives the tables of the constraints' sets when the exported code runs."""

from typing import NamedTuple

from fodsl.analysis.structure.sets import NoProjection, SetFormulas
from fodsl.analysis.structure.structure import Structure
from fodsl.compiler.program.stages import Accumulate, Buffer, Program, Stage, Store, accumulate
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Index, Loop, Piece
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import CheckedModel
from fodsl.run.projection import find_projection
from fodsl.solvers.projection import Refusal

ABOUT_SETS = "Each variable's part in a constraint and its interval, then the limits of each row."


class SetsProgram(NamedTuple):
    program: Program
    rows: Index


def sets_program(model: CheckedModel, sample: Binding | None) -> SetsProgram | Refusal:
    """The code tests its own inputs again. A sample of them shows at once what no inputs are likely to mend."""
    try:
        formulas = SetFormulas(model)
    except NoProjection as fault:
        return Refusal(fault.span, fault.why)
    if sample and isinstance(found := find_projection(Structure(sample, sample.lower, sample.upper)), Refusal):
        return found
    stages: list[Stage] = []
    results = []
    for name, length, keeps_largest, pieces in formulas.tables:
        results.append(result := Buffer(name, (length,), False))
        if keeps_largest:  # with no stage to write it, it would be 0
            pieces = pieces or [Piece((loop := Loop(0, ix.maximum(length, ix.ZERO)),), (loop,), build.MINUS_INFINITY)]
        for loops, position, value in pieces:
            store = Store(result, position, value)
            stages += [Accumulate(loops, (store,), keeps_largest=True)] if keeps_largest else accumulate(loops, [store])
    return SetsProgram(Program(tuple(stages), (), tuple(results)), formulas.count)
