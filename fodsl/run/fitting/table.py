"""Reads the columns of a new table at which a curve is to be evaluated."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fodsl.base.errors import DataError, Span
from fodsl.language.data.frames import is_frame
from fodsl.language.data.load import Loaded, load
from fodsl.language.data.request import DataRequest, Wanted
from fodsl.language.graph.arrays import Input
from fodsl.language.model.binding import Binding
from fodsl.language.model.model import Data, Param
from fodsl.language.model.parsed import by_name


def declared_at(binding: Binding, column: Input) -> Span:
    return next(step.span for step in binding.model.steps if isinstance(step, Data | Param) and step.array is column)


def read_columns(table: object, columns: Sequence[Input], binding: Binding, requests: Sequence[DataRequest]) -> Loaded:
    """The table is a path, a data frame, a dict by name, or the one column itself."""
    plain = [Wanted(column.name, len(column.shape), declared_at(binding, column)) for column in columns]
    if not plain:
        return Loaded()
    by_own_names = [DataRequest(tuple(plain), None, plain[0].span)]
    if isinstance(table, str | os.PathLike) or is_frame(table):
        try:
            loaded = _as_declared(table, plain, requests)
        except DataError as error:
            # A column that the model renames or takes by position may also stand under the model's name for it.
            try:
                loaded = load(by_own_names, Path(), table)
            except DataError as other:
                # The reading that found more of the columns names the one that is really missing.
                spans = [wanted.span for wanted in plain]
                further = error.span in spans and other.span in spans[spans.index(error.span) + 1 :]
                raise (other if further else error) from None
    else:
        loaded = load(by_own_names, Path(), _arrays(table, [wanted.name for wanted in plain]))
    lengths = {wanted.name: loaded.arrays[wanted.name].shape[0] for wanted in plain}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise DataError(f"the new columns differ in their number of rows: {listed}")
    return Loaded({name: loaded.arrays[name] for name in lengths}, loaded.notes, loaded.origins)


def _as_declared(table: object, plain: Sequence[Wanted], requests: Sequence[DataRequest]) -> Loaded:
    """Finds the columns as the model's `data` statements do, without asking for those that are not needed."""
    needed = {wanted.name for wanted in plain}
    used = [replace(each, path=None) for each in requests if any(wanted.name in needed for wanted in each.wanted)]
    given = {wanted.name: np.ones((1,) * wanted.rank) for each in used for wanted in each.wanted}
    params = tuple(wanted for wanted in plain if wanted.name not in given)
    used += [DataRequest(params, None, params[0].span)] if params else []
    return load(used, Path(), given | dict.fromkeys(needed, table))


def _arrays(table: object, names: Sequence[str]) -> dict[str, Any]:
    if not isinstance(table, Mapping) and len(names) == 1:
        table = {names[0]: table}
    given = by_name(table, "the table")
    for name in names:
        if name not in given:
            raise DataError(f"the curve needs {name}, which the table lacks", hint=f"give {', '.join(names)}")
    return {name: [given[name]] if np.isscalar(given[name]) else given[name] for name in names}
