"""The C text of a program, with all that a caller needs to know of it."""

from typing import NamedTuple

from fodsl.compiler.program.remembered import Deferred, remembered
from fodsl.compiler.program.stages import offsets
from fodsl.language.graph.nodes import Array, Index, digest
from fodsl.language.model.model import CheckedModel


class PrintedKernel(NamedTuple):
    body: str
    constants: dict[Array, str]  # with their names, in the order in which the caller passes them
    sizes: dict[Index, str]
    argument_sizes: list[Index]
    result_size: Index
    work_size: Index


def printed(deferred: Deferred, model: CheckedModel) -> PrintedKernel:
    def afresh() -> PrintedKernel:
        from fodsl.compiler.backends.c.source import KernelSource

        source = KernelSource(program := deferred.make(), model)
        names, arguments = source.names, [offsets(arrays)[1] for arrays in program.arguments]
        sizes = arguments, source.result_size, source.work_size
        return PrintedKernel(str(source.lines), names.constants, names.sizes, *sizes)

    return remembered("printed", digest((deferred.key, *model.equal_to.items())), afresh, deferred.arrays)
