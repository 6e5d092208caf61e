"""Data sets and starts that are stacked along a leading axis, and results stacked likewise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from fodsl.base.arrays import Floats, Matrix, Vector
from fodsl.base.errors import DataError, Error, ModelError
from fodsl.language.data.frames import is_frame
from fodsl.language.model.parsed import by_name, real_array
from fodsl.run.instance import Instance
from fodsl.run.points import PointLike, finite_vector

Stack = Floats | list[object]  # a list has whatever `update` takes


@dataclass(frozen=True)
class Stacks:
    count: int
    data: dict[str, Stack]
    starts: Matrix | None  # NaN where the model's own start serves

    @property
    def is_dense(self) -> bool:
        return all(isinstance(stack, np.ndarray) for stack in self.data.values())

    def instance_at(self, instance: Instance, k: int) -> Instance:
        if not self.data:
            return instance
        own = instance.updated({name: stack[k] for name, stack in self.data.items()})
        if own.binding.size != instance.binding.size:
            message = f"this data set gives {own.binding.size} variables, and another {instance.binding.size}"
            raise DataError(message, hint="solve it by itself, with update")
        return own

    def start_at(self, k: int, instance: Instance) -> Vector | None:
        return None if self.starts is None else np.where(np.isnan(self.starts[k]), instance.binding.x0, self.starts[k])

    def cut(self, part: range) -> tuple[dict[str, Stack], int, Matrix | None]:
        rows = slice(part.start, part.stop)
        starts = None if self.starts is None else self.starts[rows]
        return {name: stack[rows] for name, stack in self.data.items()}, len(part), starts


def read_stacks(instance: Instance, data: object, start: PointLike) -> tuple[Instance, Stacks]:
    """The problem of the first data set that the model accepts, and what differs between the solves."""
    ranks = {wanted.name: wanted.rank for request in instance.parsed.requests for wanted in request.wanted}
    given = by_name(data, "data")
    stacks = {name: stack for name in given if (stack := _as_stack(given[name], ranks.get(name))) is not None}
    shared = {name: value for name, value in given.items() if name not in stacks}
    lengths = {name: len(stack) for name, stack in stacks.items()}
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        listed = ", ".join(f"{length} of {name}" for name, length in lengths.items())
        raise DataError(f"there are {listed}", hint="give each as many data sets as the others, and at least one")
    count = max(lengths.values(), default=0)
    instance = _first_accepted(instance, shared, stacks, count)
    starts = _read_starts(instance, start)
    if starts is not None and starts.ndim == 2:
        if count not in (0, len(starts)):
            raise ModelError(f"there are {len(starts)} starts for {count} data sets")
        count = len(starts)
    if not count:
        hint = 'give some data a leading axis, as in data={"y": Y} with one row of Y for each fit'
        raise DataError("nothing differs between the solves", hint=hint)
    return instance, Stacks(
        count, stacks, None if starts is None else np.broadcast_to(starts, (count, len(instance.binding.x0)))
    )


def _as_stack(value: Any, rank: int | None) -> Stack | None:
    """None for a single data set. An array is copied, since whole results are made from it later."""
    if is_frame(value):
        return None
    if isinstance(value, np.ma.MaskedArray):
        return list(value.copy()) if value.ndim - 1 == rank else None
    is_list = isinstance(value, list | tuple)
    if not (is_list or hasattr(value, "__array__")):
        return None
    try:
        array = np.asarray(value)
    except ValueError:  # of different lengths
        return list(value)
    if array.dtype.kind in "biuf":
        return np.array(array, float, order="C") if array.ndim - 1 == rank else None
    is_nested = array.ndim - 1 == rank or (array.ndim == 1 and len(array) and np.ndim(array[0]) == rank)
    return list(value) if is_nested else None


def _first_accepted(instance: Instance, shared: dict[str, object], stacks: Mapping[str, Stack], count: int) -> Instance:
    if not count:
        return instance.updated(shared) if shared else instance
    errors: list[Error] = []
    for k in range(count):
        try:
            return instance.updated(shared | {name: stack[k] for name, stack in stacks.items()})
        except Error as error:
            errors = errors or [error]
    raise errors[0]


def _read_starts(instance: Instance, start: PointLike) -> Floats | None:
    """One start, or a matrix with one in each row."""
    binding = instance.binding
    if start is None:
        return None
    if isinstance(start, np.ndarray | list | tuple) and (rows := real_array(start, "the start")).ndim == 2:
        if rows.shape[1] != binding.size or not np.isfinite(rows).all():
            raise ModelError(f"each start must be {binding.size} finite numbers")
        return rows
    x = finite_vector(binding, start, "the start")
    if isinstance(start, Mapping):
        named = by_name(start, "the start")
        for name, slot in binding.slots.items():
            x[slot.place] = x[slot.place] if name in named else np.nan
    return x


def stacked(items: Sequence[Any]) -> Any:
    """Like the items, with an array over all of them for each number, and a list for anything else."""
    first: Any = next((item for item in items if item is not None), None)
    if is_dataclass(first):
        names = [field.name for field in fields(first) if field.repr]
        return SimpleNamespace(**{name: stacked([item and getattr(item, name) for item in items]) for name in names})
    if isinstance(first, Mapping):
        return {key: stacked([None if item is None else item[key] for item in items]) for key in first}
    if isinstance(first, bool | np.bool_):
        return np.array([bool(item) for item in items])
    if first is None or isinstance(first, int | float | np.ndarray) or _is_interval(first):
        return np.array([np.full_like(first, np.nan, float) if item is None else item for item in items], float)
    return list(items)


def _is_interval(item: object) -> bool:
    return isinstance(item, list) and bool(item) and isinstance(item[0], float)
