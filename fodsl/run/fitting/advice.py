"""What a user should be told about a fit's statistics."""

from collections.abc import Collection, Sequence
from typing import TypeGuard

import numpy as np

from fodsl.analysis.structure.formulas import operands
from fodsl.base.arrays import Vector
from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.nodes import Array, Call, Node, Read
from fodsl.language.graph.walk import arrays_behind, arrays_read, dependencies_first
from fodsl.language.model.binding import Binding
from fodsl.run.fitting.uncertainty import Uncertainty
from fodsl.solvers.checks.reasons import Reason
from fodsl.solvers.driver.outcome import Outcome

NAMES_LISTED = 8
INLIERS_PER_VARIABLE = 3
GROWN = 100  # times its start: a variable that may be running off
FAR = 10  # times its range: from this distance from 0 on, each power of a column costs a digit
_STEPS = {name for name, each in FUNCTIONS.items() if each.nonsmooth == "jump"} - {"where", "atan2", "mod"}


def warnings_about(found: Uncertainty, binding: Binding, end: Outcome, start: Vector) -> list[str]:
    warnings = _about_variables(found, binding, end, start)
    determined = found.free & ~found.undetermined
    if not found.at_minimum:
        warnings.append("there are no standard errors, as the fit did not end at a minimum")
    elif found.dof == 0 and (found.robust or not found.absolute_sigma):
        warnings.append(
            "there are no standard errors, as no degree of freedom is left to measure the scatter of the data; "
            "add data, or give the true sigma with --absolute-sigma"
        )
    elif found.interpolates:
        warnings.append("there are no standard errors: too few residuals lie within the scale of the loss; widen it")
    elif np.isnan(found.stderr[determined]).all() and determined.sum() > NAMES_LISTED:
        warnings.append(
            "there are no standard errors: with this many variables they would take far longer than the fit"
        )
    elif found.robust and found.inliers < INLIERS_PER_VARIABLE * found.rank:
        warnings.append("few residuals lie within the scale of the loss, so the standard errors are unreliable")
    if binding.model.stated.varies:
        warnings.append(
            "the statistics are those of the fit lines alone: they leave out the minimize term and its bias"
        )
    if found.absolute_sigma and found.robust:
        warnings.append("--absolute-sigma does not change sandwich estimates, which come from the residuals themselves")
    elif found.absolute_sigma and any(fit.sigma is None for fit in binding.model.fits):
        warnings.append("--absolute-sigma takes sigma to be 1 where a fit line gives none")
    return warnings


def _about_variables(found: Uncertainty, binding: Binding, end: Outcome, start: Vector) -> list[str]:
    x, check = end.x, end.check
    behind = arrays_behind(arrays_read([fit.residual.body for fit in binding.model.fits]))
    in_curve = _elements_of(binding, behind)
    stepwise = in_curve & found.free & ~_elements_of(binding, _with_slopes(binding))
    # An element that no row refers to has a zero column too, and the start is not to blame.
    flat = found.dead & in_curve & ~stepwise & ~_gathered(binding) & (found.rss > 0)
    warnings = []
    if stepwise.any():
        warnings.append(
            f"no slope leads to a better {_names(binding, stepwise)}: the curve has it only in a condition or a step. "
            "Try several values with --starts or --fix, or make the step smooth, as with sigmoid"
        )
    if flat.any():
        names, unmoved = _names(binding, flat), np.allclose(x[flat], start[flat], rtol=1e-3, atol=0)
        what = "the curve does not see the data from this start" if unmoved else "the fit has run onto a plateau"
        warnings.append(
            f"{what}: here the curve does not change with {names}. Choose a start at which it roughly follows the data"
            f"{_ranges(binding, behind)}, in the var line or with --start, and look at it with --max-iter 0 --plot FILE"
        )
    others = found.undetermined & ~flat & ~stepwise
    grown = found.free & (np.abs(x) > GROWN * np.where(start == 0, 1.0, np.abs(start)))
    if grown.sum() > NAMES_LISTED:  # among many, some have merely started near 0
        grown &= GROWN * np.abs(x) >= np.abs(x[grown]).max()
    is_redundant = found.at_minimum and not check.verdict.startswith("strict")
    has_diverged = end.status == "diverged"
    lacks_digits = check.reason in (Reason.TOO_FEW_DIGITS, Reason.NOT_SHOWN_FLAT)
    if (lacks_digits or (others.any() and not is_redundant)) and (offset := _offset(binding, behind)):
        warnings.append(offset)
    elif not found.at_minimum and grown.any() and (check.reason is Reason.RUN_OFF or has_diverged or others.any()):
        warnings.append(
            f"the fit runs off along a valley, with {_names(binding, grown)} growing: a limit of this curve, such as a "
            "straight line, fits better than any of it nearby. Try a start of the other sign, bounds, or that limit"
        )
    elif others.any():
        cure = "Remove what is redundant from the model, or hold it with --fix" if is_redundant else None
        warnings.append(
            f"the data don't determine {_names(binding, others)}{'' if found.at_minimum else ' here'}: other values "
            f"fit as well, so there is no standard error. {cure or 'Another start, or a simpler curve, may help'}"
        )
    return warnings


def _elements_of(binding: Binding, arrays: Collection[Array]) -> np.ndarray:
    mask = np.zeros(binding.size, dtype=bool)
    for slot in binding.slots.values():
        mask[slot.place] = slot.variable.array in arrays
    return mask


def _with_slopes(binding: Binding) -> set[Array]:
    """The arrays that the curves read outside conditions and steps."""

    def smoothly(node: Node) -> Sequence[Node]:
        return () if isinstance(node, Call) and node.name in _STEPS else operands(node)

    nodes = dependencies_first([fit.residual.body for fit in binding.model.fits], smoothly)
    return {node.array for node in nodes if isinstance(node, Read)}


def _offset(binding: Binding, arrays: list[Array]) -> str | None:
    """Advice on the column that lies furthest from 0, beside its range."""
    observed = arrays_read([fit.observed.body for fit in binding.model.fits])
    columns = {each.name: binding.constants.array(each) for each in arrays if _is_column(each) and each not in observed}
    ratios = {name: np.abs(v).min() / np.ptp(v) for name, v in columns.items() if v.size and np.ptp(v) > 0}
    if max(ratios.values(), default=0.0) < FAR:
        return None
    name = max(ratios, key=ratios.__getitem__)
    return (
        f"{name} runs from {columns[name].min():.10g} to {columns[name].max():.10g}, so far from 0 that the curve's "
        f"terms cancel and their digits are lost. Subtract the offset: write ({name} - {name}[0]) in place of {name}"
    )


def _gathered(binding: Binding) -> np.ndarray:
    """The elements of array variables, in a model where data picks among elements."""
    mask = np.zeros(binding.size, dtype=bool)
    for slot in binding.slots.values():
        mask[slot.place] = bool(slot.shape and binding.model.indexing)
    return mask


def _names(binding: Binding, mask: np.ndarray) -> str:
    places = np.flatnonzero(mask)
    listed = ", ".join(binding.element_names(places[:NAMES_LISTED].tolist()))
    return f"{listed} and {len(places) - NAMES_LISTED} more" if len(places) > NAMES_LISTED else listed


def _ranges(binding: Binding, arrays: list[Array]) -> str:
    columns = {each.name: binding.constants.array(each) for each in arrays if _is_column(each)}
    ranges = [
        f"{name} runs from {values.min():g} to {values.max():g}" for name, values in columns.items() if values.size
    ]
    return f" ({', '.join(ranges[:3])})" if ranges else ""


def _is_column(array: Array) -> TypeGuard[Input]:
    return isinstance(array, Input) and not array.varies and len(array.shape) == 1
