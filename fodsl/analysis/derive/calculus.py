"""The derivative of a formula by one element of one symbol, with all other symbols held still."""

from collections.abc import Sequence

from fodsl.analysis.derive import algebra
from fodsl.analysis.derive.algebra import F, add, both, compare, equal, mul, only_if, opened, reduction, sub, where
from fodsl.analysis.derive.formula import Reduce, Run, Symbol, conjuncts, factors_of, is_call, symbols, terms_of
from fodsl.analysis.derive.sums import sum_over
from fodsl.language.functions.partials import partials
from fodsl.language.functions.registry import FUNCTIONS
from fodsl.language.graph import index as ix
from fodsl.language.graph.build import ONE, ZERO
from fodsl.language.graph.nodes import Call, Node, Number, Read, Real


def derivative(root: Node, symbol: Symbol, runs: Sequence[Run]) -> Node:
    done: dict[Node, Node] = {}

    def of(node: Node) -> Node:
        if symbol not in symbols(node):
            return ZERO
        if node not in done:
            done[node] = by_rule(node)
        return done[node]

    def by_rule(node: Node) -> Node:
        match node:
            case Read(_, position):
                return only_if([equal(index, run.at) for index, run in zip(position, runs)], ONE)
            case Reduce():
                run, body = opened(node)
                return sum_over([run], mul(_weight(node, run, body), of(body)))
            case Call("add", terms):
                return add(*map(of, terms))
            case Call("mul", factors):
                moving = [k for k, factor in enumerate(factors) if symbol in symbols(factor)]
                return add(*(mul(*factors[:k], *factors[k + 1 :], of(factors[k])) for k in moving))
            case Call("where", (condition, then, otherwise)):
                # A factor that is 0 here need not stay 0, so the guard that skips its product has no say in a slope.
                kept = [each for each in conjuncts(condition) if not is_call(each, "nonzero")]
                return where(both(*kept), of(then), of(otherwise))
        assert isinstance(node, Call)
        total = add(*(mul(slope, of(u)) for slope, u in zip(_slopes(node), node.arguments)))
        return only_if([*(F.ne(each, 0) for each in _vanishing(node)), *_degree_not_zero(node)], total)

    return of(root)


def _slopes(node: Call) -> list[Node]:
    written = FUNCTIONS[node.name].written_partials
    return [
        F.add(each) for each in (written(F, *node.arguments) if written else partials(node.name, F, node.arguments))
    ]


def _vanishing(node: Call) -> list[Node]:
    """The factors under a root or a power that are 0 in some rows, where it stays 0 but has no finite slope."""
    base, exponent = node.arguments[0], node.arguments[-1]
    is_smooth = isinstance(exponent, Number) and exponent.value % 1 == 0
    if node.name != "sqrt" and (node.name != "pow" or is_smooth):
        return []
    return [each for each in factors_of(base)[1] if isinstance(each, Read) and getattr(each.array, "has_zeros", False)]


def _degree_not_zero(node: Call) -> list[Node]:
    """In a polynomial `u^i`, the step i = 0 would give `0*u^-1`."""
    match terms_of(node.arguments[-1]) if node.name == "pow" else ():
        case [Real(degree)]:
            return [compare("ne0", degree)]
        case [Real(degree), Number(shift)] | [Number(shift), Real(degree)] if shift % 1 == 0:
            return [compare("ne0", ix.add(degree, int(shift)))]
    return []


def _weight(node: Reduce, run: Run, body: Node) -> Node:
    """The derivative of a reduction by its element at one step."""
    if node.kind == "sum":
        return ONE
    if node.kind == "logsumexp":
        return F.exp(sub(body, node))
    other, element = opened(node)
    if node.kind == "prod":
        return reduction("prod", other, where(algebra.negation(compare("eq0", ix.sub(other.at, run.at))), element, ONE))
    before = reduction(node.kind, other._replace(stop=run.at), element)
    after = reduction(node.kind, other._replace(start=ix.add(run.at, 1)), element)
    wins = (F.lt(before, body), F.le(after, body)) if node.kind == "max" else (F.lt(body, before), F.le(body, after))
    return only_if(wins, ONE)
