"""Cuts the data into groups of rows, by the labels in a column."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fodsl.base.errors import DataError, ModelError
from fodsl.language.data.frames import cell_text, is_frame
from fodsl.language.data.load import Loaded, given_by_name, load
from fodsl.language.data.request import DataRequest, Wanted
from fodsl.language.model.model import Variant
from fodsl.language.model.parsed import by_name
from fodsl.run.instance import ProblemSpec

_LABELS = "the group"  # no model can spell this name


def cut_into_groups(spec: ProblemSpec, by: object) -> tuple[Loaded, dict[str, Loaded]]:
    """What all groups share, and the rows of each, in the order in which they first appear."""
    if not spec.parsed.requests:
        raise ModelError("there are no rows to group: the model has no data statement")
    loaded, labels, request = _with_labels(spec, by)
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(labels):
        rows.setdefault(label, []).append(row)
    names = _along_rows(spec, loaded, request, len(labels))
    if "" in rows and not spec.drop_missing:
        hint = "fill it in, or leave such rows out with --drop-missing (drop_missing=True in Python)"
        raise DataError(f"{loaded.origins[names[0]].describe(rows[''][0])} has no group", hint=hint)
    if unlabelled := rows.pop("", None):
        loaded.notes.append(f"dropped {len(unlabelled)} row{'s' if len(unlabelled) > 1 else ''} with no group")
    if not rows:
        raise DataError("no row has a group")
    groups = {label: _rows_of(loaded, names, np.array(own)) for label, own in rows.items()}
    shared = [name for name in loaded.arrays if name not in names]
    arrays, origins = ({name: each[name] for name in shared} for each in (loaded.arrays, loaded.origins))
    return Loaded(arrays, loaded.notes, origins), groups


def _with_labels(spec: ProblemSpec, by: object) -> tuple[Loaded, list[str], DataRequest | None]:
    """The data, each row's label, and the statement that the rows belong to, if that is known."""
    parsed, data = spec.parsed, spec.data
    declaring = {wanted.name: request for request in parsed.requests for wanted in request.wanted}
    if isinstance(by, str) and by in declaring:
        loaded = parsed.load(data, drop_missing=spec.drop_missing)
        return loaded, _texts(loaded.arrays[by]), declaring[by]
    if isinstance(by, str) and isinstance(data, Mapping) and by in data:
        data, by = {name: value for name, value in data.items() if name != by}, data[by]
    if isinstance(by, str | int):
        return _from_column(spec, by)
    loaded, labels = parsed.load(data, drop_missing=spec.drop_missing), _texts(by)
    for origin in loaded.origins.values():
        if origin.kept is not None and len(labels) == sum(part.count for part in origin.parts):
            return loaded, [labels[row] for row in origin.kept], None
    return loaded, labels, None


def _texts(labels: Any) -> list[str]:
    if np.ndim(labels) != 1:
        raise DataError("the groups must be given by a column's heading, or by one label for each row")
    absent = labels.isna() if hasattr(labels, "isna") else [each != each for each in labels]
    return ["" if gap else cell_text(each).strip() for each, gap in zip(labels, absent)]


def _from_column(spec: ProblemSpec, column: str | int) -> tuple[Loaded, list[str], DataRequest]:
    """The column is read with the first statement whose table has it, so that `*` leaves it out."""
    requests = spec.parsed.requests
    given, refusals = given_by_name(requests, spec.data), []
    keys: list[str | int] = [column, int(column)] if isinstance(column, str) and column.isdecimal() else [column]
    for key, request in ((key, request) for key in keys for request in requests if _has_table(request, given)):
        codes: dict[str, int] = {}
        labelled = replace(request, wanted=(*request.wanted, Wanted(_LABELS, 1, request.span, key, labels=codes)))
        extended = [labelled if each is request else each for each in requests]
        try:
            loaded = load(extended, spec.parsed.folder, given, drop_missing=spec.drop_missing)
        except DataError as refusal:
            refusals.append(refusal)
            continue
        values, names = loaded.arrays.pop(_LABELS), list(codes)
        del loaded.origins[_LABELS]
        return loaded, [names[int(code)] for code in values] if codes else _texts(values), request
    if not refusals:
        hint = f'pass the labels as data={{"{column}": ...}}, or as by=LABELS'
        raise DataError(f"there is no table in which to find the column {column}", hint=hint)
    raise next((each for each in refusals if f'no column "{column}"' not in each.message), _unknown(refusals[0]))


def _unknown(refusal: DataError) -> DataError:
    hint = refusal.hint if (refusal.hint or "").startswith("did you mean") else "give a heading, or a position from 0"
    return DataError(f"can't find the groups: {refusal.message}", hint=hint)


def _has_table(request: DataRequest, given: Mapping[str, object]) -> bool:
    own = [given[wanted.name] for wanted in request.wanted if wanted.name in given]
    is_replaced = any(isinstance(each, str | os.PathLike) or is_frame(each) for each in own)
    return is_replaced or (request.path is not None and len(own) < len(request.wanted))


def _along_rows(spec: ProblemSpec, loaded: Loaded, request: DataRequest | None, count: int) -> list[str]:
    """The data with one entry for each label. Another array that happens to be as long is not among them."""
    requests: Sequence[DataRequest] = [request] if request else spec.parsed.requests
    fitting = [name for name, array in loaded.arrays.items() if array.shape[:1] == (count,)]
    own = next(filter(None, ([w.name for w in each.wanted if w.name in fitting] for each in requests)), None)
    if not own:
        lengths = ", ".join(f"{name} has {array.shape[0]}" for name, array in loaded.arrays.items())
        raise DataError(f"there are {count} labels, but no data has as many rows: {lengths}")
    ranks = frozenset((name, np.ndim(value)) for name, value in by_name(spec.params, "params").items())
    model = spec.parsed.checked(Variant(ranks=ranks))
    shapes = {data.array.name: data.array.shape for data in model.data}
    widths = [size for name in own for size in shapes[name][1:]]
    own = [name for name in own if not any(model.same(shapes[name][0], width) for width in widths)] or own

    def is_alongside(name: str, other: str) -> bool:
        files = [[part.file for part in loaded.origins[each].parts if part.file] for each in (name, other)]
        return model.same(shapes[name][0], shapes[other][0]) or (
            loaded.origins[name].table and files[0] == files[1] != []
        )

    return own + [name for name in fitting if name not in own and any(is_alongside(name, other) for other in own)]


def _rows_of(loaded: Loaded, names: Sequence[str], rows: np.ndarray) -> Loaded:
    origins = {name: loaded.origins[name].of_rows(rows) for name in names}
    return Loaded({name: loaded.arrays[name][rows] for name in names}, [], origins)
