"""What the operations in a formula show of its second derivatives, whatever the inputs and the bounds."""

from collections.abc import Callable
from functools import wraps
from weakref import WeakKeyDictionary

from fodsl.analysis.structure.formulas import operands
from fodsl.language.functions.record import ANY
from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph.nodes import Call, Node, Number, Read
from fodsl.language.graph.walk import dependencies_first


def _of_every_part(holds: Callable[[Node], bool]) -> Callable[[Node], bool]:
    known: WeakKeyDictionary[Node, bool] = WeakKeyDictionary()

    @wraps(holds)
    def of_formula(root: Node) -> bool:
        if root not in known:
            parts = dependencies_first([root], lambda node: operands(node) if node.varies else ())
            known[root] = all(holds(each) for each in parts if each.varies)
        return known[root]

    return of_formula


@_of_every_part
def is_entire(node: Node) -> bool:
    """Whether it is defined and smooth everywhere."""
    match node:
        case Read(array, _):
            return array.is_smooth
        case Call("div", (_, bottom)):
            return not bottom.varies
        case Call("pow", (_, power)):
            return isinstance(power, Number) and power.value >= 0 and power.value % 1 == 0
        case Call("where", (condition, _, _)):
            return not condition.varies
        case Call("add" | "sub" | "neg" | "mul" | "scale", _):
            return True
        case Call(name, (_,)):
            return FUNCTIONS[name].domain == ANY and FUNCTIONS[name].nonsmooth is None
    return False
