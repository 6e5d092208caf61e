"""Smoothness and convexity from the formulas alone, for code that gets its inputs only when it runs.

Each answer is a condition on the inputs. It is `build.TRUE` or `build.FALSE` where they don't matter.
"""

import math
from collections.abc import Iterable

import numpy as np

from fodsl.analysis.structure.formulas import Degrees, operands, restate, summands, usual_form
from fodsl.analysis.structure.rules import Rules
from fodsl.language.functions.intervals.interval import Interval, enclose
from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph import build, define
from fodsl.language.graph import index as ix
from fodsl.language.graph.nodes import Array, Call, Node, Number, Read
from fodsl.language.graph.walk import Notes, dependencies_first
from fodsl.language.model.terms import split_terms


def smooth_if(roots: Iterable[Node], notes: Notes) -> Node:
    """Where it holds, no gradient jumps inside its domain."""
    degree = Degrees()

    def condition(node: Node) -> Node:
        match node:
            case Read(Array(is_smooth=False), _):
                return build.FALSE
            case Call("where", (choice, _, _)):
                return build.FALSE if choice.varies else build.TRUE
            case Call("sqrt" | "root", (base,)):
                return power_condition(base, build.HALF)
            case Call("pow", (base, power)):
                return power_condition(base, power)
        return build.FALSE if isinstance(node, Call) and FUNCTIONS[node.name].has_kinks else build.TRUE

    def power_condition(base: Node, power: Node) -> Node:
        """A root has a kink where its base bounces off 0. An affine base crosses 0, so that the domain ends there."""
        is_no_root = build.FALSE if power.varies else build.call("or", _le(power, build.ZERO), _le(build.ONE, power))
        if is_no_root is build.TRUE or degree(base) <= 1:
            return build.TRUE
        return build.call("or", _everywhere(is_no_root), _positive_if(base, notes))

    conditions = dict.fromkeys(condition(node) for node in dependencies_first(roots, operands) if node.varies)
    return build.FALSE if build.FALSE in conditions else build.all_of(conditions)


def _positive_if(node: Node, notes: Notes) -> Node:
    """For a constant plus multiples of formulas that are never negative."""
    constant, conditions = build.total([]), []
    for loops, weight, part in summands(node, ix.next_level(node.loops), notes) or ():
        match part:
            case _ if not part.varies and not loops:
                constant = build.add(constant, build.mul(weight, part))
            case Call("pow", (_, Number(power))) if power % 2 == 0:
                conditions.append(_le(build.ZERO, weight))
            case Call(name, _) if FUNCTIONS[name].value[0] >= 0:
                conditions.append(_le(build.ZERO, weight))
            case _:
                return build.FALSE
    return build.all_of(map(_everywhere, [build.call("lt", 0, constant), *conditions]))


def convex_if(root: Node, notes: Notes) -> Node:
    """By the composition rules. A constant whose sign they ask for is taken as not negative: that is the condition."""
    conditions: dict[Node, None] = {}

    def assumed_range(node: Node) -> Interval:
        if isinstance(node, Number):
            return enclose(node.value)
        if not node.varies:
            conditions[_everywhere(_le(build.ZERO, node))] = None
        return Interval(np.float64(-math.inf if node.varies else 0), np.float64(math.inf))

    rules = Rules(assumed_range, Degrees(), notes)
    for _, guard, weight, core in split_terms(restate(root, usual_form, notes), notes):
        if not rules.scaled(rules.shape(core), build.where(guard, weight, 0)).convex:
            return build.FALSE
    return build.all_of(conditions)


def _le(left: Node, right: Node) -> Node:
    return build.call("le", left, right)


def _everywhere(condition: Node) -> Node:
    """That it holds at every step of its loops."""
    if not condition.loops:
        return condition
    fails = build.indicator(build.call("not", condition))
    return build.call("eq", define.reduce("sum", ix.ordered(condition.loops), fails), 0)
