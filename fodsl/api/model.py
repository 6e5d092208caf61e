"""A model's text, read and checked."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fodsl.api.problem import Problem
from fodsl.base.errors import ModelError
from fodsl.language.model.parsed import ParsedModel
from fodsl.run.dispatch import solve
from fodsl.run.instance import Params, ProblemSpec, read_model
from fodsl.run.request import Execution, Request
from fodsl.run.result import Result
from fodsl.solvers.driver.settings import Settings

if TYPE_CHECKING:
    from fodsl.analysis.stationary.form import SymbolicModel
    from fodsl.analysis.stationary.results import StationaryPoints
    from fodsl.run.parallel.groups import GroupResults

_OF_EXECUTION = ("starts", "by", "jobs", "scheduler", "client")
_OF_SETTINGS = {"method", "step", "tol", "max_iter", "seed", "callback", "options", "time_limit", "absolute_sigma"}


def load(path: str | os.PathLike[str]) -> "Model":
    """Reads a .fo file. The paths of its data are relative to it."""
    return Model(read_model(path))


def parse(text: str) -> "Model":
    """Reads a model from text. The paths of its data are relative to the working folder."""
    if not isinstance(text, str):
        raise ModelError(f"a model is text, not {type(text).__name__}", hint="fodsl.load reads a file")
    return Model(ParsedModel(text, "<model>", Path.cwd()))


class Model:
    """Made by `fodsl.load` or `fodsl.parse`."""

    def __init__(self, parsed: ParsedModel) -> None:
        self._parsed = parsed
        parsed.check_early()

    def __setstate__(self, state: dict[str, ParsedModel]) -> None:
        (self._parsed,) = state.values()  # the first release had another name for it

    def __repr__(self) -> str:
        return f"<fodsl.Model {self._parsed.source.name}>"

    def _repr_latex_(self) -> str:
        from fodsl.analysis.derive.typeset import typeset

        return typeset(self._parsed.statements)

    def compile(
        self,
        data: object = None,
        params: Params = None,
        backend: str = "auto",
        *,
        drop_missing: bool = False,
    ) -> Problem:
        """`data` is a path, a data frame, or a dict of arrays, sparse matrices, paths and frames by name."""
        return Problem(ProblemSpec(self._parsed, data, params, backend, drop_missing).compile())

    def solve(
        self,
        data: object = None,
        params: Params = None,
        backend: str = "auto",
        *,
        drop_missing: bool = False,
        **settings: Any,
    ) -> "Result | GroupResults":
        """Compiles and solves. The other keywords are those of `Problem.solve`. Shards are never loaded here."""
        asked = {name: value for name, value in settings.items() if value is not None}
        execution = Execution(**{name: asked.pop(name) for name in _OF_EXECUTION if name in asked})
        points = {name: asked.pop(name) for name in ("start", "fix", "certify") if name in asked}
        if unknown := asked.keys() - _OF_SETTINGS:
            raise TypeError(f"solve() got an unexpected keyword argument {min(unknown)!r}")
        spec = ProblemSpec(self._parsed, data, params, backend, drop_missing)
        return solve(spec, Request(Settings(**asked), **points), execution)

    def to_sympy(self, data: object = None, params: Params = None, *, drop_missing: bool = False) -> "SymbolicModel":
        """A small model's `.objective`, `.variables`, `.gradient` and `.hessian`. A param with no value is a symbol."""
        from fodsl.analysis.stationary.form import to_sympy

        parsed = self._parsed
        return to_sympy(parsed.bind(params, parsed.load(data, drop_missing=drop_missing), symbolic=True))

    def stationary_points(
        self,
        data: object = None,
        params: Params = None,
        *,
        time_limit: float = 30,
        drop_missing: bool = False,
    ) -> "StationaryPoints":
        """All stationary points of a small model, exact where possible, each classified."""
        from fodsl.run.stationary import stationary_points

        loaded = self._parsed.load(data, drop_missing=drop_missing)
        return stationary_points(self._parsed, loaded, params, time_limit)

    def generate(
        self,
        target: str,
        folder: str | os.PathLike[str],
        *,
        solver: str | None = None,
        name: str | None = None,
        real: str = "double",
        params: Params = None,
        data: object = None,
        drop_missing: bool = False,
        sparse: Iterable[str] = (),
    ) -> list[Path]:
        """Writes code to embed, for the target c, numpy or casadi, and gives the files' paths.

        `params` become the defaults. `sparse` names data matrices to take in compressed rows.
        """
        from fodsl.export.generate import generate

        return generate(
            self._parsed,
            target,
            folder,
            solver=solver,
            name=name,
            real=real,
            params=params,
            data=data,
            drop_missing=drop_missing,
            sparse=sparse,
        ).files
