"""A modelling language for optimisation, with exact derivatives, generated C and truthful verdicts."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fodsl.base import moved
from fodsl.base.errors import DataError, Error, ModelError
from fodsl.base.version import VERSION

if TYPE_CHECKING:
    from fodsl.api.model import Model, load, parse
    from fodsl.api.problem import Problem
    from fodsl.run.result import Result

__version__ = VERSION
__all__ = ["DataError", "Error", "Model", "ModelError", "Problem", "Result", "load", "parse"]

moved.install()

# Loaded on first use, so that `fodsl --help` needs no NumPy.
_HOMES = dict.fromkeys(["Model", "load", "parse"], "api.model") | {"Problem": "api.problem", "Result": "run.result"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fodsl' has no attribute {name!r}")
    return getattr(import_module(f"fodsl.{_HOMES[name]}"), name)


def load_ipython_extension(shell: object) -> None:
    """For `%load_ext fodsl`."""
    import_module("fodsl.notebook").register(shell)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
