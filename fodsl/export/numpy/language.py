"""What Python allows in a name, and the helpers that an exported module carries with it."""

import ast
import inspect
import keyword
import re
import unicodedata

from fodsl.compiler.backends.numpy.helpers import HELPERS, called_by
from fodsl.export.names import Language

_IN_USE = """
    np known point direction first rows parent min max int len abs range slice float tuple type isinstance enumerate
    list Any Problem Result Penalty ValueError SimpleNamespace dataclass Vector Indices Sets Tilt Product
"""


def _spell(name: str) -> str:
    letters = unicodedata.normalize("NFKC", name)
    spelt = "".join(each if f"u{each}".isidentifier() else f"u{ord(each):04x}" for each in letters)
    return spelt if spelt.isidentifier() and not spelt.startswith("__") else f"u{spelt}"  # a class would mangle those


PYTHON = Language(
    _spell,
    lambda name: keyword.iskeyword(name) or name in ("self", "_prepare"),
    lambda name: (
        name in HELPERS
        or name in _IN_USE.split()
        or name in ("_array", "_shaped", "_sparse", "_whole_param", "_is_whole")
    ),
    {"min": "min", "max": "max", "mod": "np.mod", "floordiv": "np.floor_divide", "clamp": "clamp"},
)


def helpers_for(code: str) -> list[str]:
    """The sources of those that the code calls."""
    return [re.sub(r"def .*:$", _untyped, inspect.getsource(each), flags=re.M) for each in called_by(code)]


def _untyped(head: re.Match[str]) -> str:
    """The module does not have fodsl's names for types."""
    (function,) = ast.parse(f"{head[0]} pass").body
    assert isinstance(function, ast.FunctionDef)
    for parameter in function.args.args:
        parameter.annotation = None
    return f"def {function.name}({ast.unparse(function.args)}):"
