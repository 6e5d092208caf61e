"""Makes sums, and takes them wherever a guard such as `i + 1 == k` leaves one term."""

from collections.abc import Sequence
from itertools import permutations

from fodsl.analysis.derive import algebra
from fodsl.analysis.derive.algebra import add, both, compare, mul, negation, number, only_if, real, reduction, within
from fodsl.analysis.derive.formula import Run, factors_of, guards_of, is_call, is_plain, terms_of, tested
from fodsl.language.graph import index as ix
from fodsl.language.graph.build import TRUE, ZERO
from fodsl.language.graph.nodes import Index, IndexCall, Loop, Node

_MAX_CASES = 200


def sum_over(runs: Sequence[Run], body: Node) -> Node:
    for run in reversed(runs):
        body = _sum(run, body)
    return body


def _sum(run: Run, body: Node) -> Node:
    if body is ZERO:
        return ZERO
    guards, core = guards_of(body)
    for used in (*permutations(guards, 1), *permutations(filter(is_plain, guards), 2)):
        if solved := _solve(used[0], run) if len(used) == 1 else _solve_row(used[0], used[1], run):
            value, exists = solved
            others = [each for each in guards if each not in used]
            return only_if([exists], algebra.substitute(only_if(others, core), {run.at: value}))
    if picks(core, run.at):
        return add(*(_sum(run, only_if(guards, case)) for case in cases(core, run.at)))
    return _narrowed(run, guards, core)


def _solve(guard: Node, run: Run) -> tuple[Index, Node] | None:
    """The only step at which the guard can hold, and the condition that there is such a step."""
    index = tested(guard, "eq0")
    if index is None:
        return None
    if step := ix.stride(index, run.at):
        multiple = ix.mul(ix.sub(ix.mul(step, run.at), index), 1 if step > 0 else -1)
        divisor = ix.constant(abs(step))
        value = ix.floordiv(multiple, divisor)
        divides = compare("eq0", ix.mod(multiple, divisor)) if abs(step) > 1 else TRUE
        return value, both(divides, within(value, run.start, run.stop))
    match [term for term in ix.split(index)[1] if run.at in term[0].loops]:
        case [(IndexCall("mod", left, ring) as atom, 1 | -1 as sign)] if ring is run.stop and run.start is ix.ZERO:
            if (step := ix.stride(left, run.at)) in (1, -1):
                wanted, shift = ix.sub(atom, ix.mul(sign, index)), ix.sub(left, ix.mul(step, run.at))
                return ix.mod(ix.mul(step, ix.sub(wanted, shift)), ring), within(wanted, ix.ZERO, ring)
    return None


def _row(low: Node, high: Node, at: Loop) -> tuple[Index, Index] | None:
    """The place and the width, if the guards say `0 <= place - width*at < width`, as they do after a `reshape`."""
    rest, room = tested(low, "ge0"), tested(high, "ge0")
    if not rest or not room or at not in rest.loops:
        return None
    width = ix.add(rest, room, 1)
    place = ix.add(rest, ix.mul(width, at))
    return None if width.loops or at in place.loops else (place, width)


def _solve_row(low: Node, high: Node, run: Run) -> tuple[Index, Node] | None:
    if not (found := _row(low, high, run.at)):
        return None
    place, width = found
    inside = within(place, ix.mul(width, run.start), ix.mul(width, run.stop))
    return ix.floordiv(place, width), both(compare("ge0", ix.sub(width, 1)), inside)


def picks(node: Node, at: Loop | None) -> bool:
    """Whether some term, once this is multiplied out, is guarded by an equation for this index or an outer one."""
    guards, core = guards_of(node)
    if guards:
        has_equation = any(is_call(each, "eq0") and (at in each.loops or is_plain(each)) for each in guards)
        has_row = at and any(_row(*pair, at) for pair in permutations(filter(is_plain, guards), 2))
        return bool(has_equation or has_row) or picks(core, at)
    return is_call(node, "add", "mul", "where") and any(picks(each, at) for each in node.children)


def cases(node: Node, at: Loop | None) -> list[Node]:
    """Terms that add up to a sum, a product or a choice that `picks`, each a step nearer to its guards."""
    if is_call(node, "add"):
        picking = [term for term in node.children if picks(term, at)]
        return [*picking, add(*(term for term in node.children if term not in picking))]
    if is_call(node, "where"):
        condition, then, otherwise = node.children
        return [only_if([condition], then), only_if([negation(condition)], otherwise)]
    # The last is the one that the chain rule has just put there.
    k = max(k for k, factor in enumerate(node.children) if picks(factor, at))
    return [mul(*node.children[:k], case, *node.children[k + 1 :]) for case in cases(node.children[k], at)]


def _narrowed(run: Run, guards: Sequence[Node], core: Node) -> Node:
    """The sum, with its inequalities as its limits, and what is the same at every step in front."""
    at, start, stop = run
    outside, filters = list[Node](), list[Node]()
    for guard in guards:
        index = tested(guard, "ge0") if is_plain(guard) else None
        step = index and ix.stride(index, at)
        if at not in guard.loops and (is_plain(guard) or not (filters or start.loops or stop.loops)):
            outside.append(guard)
        elif index and step == 1:
            start = ix.maximum(start, ix.sub(at, index))
        elif index and step == -1:
            stop = ix.minimum(stop, ix.add(index, at, 1))
        else:
            filters.append(guard)
    if not filters and at not in core.loops and not (start.loops or stop.loops):
        return only_if(outside, mul(real(ix.maximum(ix.sub(stop, start), ix.ZERO)), core))
    if not filters and any(any(map(is_plain, guards_of(term)[0])) for term in terms_of(core)):
        return only_if(outside, add(*(_sum(Run(at, start, stop), term) for term in terms_of(core))))
    # Where the sum may be empty, a factor with any index might be out of range in front of it.
    may_be_empty = filters or start.loops or stop.loops
    coefficient, factors = factors_of(core)
    inner = [each for each in factors if at in each.loops or (may_be_empty and each.loops)]
    total = reduction("sum", Run(at, start, stop), only_if(filters, mul(*inner)))
    return only_if(outside, mul(number(coefficient), *(each for each in factors if each not in inner), total))


def by_cases(node: Node) -> Node:
    """The formula as a sum with one term for each case of its indices, unless there are very many."""
    done, pending = list[Node](), [node]
    while pending:
        if len(done) + len(pending) > _MAX_CASES:
            return node
        guards, core = guards_of(term := pending.pop())
        if picks(core, None):
            pending += [only_if(guards, case) for case in reversed(cases(core, None))]
        else:
            done.append(term)
    return add(*map(_spread, done))


def _spread(node: Node) -> Node:
    """Takes a constant factor into the guarded terms of a sum, so that each shows its own range."""
    terms = []
    for term in terms_of(node):
        coefficient, factors = factors_of(term)
        varying = [each for each in factors if each.varies or each.loops]
        if len(varying) == 1 and any(guards_of(each)[0] for each in terms_of(varying[0])):
            constant = mul(number(coefficient), *(each for each in factors if each not in varying))
            terms += [mul(constant, each) for each in terms_of(varying[0])]
        else:
            terms.append(term)
    return add(*terms)
