"""A parsed model, ready to be bound to params and data."""

import os
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fodsl.base.arrays import Floats
from fodsl.base.errors import ModelError, Source, suggest
from fodsl.language.data.frames import is_frame
from fodsl.language.data.load import Loaded, load
from fodsl.language.model.binding import Binding, ParamValue, Stretched
from fodsl.language.model.model import CheckedModel, Variant
from fodsl.language.model.revision import revised
from fodsl.language.model.statements import check, declared_names
from fodsl.language.syntax import tree
from fodsl.language.syntax.parser import normalised, parse


class ParsedModel:
    def __init__(self, text: str, name: str, folder: Path) -> None:
        self.source, self.folder = Source(name, normalised(text)), folder
        self.statements = parse(text, name)
        self.requests = [each.request for each in self.statements if isinstance(each, tree.DataStatement)]
        self._checked: dict[Variant, CheckedModel] = {}

    def __reduce__(self) -> tuple[type, tuple[str, str, Path]]:
        return ParsedModel, (self.source.text, self.source.name, self.folder)

    def checked(self, variant: Variant) -> CheckedModel:
        if variant not in self._checked:
            self._checked[variant] = check(self.source, self.statements, variant)
        return self._checked[variant]

    def check_early(self) -> None:
        """Finds the faults that no params or data could mend. A param with no value or shape may yet be an array."""
        if not any(
            isinstance(each, tree.ParamStatement) and not (each.value or each.shape) for each in self.statements
        ):
            self.checked(Variant())

    def load(self, data: object = None, *, drop_missing: bool = False) -> Loaded:
        given = by_name(data, "data") if isinstance(data, Mapping) else data
        return load(self.requests, self.folder, given, drop_missing=drop_missing)

    def reload(self, before: Loaded, data: object, *, drop_missing: bool = False) -> Loaded:
        """The earlier data with some replaced. A path or a frame replaces all the names of its statement."""
        if not isinstance(data, Mapping):
            return before if data is None else self.load(data, drop_missing=drop_missing)
        given = by_name(data, "data")
        kept = {name: array for name, array in before.arrays.items() if name not in given}
        for request in self.requests:
            names = [wanted.name for wanted in request.wanted]
            if any(isinstance(given.get(name), str | os.PathLike) or is_frame(given.get(name)) for name in names):
                kept = {name: array for name, array in kept.items() if name not in names}
        loaded = self.load(kept | given, drop_missing=drop_missing)
        loaded.origins |= {name: before.origins[name] for name in kept if loaded.arrays[name].shape == kept[name].shape}
        return loaded

    def bind(
        self,
        params: Mapping[str, object] | None,
        data: Loaded,
        *,
        symbolic: bool = False,
        earlier: Sequence[Binding] = (),
    ) -> Binding:
        """A param may be given as a Fraction, which symbolic work keeps exact. An earlier binding may save work."""

        def binder(model: CheckedModel, given: Mapping[str, ParamValue]) -> Binding:
            before = next((each for each in earlier if each.model is model), None)
            return (before and revised(before, given, data)) or Binding(model, given, data, symbolic=symbolic)

        sparse = frozenset(name for name, array in data.arrays.items() if not isinstance(array, np.ndarray))
        masks = frozenset(name for name, origin in data.origins.items() if origin.is_boolean)
        return self.bind_by(binder, params, sparse, masks)[0]

    def bind_by(
        self,
        binder: Callable[[CheckedModel, Mapping[str, ParamValue]], Binding],
        params: Mapping[str, object] | None,
        sparse: frozenset[str],
        masks: frozenset[str] = frozenset(),
    ) -> tuple[Binding, Variant]:
        """Finds the variant of the model that these inputs need."""
        given = {name: self._param(name, value) for name, value in by_name(params, "params").items()}
        variant = Variant(
            sparse=sparse,
            masks=masks | {name for name, value in given.items() if np.ndim(value) and value.dtype == bool},
            ranks=frozenset((name, np.ndim(value)) for name, value in given.items()),
            fractional=frozenset(
                name for name, value in given.items() if np.ndim(value) == 0 and not float(value).is_integer()
            ),
        )
        while True:
            try:
                return binder(self.checked(variant), given), variant
            except Stretched as found:
                variant = replace(variant, stretched=variant.stretched | {found.size})

    def _param(self, name: str, value: Any) -> Any:
        spans = {each.name.name: each.name.span for each in self.statements if isinstance(each, tree.ParamStatement)}
        if name not in spans:
            other = dict(declared_names(self.statements)).get(name)
            listed = f"its params are {', '.join(spans)}" if spans else "it has no params"
            hint = "give a variable with --start or --fix, and data with --data" if other else suggest(name, spans)
            raise ModelError(f"the model has no param called {name}", other, hint or listed)
        numbers = real_array(value, f"the param {name}")
        if np.isnan(numbers).any():
            raise ModelError(f"the param {name} is given as NaN", spans[name])
        if numbers.ndim and np.asarray(value).dtype == bool:
            return numbers.astype(bool)
        return numbers if numbers.ndim or isinstance(value, np.ndarray) else value


def by_name(given: object, what: str) -> dict[str, Any]:
    """A caller's dict, with its names in the form that the parser gives them."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"{what} must be a dict by name, not {type(given).__name__}")
    return {unicodedata.normalize("NFKC", str(name)): value for name, value in (given or {}).items()}


def real_array(value: object, what: str) -> Floats:
    """A copy of a caller's numbers."""
    try:
        found = np.asarray(value)
        if value is not None and found.dtype.kind in "biufO":
            return np.array(found, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        pass
    raise ModelError(f"{what} must be a real number, or a rectangular array of them")
