"""One shard, in the process that keeps its rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fodsl.base.arrays import Floats
from fodsl.base.errors import Error
from fodsl.compiler.backends.c.threads import using_threads
from fodsl.compiler.backends.choice import choose_backend
from fodsl.compiler.backends.engine import Engine
from fodsl.language.data.load import Loaded
from fodsl.run.instance import ProblemSpec
from fodsl.run.objective import CompiledObjective
from fodsl.run.parallel.shards.files import Columns, Pattern, with_columns
from fodsl.run.parallel.shards.part import ObjectivePart
from fodsl.run.parallel.shards.plan import SplitModel
from fodsl.run.parallel.shards.rows import no_split


@dataclass(frozen=True)
class Common:
    """What every shard is sent once."""

    spec: ProblemSpec
    shared: Mapping[str, object]  # the data that is not in shards
    patterns: Mapping[str, Pattern]


class Contents(NamedTuple):
    columns: dict[str, Columns]
    notes: list[str]


class Share(NamedTuple):
    """A shard's part of a total that is not known yet."""

    name: str
    reduction: str
    value: Floats


class Ready(NamedTuple):
    backend: str
    note: str | None


class Shard(ObjectivePart):
    """It is told to `load`, to `align` its columns, and to `bind` until it knows every total."""

    def __init__(self, common: Common, paths: Mapping[Pattern, str]) -> None:
        self._spec, self._shared = common.spec, common.shared
        self._paths = {name: paths[each] for name, each in common.patterns.items()}

    def answer(self, question: str, arguments: tuple[object, ...], threads: int) -> object:
        """Bad input is returned, to be raised where it was asked."""
        try:
            with using_threads(threads), np.errstate(all="ignore"):
                return getattr(self, question)(*arguments)
        except Error as error:
            return error.with_traceback(None)

    def load(self) -> Contents:
        spec = self._spec
        self._data = spec.parsed.load({**self._shared, **self._paths}, drop_missing=spec.drop_missing)
        self._columns = {name: Columns.of(self._data, name) for name in self._paths}
        return Contents(self._columns, self._data.notes)

    def align(self, common: dict[str, Columns]) -> None:
        for name, own in self._columns.items():
            self._data.arrays[name] = with_columns(self._data.arrays[name], own, common[name])
        self._columns = common

    def bind(self, totals: dict[str, Floats]) -> Share | Ready:
        parsed, data = SplitModel(self._spec.parsed, frozenset(self._paths), totals), self._data
        binding = parsed.bind(self._spec.params, Loaded(data.arrays | totals, [], data.origins))
        if total := parsed.plan.next_total(totals):
            return Share(total.array.name, total.reduction, binding.constants.array(total.part))
        if any(len(set(map(binding.constants.size, sizes))) > 1 for sizes in parsed.plan.paired):
            raise no_split(f"{' and '.join(dict.fromkeys(self._paths.values()))} differ in their number of rows")
        backend = choose_backend(self._spec.backend)
        self.objective = CompiledObjective(Engine(binding, backend))
        return Ready(backend.name, backend.note)
