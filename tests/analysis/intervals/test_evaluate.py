import numpy as np
import pytest

import fodsl
from fodsl.analysis.intervals.evaluate import Enclosures
from fodsl.language.functions.intervals.interval import Interval
from tests.reference.generator import generate


@pytest.mark.parametrize("seed", range(25))
def test_a_small_box_gives_a_small_interval_around_the_reference_value(seed):
    model = generate(seed, depth=2)
    binding = fodsl.parse(model.text).compile(model.data, backend="numpy")._binding
    x = np.hstack([np.ravel(each) for each in model.point.values()]) if isinstance(model.point, dict) else model.point
    low, high = binding.unpack(x - 1e-9), binding.unpack(x + 1e-9)
    box = {
        slot.variable.array: Interval(np.array(low[name]), np.array(high[name])) for name, slot in binding.slots.items()
    }
    found = Enclosures(binding.constants, box).node(binding.model.objective)
    change = 0.99e-9 * abs(np.asarray(model.expected.gradient)).sum() - 1e-12 * (1 + abs(model.expected.value))
    assert found.lo <= model.expected.value - change
    assert found.hi >= model.expected.value + change
    assert found.hi - found.lo < 1e-3
    assert not found.undefined
