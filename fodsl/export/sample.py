"""Inputs on which to try an export: the model's own where they are at hand, and else synthetic ones."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from fodsl.base.errors import Error
from fodsl.export.inputs import ExportInputs
from fodsl.export.request import ExportRequest
from fodsl.language.data.load import Loaded
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.evaluate import Evaluator, Unbound
from fodsl.language.graph.nodes import Read, Size
from fodsl.language.graph.walk import postorder
from fodsl.language.model.binding import Binding

SYNTHETIC_LENGTH = 12
_MOST_NUMBERS = 10**6  # of a synthetic array


class Sample(NamedTuple):
    binding: Binding
    values: dict[str, Any]  # of the data, and of the params that have no default
    is_synthetic: bool


@np.errstate(all="ignore")
def find_sample(
    request: ExportRequest, inputs: ExportInputs, defaults: Evaluator, data: Loaded | None
) -> Sample | None:
    """None where the synthetic inputs don't suit the model."""
    given = dict(data.arrays) if data else {}
    missing = [each for each in inputs.fields if each not in inputs.defaults and each not in inputs.optional]
    missing = [each for each in missing if each.name not in given]
    for indices in (SYNTHETIC_LENGTH, 3, 2, 1):  # as many as the arrays that they index allow
        with suppress(Error, Unbound):
            values = given | _synthetic(missing, inputs, defaults, given, indices)
            binding = _bound(request, inputs, values)
            if curves := _on_curves(binding, [each.name for each in missing]):
                binding = _bound(request, inputs, values := values | curves)
            return Sample(binding, values, bool(missing))
    return None


def _bound(request: ExportRequest, inputs: ExportInputs, values: Mapping[str, Any]) -> Binding:
    data = {each.array.name: values[each.array.name] for each in inputs.model.data}
    params = {name: value for name, value in values.items() if name not in data}
    return request.parsed.bind({**request.params, **params}, request.parsed.load(data))


def _synthetic(
    missing: list[Input], inputs: ExportInputs, defaults: Evaluator, given: Mapping[str, Any], indices: int
) -> dict[str, Any]:
    sizes = Evaluator(inputs.model.same)
    sizes.values.update(defaults.values)
    sizes.sizes.update(defaults.sizes)
    for array in (each for each in inputs.fields if each.name in given):
        sizes.sizes.update(zip(array.shape, given[array.name].shape))
    found: dict[str, Any] = {}
    for k, array in enumerate(sorted(missing, key=lambda each: bool(each.shape))):
        if not array.shape:
            found[array.name] = sizes.values[array] = np.float64(SYNTHETIC_LENGTH if array in inputs.whole else 1)
            continue
        for size in (each for each in postorder(array.shape) if isinstance(each, Size)):
            equals = (length for other, length in sizes.sizes.items() if inputs.model.same(other, size))
            sizes.sizes.setdefault(size, next(equals, SYNTHETIC_LENGTH))
        if not 0 < sizes.size(ix.product(array.shape)) <= _MOST_NUMBERS:
            raise Unbound(array)
        shape = sizes.shape(array)
        steps = np.arange(np.prod(shape)).reshape(shape)
        is_index = array in inputs.model.indexing
        numbers = 1.0 * ((steps + k) % indices) if is_index else (1 + (37 * steps + 101 * k + 50) ** 2 % 997) / 1000
        found[array.name] = sizes.values[array] = _one_entry_a_column(numbers) if array.sparse else numbers
    return found


def _one_entry_a_column(numbers: np.ndarray) -> Any:
    from scipy.sparse import csr_array

    rows, columns = np.indices(numbers.shape)
    return csr_array(np.where(rows == columns % len(numbers), numbers, 0.0))


def _on_curves(binding: Binding, synthetic: list[str]) -> dict[str, Any]:
    """Observations that the fits can meet: their curves, at a point near the start."""
    found = {}
    for fit in binding.model.fits:
        match fit.observed.body:
            case Read(Input(name, "data", _, False) as array, position) if position == fit.curve.axes:
                near = binding.at(np.clip(1.1 * binding.x0 + 0.1, binding.lower, binding.upper))
                curve = near.tabulate(fit.curve.axes, fit.curve.body)
                if name in synthetic and curve.size == np.prod(near.shape(array)) and np.isfinite(curve).all():
                    found[name] = np.array([float(f"{each:.6g}") for each in curve]).reshape(near.shape(array))
    return found
