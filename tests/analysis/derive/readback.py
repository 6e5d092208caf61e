"""Pastes what `derive` prints into the model, and evaluates it."""

from pathlib import Path

import numpy as np

from fodsl.language.model.parsed import ParsedModel


def bind(text, data=None, params=None):
    parsed = ParsedModel(text, "model.fo", Path())
    return parsed.bind(params, parsed.load(data))


def evaluate(text, expressions, x, data=None, params=None):
    lets = "".join(f"\nlet pasted_{k} = {each}" for k, each in enumerate(expressions))
    binding = bind(text + lets, data, params)
    at, values = binding.at(np.asarray(x, dtype=float)), []
    for k in range(len(expressions)):
        value = binding.model.lets[f"pasted_{k}"]
        shape = [max(0, binding.constants.size(count)) for count in value.counts]
        values.append(at.tabulate(value.axes, value.body).reshape(shape))
    return values


def read_back(text, document, x, data=None, params=None):
    """The flat arrays that a document of formulas gives at x. Each formula must have its proper shape."""
    shapes = [slot.shape for slot in bind(text, data, params).slots.values()]
    text = "\n".join([text, *document["lets"]])

    def matrix(rows, row_shapes):
        values = iter(evaluate(text, [each for row in rows for each in row], x, data, params))

        def block(first, second):
            value = next(values)
            assert value.shape == first + second
            return value.reshape(int(np.prod(first)), int(np.prod(second)))

        return np.block([[block(first, second) for second in shapes] for first in row_shapes])

    found = {"gradient": matrix([document["gradient"]], [()])[0]}
    if "hessian" in document:
        found["hessian"] = matrix(document["hessian"], shapes)
    if "jacobian" in document:
        residuals = evaluate(text, document["residuals"], x, data, params)
        found["residuals"] = np.concatenate([each.ravel() for each in residuals])
        found["jacobian"] = matrix(document["jacobian"], [each.shape for each in residuals])
    return found
