"""Whether a model is so large that one native call on it may keep Ctrl-C waiting."""

import math
from weakref import WeakKeyDictionary

from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.nodes import Index
from fodsl.language.graph.sparse import entry_count
from fodsl.language.graph.walk import arrays_behind, arrays_read
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import CheckedModel

# Below these a call takes a fraction of a second. Above them, starting a thread is lost in the time of the work.
LONG_STEPS = 3 * 10**7  # of loops, in one call
LONG_SIZE = 500  # variables, in a factorisation

_loops: WeakKeyDictionary[CheckedModel, tuple[int, list[tuple[int, list[Index]]]]] = WeakKeyDictionary()


def loop_steps(binding: Binding) -> int:
    """About how many one evaluation takes."""
    return binding.constants.remembered((loop_steps, id(binding.model)), (), lambda: _count_steps(binding))


def _count_steps(binding: Binding) -> int:
    if (known := _loops.get(binding.model)) is None:
        known = _loops[binding.model] = _nests(binding.model)
    steps, size = known[0], binding.constants.size
    for factor, counts in known[1]:
        steps += factor * math.prod([max(size(count), 0) for count in counts])
    return steps


def _nests(model: CheckedModel) -> tuple[int, list[tuple[int, list[Index]]]]:
    """The steps that are literal, and the factors of the others."""
    pieces = [(each.loops, each.value) for each in model.constraints] + [((), model.objective)]
    arrays = arrays_behind(arrays_read(value for _, value in pieces), lambda array: array.varies)
    pieces += [(piece.loops, piece.value) for array in arrays if array.varies for piece in array.pieces]
    literal, others = 0, []
    for loops, value in pieces:
        counts = [ix.extreme(loop.count, 1) or ix.constant(LONG_SIZE) for loop in loops]
        if sparse := [each for each in arrays_read([value]) if isinstance(each, Input) and each.sparse]:
            counts = [entry_count(sparse[0])]
        factor = math.prod(max(length, 0) for length in map(ix.literal, counts) if length is not None)
        if open_counts := [count for count in counts if ix.literal(count) is None]:
            others.append((factor, open_counts))
        else:
            literal += factor
    return literal, others
