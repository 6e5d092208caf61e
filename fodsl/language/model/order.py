"""The order in which a model's steps are bound: no large constant is worked out for a model that is past a limit."""

from weakref import WeakKeyDictionary

from fodsl.language.graph.arrays import Table
from fodsl.language.graph.nodes import Array, Node, Read, Size
from fodsl.language.graph.walk import postorder
from fodsl.language.model.model import CheckedModel, Data, Param, Requirement, Variable

Step = Requirement | Param | Data | Variable
_ordered: WeakKeyDictionary[CheckedModel, list[Step]] = WeakKeyDictionary()


def limits_first(model: CheckedModel) -> list[Step]:
    """First come the limits on sizes that the inputs give at once, with the params that they may need."""
    if model not in _ordered:
        known: set[Node | Array] = {size for each in model.data for size in each.array.shape}
        early, late = list[Step](), list[Step]()
        for step in model.steps:
            (early if _is_at_hand(step, known) else late).append(step)
        _ordered[model] = early + late
    return _ordered[model]


def _is_at_hand(step: Step, known: set[Node | Array]) -> bool:
    def is_known(formula: Node) -> bool:
        leaves = [node for node in postorder([formula]) if isinstance(node, Read | Size)]
        return all(each.array in known if isinstance(each, Read) else each in known for each in leaves)

    match step:
        case Requirement(is_limit=True):
            return is_known(step.holds)
        case Param(array, _, default) if not array.shape and (not default or is_known(default.body)):
            known.add(array)
            return True
        case Param(array, _, default) if array.shape and known.isdisjoint(array.shape):  # it sets its own sizes
            is_table = default and isinstance(getattr(default.body, "array", None), Table)
            is_listed = not default or (is_table and default.body.children == default.axes)
            if is_listed and all(isinstance(size, Size) for size in array.shape):
                known.update(array.shape)
                return True
    return False
