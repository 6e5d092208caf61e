"""A problem whose rows stay in their shards."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from fodsl.api.fits import with_errors
from fodsl.api.objective import CompiledObjective
from fodsl.api.problem import Problem
from fodsl.api.result import Result
from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError
from fodsl.compiler.backends.choice import choose_backend
from fodsl.compiler.backends.engine import Engine
from fodsl.language.data.load import Loaded, given_by_name
from fodsl.run.parallel.request import Execution, ProblemSpec
from fodsl.run.parallel.shards.files import Pattern, common_columns, patterns_of
from fodsl.run.parallel.shards.objective import ShardedObjective
from fodsl.run.parallel.shards.plan import SplitModel
from fodsl.run.parallel.shards.rows import no_split
from fodsl.run.parallel.shards.shard import Common, Share
from fodsl.run.parallel.shards.sites import Sites, Threads, Workers
from fodsl.run.parallel.shards.squares import MOST_FACTORED, uncertainty
from fodsl.solvers.driver.settings import Settings

_NOTES_SHOWN = 10
_COMBINED: dict[str, Any] = {
    **{"sum": np.add.reduce, "prod": np.multiply.reduce, "logsumexp": np.logaddexp.reduce},
    **{"max": np.maximum.reduce, "min": np.minimum.reduce},
    **{"first": lambda shares: shares[0], "last": lambda shares: shares[-1]},
}


@contextmanager
def sharded(spec: ProblemSpec, spread: Execution) -> Iterator["ShardedProblem"]:
    patterns = patterns_of(spec)
    if not patterns:
        raise no_split('its data is not read from files, such as "part*.parquet"')
    shared = _unsharded(spec, patterns)
    common = Common(replace(spec, data=shared.arrays), patterns, CompiledObjective)
    sites: Sites = Threads(common, spread.cores) if spread.client is None else Workers(common, spread.client)
    with closing(sites):
        yield ShardedProblem(common, sites, shared.notes)


def _unsharded(spec: ProblemSpec, patterns: Mapping[str, Pattern]) -> Loaded:
    requests = spec.parsed.requests
    stand_ins = {w.name: np.ones((1,) * w.rank) for each in requests for w in each.wanted if w.name in patterns}
    given = {**given_by_name(requests, spec.data), **stand_ins}
    loaded = spec.parsed.load(given, drop_missing=spec.drop_missing)
    return replace(loaded, arrays={name: array for name, array in loaded.arrays.items() if name not in patterns})


class ShardedProblem(Problem):
    """Good for solving, while its sites are open. Its own binding has the totals, and data with no rows."""

    _objective: Any

    def __init__(self, common: Common, sites: Sites, notes: list[str]) -> None:
        spec, contents = common.spec, sites.tell("load")
        columns = {
            name: common_columns(name, {at[pattern]: own.columns[name] for at, own in zip(sites.names, contents)})
            for name, pattern in common.patterns.items()
        }
        sites.tell("align", columns)
        totals: dict[str, Any] = {}
        while isinstance((answers := sites.tell("bind", dict(totals)))[0], Share):
            with np.errstate(all="ignore"):
                totals[answers[0].name] = np.asarray(_COMBINED[answers[0].reduction]([each.value for each in answers]))
        data = Loaded(spec.data | totals | {name: each.no_rows() for name, each in columns.items()})
        parsed = SplitModel(spec.parsed, frozenset(columns))
        self._parsed, self._binding = parsed, parsed.bind(spec.params, data)
        self._maximize, self._lost = self._binding.model.maximize, parsed.plan.lost
        rest = copy.copy(self._binding)
        rest.model = parsed.plan.rest
        self._engine = Engine(rest, choose_backend("numpy"))  # so this machine needs no compiler
        self._objective = ShardedObjective(sites, CompiledObjective(self._engine))
        self._backend = " and ".join(sorted({each.backend for each in answers}))
        every = [*filter(None, (each.note for each in answers)), *notes, *(n for own in contents for n in own.notes)]
        self._remarks = list(dict.fromkeys(every))

    @property
    def backend(self) -> str:
        return self._backend

    @property
    def is_complete(self) -> bool:
        """Whether it can do and report all that the stacked rows could."""
        if self._binding.size > MOST_FACTORED and (self._binding.model.fits or self._objective.offset is not None):
            return False
        return not (self._binding.model.fits and self._lost)

    def _notes(self) -> list[str]:
        hidden = len(self._remarks) - _NOTES_SHOWN
        return self._remarks[:_NOTES_SHOWN] + [f"and {hidden:,} more notes on the shards"] * (hidden > 0)

    def _solve(self, settings: Settings, start: Any, fix: Any) -> Result:
        if settings.method in ("lm", "gauss-newton") and self._binding.size > MOST_FACTORED:
            message = f"on shards, {settings.method} takes at most {MOST_FACTORED} variables"
            raise ModelError(message, hint="use lbfgs or newton-cg")
        return super()._solve(settings, start, fix)

    def _require_finite(self, x: Vector, where: str) -> None:
        for errors in self._objective.ask_all("why_not_finite", x, where):
            if errors:
                raise errors[0]

    @np.errstate(all="ignore")
    def _with_fit(self, result: Result, objective: Any, x0: Vector, absolute_sigma: bool, held: Any) -> Result:
        if self._binding.size > MOST_FACTORED:
            warning = f"the fit has no statistics: on shards they are found for at most {MOST_FACTORED} variables"
            return replace(result, warnings=[*result.warnings, warning])
        x, bounds, fits = result.x.copy(), (objective.lower, objective.upper), self._binding.model.fits
        found = uncertainty(
            objective.ask_all, fits, x, x0, bounds, absolute_sigma=absolute_sigma, at_minimum=result.success
        )
        lost = [f"{name} is not among the derived values: it needs all the rows in one place" for name in self._lost]
        return with_errors(replace(result, warnings=result.warnings + lost), self._parsed, self._binding, x0, found)
