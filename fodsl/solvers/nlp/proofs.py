"""What the formulas prove about a KKT point."""

import numpy as np

from fodsl.analysis.structure.curvature import CurvatureBounds
from fodsl.analysis.structure.parts import curved_parts
from fodsl.analysis.structure.region import Region, Space
from fodsl.base.arrays import Vector
from fodsl.solvers.nlp.system import System


def rows_are_convex(system: System, multipliers: Vector) -> bool:
    """Whether each row times its multiplier is proved convex inside the bounds.

    With a convex objective, a KKT point then minimises the Lagrangian, and so is a global minimum.
    """
    space = Space(system.binding, system.lower, system.upper)
    region = Region(space, system.lower, system.upper)
    rules = CurvatureBounds([], region).rules
    for constraint, own in zip(system.constraints, system.by_constraint(multipliers[: system.m])):
        for sign in np.unique(np.sign(own[own != 0])).astype(int).tolist():
            value = space.restated(constraint.value)
            if rules.shape(value).bends(sign):
                continue
            if value.loops or not CurvatureBounds(curved_parts(space, value), region).convexity(sign):
                return False
    return True


def kink_between(system: System, low: Vector, high: Vector, active: Vector) -> bool:
    """False only if the objective and the constraints with an active row are smooth all over this box."""
    nodes = [system.node, *(system.constraints[k].value for k in np.unique(system.owner[active[: system.m] != 0]))]
    suspects = [node for node in nodes if system.degree(node) == np.inf]
    if not suspects:
        return False
    space = Space(system.binding, system.lower, system.upper)
    region = Region(space, system.clip(low), system.clip(high))
    return any(region.range(space.restated(node)).nonsmooth for node in suspects)


def rounding_errors(system: System, x: Vector) -> Vector:
    """A bound on that of each curved row. It may far exceed the row's own terms, as in `(x - 1)^2 - 1` near 0."""
    region = Region(Space(system.binding, system.lower, system.upper), x, x)
    errors = []
    for constraint, own in zip(system.constraints, system.by_constraint(system.curved)):
        found = region.tabulate(constraint.loops, region.space.restated(constraint.value)) if own.any() else None
        errors.append(own * (found.hi - found.lo) if found else own)
    return np.nan_to_num(np.concatenate(errors)[system.kept], posinf=0.0)
