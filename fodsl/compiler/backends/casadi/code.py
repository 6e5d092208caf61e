"""Runs programs as CasADi functions."""

import casadi
import numpy as np

from fodsl.base.arrays import Vector
from fodsl.compiler.backends.casadi.graph import Graph, building
from fodsl.compiler.backends.protocol import Kernel
from fodsl.compiler.program.stages import Program, offsets
from fodsl.language.graph.evaluate import Evaluator
from fodsl.language.model.model import CheckedModel


class CasadiCode:
    source = ""  # there is no text: the graph is built anew for each set of sizes and data

    def __init__(self, program: Program, model: CheckedModel) -> None:
        self._program, self._model = program, model

    def function(self, constants: Evaluator) -> casadi.Function:
        with building():
            arguments = [casadi.MX.sym("x", constants.size(offsets(each)[1])) for each in self._program.arguments]
            results = Graph(self._model, constants).run(self._program, arguments)
            return casadi.Function("kernel", arguments, [casadi.densify(casadi.vertcat(*results))])

    def bind(self, constants: Evaluator) -> Kernel:
        function = self.function(constants)
        length = function.numel_out(0)

        def kernel(*arguments: Vector) -> Vector:
            memory, run = function.buffer()  # its own for each call, so that threads share nothing
            given, result = [np.array(each, float) for each in arguments], np.empty(length)
            for k, each in enumerate(given):
                memory.set_arg(k, memoryview(each))  # type: ignore[arg-type]
            memory.set_res(0, memoryview(result))  # type: ignore[arg-type]
            run()
            return result

        return kernel
