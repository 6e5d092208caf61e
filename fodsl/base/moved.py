"""Where the names inside old pickles live now. A pickle imports their modules, so those are made up on demand."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each old module, its successor, and the names that changed on the way.
MOVED: dict[str, tuple[str, dict[str, str]]] = {
    "analysis.summary": ("analysis.structure.summary", {}),
    "api.many": ("run.parallel.many", {}),
    "api.result": ("run.result", {}),
    "api.spread.groups": ("run.parallel.groups", {}),
    "api.spread.starts": ("run.parallel.starts", {}),
    "api.stacks": ("run.parallel.stacks", {}),
    "checks.verdict": ("solvers.checks.verdict", {}),
    "data.load": ("language.data.load", {}),
    "data.origin": ("language.data.origin", {"Part": "RowSource"}),
    "errors": ("base.errors", {}),
    "fitting.analysis": ("run.fitting.analysis", {}),
    "fitting.covariance": ("run.fitting.covariance", {}),
    "fitting.large": ("run.fitting.large", {}),
    "fitting.prediction": ("run.fitting.prediction", {}),
    "fitting.statistics": ("run.fitting.statistics", {}),
    "fitting.uncertainty": ("run.fitting.uncertainty", {}),
    "model.template": ("language.model.parsed", {"Template": "ParsedModel"}),
    "parallel.minima": ("run.parallel.minima", {}),
    "solving.settings": ("solvers.driver.settings", {}),
    "symbolic.results": ("analysis.stationary.results", {"Point": "StationaryPoint"}),
}


class _OldModules:
    """Python asks it last, for modules that it could not find."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        is_old = name.startswith("fodsl.") and any(f"fodsl.{old}.".startswith(f"{name}.") for old in MOVED)
        return ModuleSpec(name, self, is_package=True) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if moved := MOVED.get(module.__name__.removeprefix("fodsl.")):
            successor, renamed = import_module(f"fodsl.{moved[0]}"), moved[1]
            vars(module)["__getattr__"] = lambda name: getattr(successor, renamed.get(name) or name)


def install() -> None:
    sys.meta_path.append(_OldModules())
