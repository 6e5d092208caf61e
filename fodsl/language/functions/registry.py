"""The operations of formulas by name, and their values on NumPy arrays."""

from fractions import Fraction

import numpy as np

from fodsl.base.arrays import Floats
from fodsl.language.functions import operators
from fodsl.language.functions.elementary import ELEMENTARY, LOSSES, OVERFLOW_SAFE
from fodsl.language.functions.record import Operations
from fodsl.language.functions.special import SPECIAL

_OPERATORS = operators.ARITHMETIC + operators.CONDITIONS + operators.CHOICES
FUNCTIONS = {each.name: each for each in _OPERATORS + ELEMENTARY + OVERFLOW_SAFE + LOSSES + SPECIAL}
CONDITIONS = frozenset(each.name for each in operators.CONDITIONS)
SPELLINGS = {alias: each.name for each in FUNCTIONS.values() for alias in each.aliases}


def _on_arrays(name: str, *arguments: Floats | int | Fraction) -> Floats:
    function = FUNCTIONS[name]
    operands = [np.float64(each) if isinstance(each, int | Fraction) else each for each in arguments]
    return function.numpy(*operands) if function.numpy else function.expansion(ON_ARRAYS, *operands)  # type: ignore[misc]


ON_ARRAYS: Operations[Floats] = Operations(_on_arrays)
