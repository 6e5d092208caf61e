"""One shard, in the process that keeps its rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fodsl.backends.c.threads import using_threads
from fodsl.backends.choice import choose_backend
from fodsl.backends.engine import Engine
from fodsl.data.load import Loaded
from fodsl.errors import Error
from fodsl.parallel.request import Recipe
from fodsl.parallel.shards.files import Columns, Pattern, with_columns
from fodsl.parallel.shards.part import Part
from fodsl.parallel.shards.plan import SplitTemplate
from fodsl.parallel.shards.rows import no_split


@dataclass(frozen=True)
class Common:
    """What every shard is sent once. The recipe's data is that which is not in shards."""

    recipe: Recipe
    patterns: Mapping[str, Pattern]
    compile: Callable[[Engine], Any]  # to the objective


class Contents(NamedTuple):
    columns: dict[str, Columns]
    notes: list[str]


class Share(NamedTuple):
    """A shard's part of a total that is not known yet."""

    name: str
    reduction: str
    value: Any


class Ready(NamedTuple):
    backend: str
    note: str | None


class Shard(Part):
    """It is told to `load`, to `align` its columns, and to `bind` until it knows every total."""

    def __init__(self, common: Common, paths: Mapping[Pattern, str]) -> None:
        self._recipe, self._compile = common.recipe, common.compile
        self._paths = {name: paths[each] for name, each in common.patterns.items()}

    def answer(self, question: str, arguments: tuple[Any, ...], threads: int) -> Any:
        """Bad input is returned, to be raised where it was asked."""
        try:
            with using_threads(threads), np.errstate(all="ignore"):
                return getattr(self, question)(*arguments)
        except Error as error:
            return error.with_traceback(None)

    def load(self) -> Contents:
        recipe = self._recipe
        self._data = recipe.template.load(recipe.data | self._paths, drop_missing=recipe.drop_missing)
        self._columns = {name: Columns.of(self._data, name) for name in self._paths}
        return Contents(self._columns, self._data.notes)

    def align(self, common: dict[str, Columns]) -> None:
        for name, own in self._columns.items():
            self._data.arrays[name] = with_columns(self._data.arrays[name], own, common[name])
        self._columns = common

    def bind(self, totals: dict[str, Any]) -> Share | Ready:
        template, data = SplitTemplate(self._recipe.template, frozenset(self._paths), totals), self._data
        binding = template.bind(self._recipe.params, Loaded(data.arrays | totals, [], data.origins))
        if total := template.plan.next_total(totals):
            return Share(total.array.name, total.reduction, binding.constants.array(total.part))
        if any(len(set(map(binding.constants.size, sizes))) > 1 for sizes in template.plan.paired):
            raise no_split(f"{' and '.join(dict.fromkeys(self._paths.values()))} differ in their number of rows")
        backend = choose_backend(self._recipe.backend)
        self.objective = self._compile(Engine(binding, backend))
        return Ready(backend.name, backend.note)
