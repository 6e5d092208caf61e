"""Points as callers give them: flat, by name, or as an earlier result."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fodsl.base.arrays import Vector
from fodsl.base.documents import FORMAT
from fodsl.base.errors import DataError, ModelError, suggest
from fodsl.language.model.binding import Binding, Slot
from fodsl.language.model.parsed import by_name, real_array
from fodsl.run.result import Result

PointLike = ArrayLike | Mapping[str, ArrayLike] | Result | os.PathLike[str] | None  # a string is a path
Fixed = Mapping[str, ArrayLike | None] | Iterable[str] | None


def to_vector(binding: Binding, given: PointLike, what: str = "x") -> Vector:
    """A flat vector, which is the caller's own array where that will do. Variables not named keep their start."""
    if type(given) is np.ndarray and given.dtype == np.float64 and given.shape == (binding.size,):
        return given
    if isinstance(given, str | os.PathLike):
        given = read_result(Path(given))
    if isinstance(values := getattr(given, "values", None), Mapping):
        given = values
    if given is None or isinstance(given, Mapping):
        x = binding.x0.copy()
        for name, value in by_name(given, what).items():
            slot = find_slot(binding, name)
            x[slot.place] = _fitted_to(slot, name, value)
        return x
    x = real_array(given, what)
    if x.size != binding.size or x.ndim > 1:
        raise ModelError(f"{what} has shape {x.shape}, but the model's flat vector has {binding.size} elements")
    return x.reshape(-1)


def finite_vector(binding: Binding, given: PointLike, what: str) -> Vector:
    if given is None:
        return binding.x0.copy()
    x = to_vector(binding, given, what)
    if not np.isfinite(x).all():
        place = int(np.argmin(np.isfinite(x)))
        raise ModelError(f"{binding.element_name(place)} is {x[place]} in {what}", hint="give finite values")
    return x.copy()


def find_slot(binding: Binding, name: str) -> Slot:
    if name not in binding.slots:
        listed = f"its variables are {', '.join(list(binding.slots)[:20])}"
        is_param = any(param.array.name == name for param in binding.model.params)
        hint = f"{name} is a param: give it with --set" if is_param else suggest(name, binding.slots) or listed
        raise ModelError(f"the model has no variable called {name}", hint=hint)
    return binding.slots[name]


def _fitted_to(slot: Slot, name: str, value: ArrayLike) -> Vector:
    numbers = real_array(value, f"the value of {name}")
    if numbers.shape == slot.shape:
        return numbers.ravel()
    try:
        return np.broadcast_to(numbers, slot.shape).ravel()
    except ValueError:
        message = f"{name} is given with shape {numbers.shape}, but declared with {slot.shape}"
        raise ModelError(message, slot.variable.span) from None


def hold_fixed(binding: Binding, start: Vector, fix: Fixed) -> tuple[Vector, Vector]:
    """Bounds that hold variables at the values of a dict, or, for None or a plain list of names, at their start."""
    names = fix if isinstance(fix, Mapping) else dict.fromkeys([fix] if isinstance(fix, str) else fix or ())
    lower, upper = binding.lower.copy(), binding.upper.copy()
    for name, value in by_name(names, "fix").items():
        slot = find_slot(binding, name)
        low, high = lower[slot.place], upper[slot.place]
        fixed = np.clip(start[slot.place], low, high) if value is None else _fitted_to(slot, name, value)
        if not np.all((low <= fixed) & (fixed <= high) & np.isfinite(fixed)):
            raise ModelError(f"{name} can't be fixed outside its bounds", slot.variable.span)
        lower[slot.place] = upper[slot.place] = fixed
    return lower, upper


def read_result(path: Path) -> dict[str, ArrayLike]:
    """The values in a result file."""
    try:
        document = json.loads(path.read_bytes())
    except OSError as fault:
        hint = "give a result file, or values such as x=1,y=2"
        raise DataError(f"can't read the point: {fault.strerror}", hint=hint, file=str(path)) from None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or not isinstance(document.get("values"), dict):
        raise DataError("this is not a result file", hint="write one with fodsl solve -o FILE", file=str(path))
    if document.get("format", FORMAT) != FORMAT:
        raise DataError(f"this result has format {document['format']}", hint="upgrade fodsl to read it", file=str(path))
    return document["values"]
