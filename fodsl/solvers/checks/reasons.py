"""Every reason that a verdict can have, with its words."""

from enum import StrEnum


class Reason(StrEnum):
    """Each value is the template of a `Phrase`."""

    # The point is not stationary.
    OUTSIDE_BOUNDS = "the point lies outside the bounds"
    NOT_FINITE = "the objective is not finite here"
    CONSTRAINT_NOT_FINITE = "the objective or a constraint is not finite here"
    INFEASIBLE = "{constraint} is violated by {violation:.3g}"
    FEASIBLE_BY_ROUNDING = "a constraint holds here only by rounding, as its terms are huge"
    OVER_TOLERANCE = "{measure} {figure:.3g} exceeds the tolerance {tol:.3g}"
    CUT_SHORT = "the check was cut short, so the point is not shown to be stationary"
    LONG_STEP = "the Newton step is {excess:.2g} times what an accuracy of {accuracy:.0e} allows"
    SLOPE = "the objective has a slope"
    SLOPE_IN_VALLEY = "the objective has a slope along the floor of a valley"
    SLOPE_ALONE = "the objective has a slope, and {rises} on no side"
    NEAR_POLE = "the Newton step is short only because a pole or a wall is near"
    RUN_OFF = "the objective keeps improving as some variables run off along a valley, with no {minimum} in reach"
    NOT_SETTLED = "Newton's method, in high precision, finds no stationary point nearby"
    FAR_FROM_LIMIT = "in high precision the nearest stationary point is {lower} by {gain:.2g}"
    TOO_FEW_DIGITS = "doubles have too few digits for this {minimum}: huge terms cancel, as from an offset in data"
    NOT_SHOWN_FLAT = "some combination of the variables changes the objective too little for doubles to tell"
    CORNER = "the slopes just inside this corner differ from those on it, and lead away from it"
    STEEP_WALLS = "the walls of this kink are too steep to show that it has no slope along it"
    NO_ZERO_SUBGRADIENT = "0 was not found to be a {subgradient} at this kink"
    NO_MULTIPLIERS = "no multipliers of the right signs balance the gradient, to an accuracy of {accuracy:.0e}"
    KINK_UNDER_CONSTRAINTS = "a kink (abs, max, min, a norm) lies here, where the KKT conditions can't be tested"
    OPEN_GAP = "no multipliers were found that close the duality gap"
    ABOVE_OPTIMUM = "the {minimum} lies elsewhere, and is {lower} by {gain:.3g}"
    ON_A_RAY = "the objective {falls} at a steady rate along a feasible ray"

    # By first and second derivatives, or by convexity.
    ALL_ACTIVE = "every variable is held in place, and any move makes things worse"
    DEFINITE = "the Hessian is {positive} definite"
    DEFINITE_IN_CONE = "the curvature is {positive} in every direction that the bounds allow"
    NEGATIVE_DEFINITE = "the Hessian is {negative} definite"
    INDEFINITE = "the objective {falls} in one direction and {rises} in another"
    STRONGLY_CONVEX = "the objective is strongly {convex}"
    WITHIN_RADIUS = "the objective is strongly {convex}, so the {minimum} lies within {radius:.1g}"
    CONVEX = "the Hessian can't decide, but the objective is {convex}"
    ROOT = "every residual is 0 but for its rounding"
    CONCAVE = "the Hessian can't decide, but the objective is {concave}"

    # By values nearby, where the Hessian is singular.
    RISES_AT_HIGH_ORDER = "along its one flat direction the objective {rises} with order {order:.0f}"
    FALLS_AT_HIGH_ORDER = "the objective {falls} on every side, at a high order"
    BOTH_WAYS = "the Hessian can't decide, but points nearby are lower and higher"
    LOWER_NEARBY = "a point nearby is {lower}, so this is no {minimum}"
    FALLS_FURTHER_ON = "the objective still {falls} further on"
    ASYMPTOTE = "the objective levels off towards infinity, with no {minimum}"
    CONSTANT = "the objective depends on no variable here"
    IGNORED = "the objective has stopped depending on a variable that matters elsewhere"
    FLAT = "the objective is level in some direction, and {rises} in the others"
    UNDECIDED = "the Hessian can't decide, and no point nearby is {lower}, which proves nothing"

    # At a kink.
    KINK_CONVEX = "0 is a {subgradient}, and the objective is {convex}"
    KINK_CONCAVE = "0 is a {supergradient}, and the objective is {concave}"
    KINK_RISES = "at this kink the objective {rises} on every side"
    KINK_FALLS = "at this kink the objective {falls} away and never {rises}"
    KINK_BOTH_WAYS = "at this kink the objective {rises} on one side and {falls} on another"
    KINK_LOWER_NEARBY = "at this kink the objective {falls} in some direction"
    KINK_UNDECIDED = "no direction tried at this kink leads {lower}, which proves nothing"

    # By the multipliers of a cone programme.
    NO_GAP = "the problem is convex, and its multipliers leave no duality gap"
    NO_GAP_UNIQUE = "the problem is convex, its multipliers leave no duality gap, and no other point suits them"

    # With active constraints.
    KKT_VERTEX = "the KKT conditions hold, and the constraints leave no direction without a slope"
    KKT_DEFINITE = "the KKT conditions hold, with {positive} curvature along the constraints"
    KKT_NEGATIVE_DEFINITE = "the KKT conditions hold, with {negative} curvature along the constraints"
    KKT_CONVEX = "the KKT conditions hold, and the problem is {convex}"
    KKT_RISES = "the KKT conditions hold, and along its one flat direction it {rises}"
    KKT_FALLS = "the objective {falls} on both sides"
    KKT_BOTH_WAYS = "the objective {falls} in one feasible direction and {rises} in another"
    KKT_LOWER_NEARBY = "a feasible point nearby is {lower}, so this is no {minimum}"
    KKT_UNDECIDED = (
        "the KKT conditions hold, but curvature can't decide, and no feasible point nearby was found to be {lower}"
    )
    KKT_WITHIN_TOLERANCE = "it is within the tolerance, but no exact KKT point was found nearby"
    DEPENDENT_CONSTRAINTS = (
        "the constraints' gradients are dependent and there are no multipliers, but no feasible point nearby was found "
        "to be {lower}"
    )


# No method gets on from these, but by luck.
DEAD_ENDS = frozenset({Reason.RUN_OFF, Reason.SLOPE_IN_VALLEY, Reason.TOO_FEW_DIGITS, Reason.STEEP_WALLS})
