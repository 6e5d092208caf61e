"""A problem whose rows stay in their shards."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np

from fodsl.base.arrays import Floats, Vector
from fodsl.base.errors import ModelError
from fodsl.compiler.backends.choice import choose_backend
from fodsl.compiler.backends.engine import Engine
from fodsl.language.data.load import Loaded, given_by_name
from fodsl.run.fitting.results import Fitted, with_errors
from fodsl.run.instance import Instance, ProblemSpec
from fodsl.run.objective import CompiledObjective
from fodsl.run.parallel.shards.files import Pattern, common_columns, patterns_of
from fodsl.run.parallel.shards.objective import ShardedObjective
from fodsl.run.parallel.shards.plan import SplitModel
from fodsl.run.parallel.shards.rows import no_split
from fodsl.run.parallel.shards.shard import Common, Share
from fodsl.run.parallel.shards.sites import Sites, Threads, Workers
from fodsl.run.parallel.shards.squares import MOST_FACTORED, uncertainty
from fodsl.run.reductions import Task
from fodsl.run.request import Execution
from fodsl.solvers.driver.outcome import Outcome
from fodsl.solvers.driver.settings import Settings

_NOTES_SHOWN = 10
_COMBINED: dict[str, Callable[[list[Floats]], Floats]] = {
    **{"sum": np.add.reduce, "prod": np.multiply.reduce, "logsumexp": np.logaddexp.reduce},
    **{"max": np.maximum.reduce, "min": np.minimum.reduce},
    **{"first": lambda shares: shares[0], "last": lambda shares: shares[-1]},
}


@contextmanager
def sharded(spec: ProblemSpec, execution: Execution) -> Iterator["ShardedInstance"]:
    patterns = patterns_of(spec)
    if not patterns:
        raise no_split('its data is not read from files, such as "part*.parquet"')
    shared = _unsharded(spec, patterns)
    common = Common(replace(spec, data=None), shared.arrays, patterns)
    sites: Sites = Threads(common, execution.cores) if execution.client is None else Workers(common, execution.client)
    with closing(sites):
        yield ShardedInstance(common, sites, shared.notes)


def _unsharded(spec: ProblemSpec, patterns: Mapping[str, Pattern]) -> Loaded:
    requests = spec.parsed.requests
    stand_ins = {w.name: np.ones((1,) * w.rank) for each in requests for w in each.wanted if w.name in patterns}
    given = {**given_by_name(requests, spec.data), **stand_ins}
    loaded = spec.parsed.load(given, drop_missing=spec.drop_missing)
    return replace(loaded, arrays={name: array for name, array in loaded.arrays.items() if name not in patterns})


class ShardedInstance(Instance):
    """Good for solving, while its sites are open. Its own binding has the totals, and data with no rows."""

    objective: ShardedObjective  # type: ignore[assignment]
    is_sharded = True

    def __init__(self, common: Common, sites: Sites, notes: list[str]) -> None:
        spec, contents = common.spec, sites.tell("load")
        columns = {
            name: common_columns(name, {at[pattern]: own.columns[name] for at, own in zip(sites.names, contents)})
            for name, pattern in common.patterns.items()
        }
        sites.tell("align", columns)
        totals: dict[str, Floats] = {}
        while isinstance((answers := sites.tell("bind", dict(totals)))[0], Share):
            with np.errstate(all="ignore"):
                totals[answers[0].name] = np.asarray(_COMBINED[answers[0].reduction]([each.value for each in answers]))
        data = Loaded({**common.shared, **totals} | {name: each.no_rows() for name, each in columns.items()})
        parsed = SplitModel(spec.parsed, frozenset(columns))
        self.parsed, self.binding = parsed, parsed.bind(spec.params, data)
        self._lost = parsed.plan.lost
        rest = copy.copy(self.binding)
        rest.model = parsed.plan.rest
        engine = Engine(rest, choose_backend("numpy"))  # so this machine needs no compiler
        self.objective = ShardedObjective(sites, CompiledObjective(engine))
        self.backend = " and ".join(sorted({each.backend for each in answers}))
        every = [*filter(None, (each.note for each in answers)), *notes, *(n for own in contents for n in own.notes)]
        every = list(dict.fromkeys(every))
        self.notes, hidden = every[:_NOTES_SHOWN], len(every) - _NOTES_SHOWN
        if hidden > 0:
            self.notes.append(f"and {hidden:,} more notes on the shards")

    @property
    def is_complete(self) -> bool:
        """Whether it can do and report all that the stacked rows could."""
        if self.binding.size > MOST_FACTORED and (self.binding.model.fits or self.objective.offset is not None):
            return False
        return not (self.binding.model.fits and self._lost)

    def require_solvable(self, x0: Vector, settings: Settings) -> None:
        if settings.method in ("lm", "gauss-newton") and self.binding.size > MOST_FACTORED:
            message = f"on shards, {settings.method} takes at most {MOST_FACTORED} variables"
            raise ModelError(message, hint="use lbfgs or newton-cg")
        self.require_finite(x0, "at the start")

    def require_finite(self, x: Vector, where: str) -> None:
        for errors in self.objective.ask_all("why_not_finite", x, where):
            if errors:
                raise errors[0]

    @np.errstate(all="ignore")
    def fitted(self, task: Task, outcome: Outcome) -> Fitted:
        if self.binding.size > MOST_FACTORED:
            return Fitted(
                [f"the fit has no statistics: on shards they are found for at most {MOST_FACTORED} variables"]
            )
        bounds, fits, absolute = (
            (task.objective.lower, task.objective.upper),
            self.binding.model.fits,
            task.settings.absolute_sigma,
        )
        found = uncertainty(
            self.objective.ask_all,
            fits,
            outcome.x,
            task.x0,
            bounds,
            absolute_sigma=absolute,
            at_minimum=outcome.success,
        )
        fitted = with_errors(self.parsed, self.binding, outcome, task.x0, found)
        lost = [f"{name} is not among the derived values: it needs all the rows in one place" for name in self._lost]
        return fitted._replace(warnings=lost + fitted.warnings)
