"""A model's text, read and checked."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fodsl.api.problem import Problem
from fodsl.api.result import Result
from fodsl.base.errors import ModelError
from fodsl.compiler.backends.choice import choose_backend
from fodsl.language.model.parsed import ParsedModel
from fodsl.language.syntax.parser import read_text

if TYPE_CHECKING:
    from fodsl.analysis.stationary.form import SymbolicModel
    from fodsl.analysis.stationary.results import StationaryPoints


def load(path: str | os.PathLike[str]) -> "Model":
    """Reads a .fo file. The paths of its data are relative to it."""
    return Model(ParsedModel(read_text(Path(path)), os.fspath(path), Path(path).absolute().parent))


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
        data: Any = None,
        params: Mapping[str, Any] | None = None,
        backend: str = "auto",
        *,
        drop_missing: bool = False,
    ) -> Problem:
        """`data` is a path, a data frame, or a dict of arrays, sparse matrices, paths and frames by name."""
        chosen = choose_backend(backend)
        problem = Problem(self._parsed, self._parsed.load(data, drop_missing=drop_missing), params, chosen)
        problem._source = data, drop_missing
        return problem

    def solve(
        self,
        data: Any = None,
        params: Mapping[str, Any] | None = None,
        backend: str = "auto",
        *,
        drop_missing: bool = False,
        **settings: Any,
    ) -> Result | Any:
        """Compiles and solves. The other keywords are those of `Problem.solve`. Shards are never loaded here."""
        if any(settings.get(name) is not None for name in ("by", "jobs", "scheduler", "client")):
            from fodsl.api.spread.solve import solve_recipe
            from fodsl.run.parallel.request import ProblemSpec

            return solve_recipe(ProblemSpec(self._parsed, data, params, backend, drop_missing), **settings)
        return self.compile(data, params, backend, drop_missing=drop_missing).solve(**settings)

    def to_sympy(
        self, data: Any = None, params: Mapping[str, Any] | None = None, *, drop_missing: bool = False
    ) -> "SymbolicModel":
        """A small model's `.objective`, `.variables`, `.gradient` and `.hessian`. A param with no value is a symbol."""
        from fodsl.analysis.stationary.form import to_sympy

        parsed = self._parsed
        return to_sympy(parsed.bind(params, parsed.load(data, drop_missing=drop_missing), symbolic=True))

    def stationary_points(
        self,
        data: Any = None,
        params: Mapping[str, Any] | None = None,
        *,
        time_limit: float = 30,
        drop_missing: bool = False,
    ) -> "StationaryPoints":
        """All stationary points of a small model, exact where possible, each classified."""
        from fodsl.api.stationary import stationary_points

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
        params: Mapping[str, Any] | None = None,
        data: Any = None,
        drop_missing: bool = False,
        sparse: Iterable[str] = (),
    ) -> list[Path]:
        """Writes code to embed, for the target c, numpy or casadi, and gives the files' paths.

        `params` become the defaults. `sparse` names data matrices to take in compressed rows.
        """
        from fodsl.export.generate import generate

        inputs = {"params": params, "data": data, "drop_missing": drop_missing, "sparse": sparse}
        return generate(self._parsed, target, folder, solver=solver, name=name, real=real, **inputs).files
