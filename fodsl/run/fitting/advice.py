"""What a user should be told about a fit's statistics."""

from typing import TypeGuard

import numpy as np

from fodsl.base.arrays import Vector
from fodsl.language.graph.arrays import Input
from fodsl.language.graph.nodes import Array
from fodsl.language.graph.walk import arrays_behind, arrays_read
from fodsl.language.model.binding import Binding
from fodsl.run.fitting.uncertainty import Uncertainty

NAMES_LISTED = 8
INLIERS_PER_VARIABLE = 3


def warnings_about(found: Uncertainty, binding: Binding, x: Vector, start: Vector) -> list[str]:
    warnings = _about_variables(found, binding, x, start)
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


def _about_variables(found: Uncertainty, binding: Binding, x: Vector, start: Vector) -> list[str]:
    behind = arrays_behind(arrays_read([fit.residual.body for fit in binding.model.fits]))
    in_curve = np.zeros(len(x), dtype=bool)
    for slot in binding.slots.values():
        in_curve[slot.place] = slot.variable.array in behind
    # An element that no row refers to has a zero column too, and the start is not to blame.
    flat = found.dead & in_curve & ~_gathered(binding) & (found.rss > 0)
    warnings = []
    if flat.any():
        names, unmoved = _names(binding, flat), np.allclose(x[flat], start[flat], rtol=1e-3, atol=0)
        what = "the curve does not see the data from this start" if unmoved else "the fit has run onto a plateau"
        warnings.append(
            f"{what}: here the curve does not change with {names}. Choose a start at which it roughly follows the data"
            f"{_ranges(binding, behind)}, in the var line or with --start, and look at it with --max-iter 0 --plot FILE"
        )
    others = found.undetermined & ~flat
    if others.any():
        warnings.append(
            f"the data don't determine {_names(binding, others)}: other values fit as well, so there is no standard "
            "error. Remove what is redundant from the model, or hold it with --fix"
        )
    return warnings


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
