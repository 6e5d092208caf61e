"""`auto`: a method chosen from structure and size, others in reserve, and a way on from points that are no minima."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.base.errors import ModelError
from fodsl.solvers.checks.examination import Examination
from fodsl.solvers.checks.reasons import DEAD_ENDS, Reason
from fodsl.solvers.driver.escape import leap_to_root, out_of_corner, step_down, step_on_face
from fodsl.solvers.driver.outcome import KEEPS_FALLING, SUM_OF_SQUARES, UNBOUNDED, Ending
from fodsl.solvers.driver.runner import Runner
from fodsl.solvers.driver.session import Session
from fodsl.solvers.linalg import EPS
from fodsl.solvers.methods.registry import CONE_METHOD, CONSTRAINED, Method, constrained_method, find_method
from fodsl.solvers.objective import Objective, large_data
from fodsl.solvers.restricted import without_fixed
from fodsl.solvers.system import ModelObjective, in_model, is_constrained
from fodsl.solvers.wording import Phrase

TINY, TINY_STEPS = 10, 100  # variables, and steps of loops in one evaluation
QUICK_PROGRAMME = 200  # variables, up to which the fast path beats setting up a cone programme
SMALL = 50  # variables up to which a dense Hessian at every step costs little
MEDIUM = 500
TURN = 200  # iterations, after which a small problem's method has either finished or is crawling
MAX_RUNS = 40


@dataclass(frozen=True)
class Stage:
    method: str
    budget: int | None = None
    options: dict[str, object] = field(default_factory=dict)


def choose(objective: Objective) -> tuple[str, str]:
    """The method that `auto` starts with, and why."""
    method = constrained_method(objective, "auto")
    if prefers_cone_form(objective):
        form = cast(ModelObjective, objective).cone
        if method and method.name == "interior" and form and form.is_smooth and not is_large_cone_programme(objective):
            return method.name, f"{CONSTRAINED}; unless it ends at a clear strict minimum, {CONE_METHOD} takes over"
        return CONE_METHOD, cone_reason(objective) or ""
    if method:
        return method.name, CONSTRAINED
    stages, reason = _plan(without_fixed(objective)[0])
    return stages[0].method, reason


def prefers_cone_form(objective: Objective) -> bool:
    return not is_tiny(objective) and cone_reason(objective) is not None


def is_large_cone_programme(objective: Objective) -> bool:
    """The fast path is then not worth a try from a cold start: it would fill the Hessian of a term of low rank."""
    return objective.lower.size > QUICK_PROGRAMME and prefers_cone_form(objective)


def is_tiny(objective: Objective) -> bool:
    """The other methods then take about as long as it takes to set up a cone programme, and their check says more."""
    return objective.lower.size <= TINY and getattr(objective, "steps", 0) <= TINY_STEPS


def cone_reason(objective: Objective) -> str | None:
    """Why the model is best solved as a cone programme, if it is one."""
    f = objective
    is_suited = (
        is_constrained(f)
        or f.nonsmooth
        or (f.lower.size > MEDIUM and f.composite is None and _is_bounded(without_fixed(f)[0]) and not large_data(f))
    )
    if not is_suited or not (f.lower < f.upper).any() or (form := getattr(f, "cone", None)) is None:
        return None
    return f"the model is a convex {form.programme.kind} programme" + (
        "" if form.is_smooth else " once its kinks are lifted"
    )


def _plan(f: Objective) -> tuple[list[Stage], str]:
    n = f.lower.size
    many = max(1000, 5 * n)
    if f.composite is not None and not f.nonsmooth:
        stages = [Stage("fista", 500)] * 20 + [Stage("fista")]  # with a Newton step between each run and the next
        reason = "the objective is a smooth part plus a term with a proximal map"
        if (data := large_data(f)) and data.is_whole:
            working = int(np.clip(data.entries**0.5 / 2, 200, 1500))  # with more, a step costs hundreds of passes
            return [
                Stage("prox-newton", 50, {"working": working}),
                *stages,
            ], f"{reason}, and passes over its data are expensive"
        return stages, reason
    if f.nonsmooth and (f.squares is None or f.composite is not None):
        direct = [Stage("nonsmooth-bfgs", 20 * many)] if n <= MEDIUM else []
        lifted = [Stage("ipopt")] if (model := in_model(f, f.lower)) and model.objective.epigraph else []
        rest = [Stage("lbfgs", 5 * many, {"memory": 50}), *([Stage("nelder-mead", 2 * many)] if n <= 10 else [])]
        if model and lifted and n > TINY and f.facts.convex and _lifts_all_kinks(model.objective):
            return [*lifted, *direct, *rest], "the objective is convex, and smooth once its kinks are lifted"
        return [*direct, *lifted, *rest], "the objective has kinks, which quasi-Newton steps can take"
    second = [] if _is_bounded(f) else [Stage("newton", many)]
    second += [Stage("trust-region", many, {"scaled": True}), Stage("trust-region", many)]
    if f.squares is not None and (data := large_data(f)) and data.is_whole and f.facts.quadratic:
        stages = [Stage("lbfgs", 100), *(replace(stage, budget=30) for stage in second[:2]), Stage("lm", many)]
        return stages, "the objective is quadratic, and its Jacobian would be as large as its data"
    if f.squares is not None:
        # In a long valley the cheap steps win, and in a narrow one the good ones. So they take turns, of like cost.
        turns = [stage for k in (1, 2, 4) for stage in (Stage("lm", 50 * k), Stage("lbfgs", 2500 * k * k))]
        if n <= 2 * SMALL:  # where residuals are large or their Jacobian singular, lm crawls and Newton steps don't
            turns = [Stage("lm", TURN), Stage("trust-region", TURN), Stage("lm", 3 * TURN)]
        stages = [*turns, *second, Stage("lm", 4000 if n <= SMALL else many), Stage("lbfgs", many)]
        return stages, SUM_OF_SQUARES
    if n <= SMALL:
        stages = [Stage("trust-region", TURN), Stage("lbfgs", TURN), *second, Stage("lbfgs", many)]
        return stages, "the objective is smooth, with few enough variables for its exact Hessian"
    return [Stage("lbfgs", 1000), *second, Stage("lbfgs", 10 * many)], "the objective is smooth, with many variables"


def _lifts_all_kinks(objective: ModelObjective) -> bool:
    form = objective.epigraph
    return form is not None and not form.objective.nonsmooth and form.objective.composite is None


def _is_bounded(f: Objective) -> bool:
    return bool(np.isfinite(f.lower).any() or np.isfinite(f.upper).any())


def run_auto(session: Session, start: Vector) -> Ending:
    ending = _run_plan(session, start)
    if ending.status in ("max_iter", "stalled") and (spent := session.exhausted()) and spent[0] != ending.status:
        return replace(ending, status=spent[0], stop=spent[1])  # the best point is that of an earlier run
    return ending


def _run_plan(session: Session, start: Vector) -> Ending:
    stages, reason = _plan(session.objective)
    session.notes.append(reason)
    ending = _run_fallbacks(session, stages, start)
    others = [stage for stage in stages if stage.method != stages[0].method]
    if _is_final(session, ending) or not others or ending.stop == UNBOUNDED:
        return ending
    is_hopeless = ending.stop == KEEPS_FALLING or ending.point.kind.reason in (Reason.RUN_OFF, Reason.TOO_FEW_DIGITS)
    if is_hopeless and (ending.point.is_far or session.objective.facts.convex):
        return ending  # every way leads there, or it is a large fit that the other methods would take minutes on
    # The first method may have led somewhere that none can get back from.
    session.notes.append(f"that way ended badly, so {others[0].method} started afresh")
    again = _run_fallbacks(session, others, start)
    if again.status == "interrupted":
        return replace(min(ending, again, key=lambda each: each.value), status=again.status, stop=again.stop)
    return again if again.value < ending.value or (again.success and again.value <= ending.value) else ending


def _is_final(session: Session, ending: Ending) -> bool:
    is_outside = session.region is not None and not session.region(ending.point.x)
    return ending.success or ending.status == "interrupted" or is_outside or session.exhausted() is not None


def _run_fallbacks(session: Session, stages: list[Stage], x: Vector) -> Ending:
    """Each method goes on from the best point so far, until one succeeds or none of them gains anything."""
    f, before = session.examined, session.iterations
    ending = _run_stage(session, stages[0], x)
    if _is_final(session, ending):
        return ending
    is_crawling = session.iterations - before == TURN or (
        ending.status == "stalled" and not ending.point.face.f.facts.convex
    )
    if ending.status != "diverged" and stages[0].budget == TURN and is_crawling:
        leap = leap_to_root(f, ending.point.x) if f.squares else None
        other = _run_stage(session, stages[1], x) if leap is None else _run_stage(session, stages[0], leap)
        if _is_final(session, other) and other.value <= ending.value:
            how = f"{other.method} started afresh" if leap is None else "whole Gauss-Newton steps cut its way short"
            session.notes.append(f"{ending.method} got no further, so {how}")
            return other
        ending = min(ending, other, key=lambda each: each.value)
        if other.status == "interrupted":
            return replace(ending, status=other.status, stop=other.stop)
    place, idle, dead_ends, lowest = 0, 0, 0, f.value(x)
    for _ in range(MAX_RUNS):
        dead_ends += ending.point.kind.reason in DEAD_ENDS
        if _is_final(session, ending) or ending.status == "diverged" or dead_ends > 1:
            break
        lower = _escape_point(f, ending)
        if lower is not None and ending.status == "converged":
            session.notes.append(f"it went on from a stationary point that was no {{minimum}}, after {ending.method}")
        else:
            idle = 0 if ending.value < lowest - 1e3 * EPS * abs(lowest) else idle + 1
            lowest, place = min(lowest, ending.value), place + 1
            if idle >= len(stages) or place >= len(stages) * (3 if ending.status == "stalled" else 1):
                break
        stage = stages[place % len(stages)]
        if stage.method != ending.method:
            session.notes.append(f"{stage.method} took over from {ending.method}")
        ending = _run_stage(session, stage, ending.point.x if lower is None else lower)
    return ending


def _run_stage(session: Session, stage: Stage, x: Vector) -> Ending:
    method = find_method(stage.method)
    if "constraints" in method.takes:
        ending = _in_epigraph_form(session, method, x)
    else:
        ending = Runner(session, method, x, stage.options, budget=stage.budget).run()
    # Beside a kink the value is only as accurate as the point, and the check has found the kink itself.
    if ending.success and ending.point.at_kink and (nearest := ending.point.kind.nearest) is not None:
        point = Examination(session.examined, nearest)
        return replace(ending, point=point) if point.face.value < ending.value and point.kind.success else ending
    return ending


def _in_epigraph_form(session: Session, method: Method, x: Vector) -> Ending:
    from fodsl.solvers.nlp.solve import solve_nlp

    model = in_model(session.objective, x)
    form = model and model.objective.epigraph
    assert model is not None and form is not None
    points = [x]
    with suppress(ModelError):  # the form is too dense
        inner = session.inner(form.objective, form.extend(model.x), method.name, model.free)
        outcome = session.resumed(solve_nlp(inner, method, form.objective))
        points = [outcome.x[model.free], *([] if outcome.success else points)]
    point = Examination(session.examined, min(points, key=session.examined.value), tol=session.settings.tol)
    session.note_point(point.face.value, point.x, method.name)
    if point.stationary:
        return Ending("converged", Phrase.of("stationarity {slope:.3g}", slope=point.stationarity), point, method.name)
    return Ending(*session.exhausted() or ("stalled", point.kind.why), point, method.name)


def _escape_point(f: Objective, ending: Ending) -> Vector | None:
    """A lower point, which the method that has ended could not find."""
    x, direction = ending.point.x, ending.point.kind.direction
    if ending.method == "fista" and ending.status != "converged":
        return step_on_face(f, x)
    if (nearest := ending.point.kind.nearest) is not None and not ending.point.kind.stationary:
        return nearest
    ways = [direction, out_of_corner(f, x) if ending.point.at_kink else None]
    lower = (step_down(f, x, way) for way in ways if way is not None)
    return min((each for each in lower if each is not None), key=f.value, default=None)
