"""Other ways to write the functions that the language lacks, or that a model hides with a name of its own."""

from collections.abc import Callable
from fractions import Fraction

from fodsl.analysis.derive.algebra import F
from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph.nodes import Node

_PI = Fraction("3.141592653589793238462643")


def rewritten(name: str, arguments: tuple[Node, ...], is_free: Callable[[str], bool]) -> Node | None:
    """The same value by other functions, where this one can't be called."""
    if name == "nonzero":
        return F.ne(*arguments, 0)
    if name == "pi":
        return None if is_free(name) else F.add(_PI)
    function = FUNCTIONS.get(name)
    if function is None or (function.public and is_free(name)):
        return None
    rule = function.written or next((rule for other, rule in function.written_by.items() if is_free(other)), None)
    return rule(F, *arguments) if rule else None
