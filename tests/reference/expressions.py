"""Random expressions of a given shape, as text. Shapes and indices are right by construction; domains only mostly."""

from dataclasses import dataclass, replace
from random import Random

# A size is the text of an expression. These are the sizes that arrays are declared with.
SIZES = ("n", "m", "2", "3")
ANYWHERE = "exp expm1 sin cos tan atan arctan sinh cosh tanh asinh erf erfc abs sign sigmoid softplus".split()  # noqa: SIM905
POSITIVE = ("log", "ln", "log1p", "log2", "log10", "sqrt", "lgamma")
WITHIN_ONE = ("asin", "acos", "atanh", "arcsin", "arccos")
BINARY = ("atan2", "arctan2", "hypot", "min", "max", "minimum", "maximum")
REDUCTIONS = ("sum", "sum", "sum", "mean", "prod", "min", "max", "logsumexp", "sumsq", "norm", "norm1")
EMPTY_ALLOWED = ("sum", "sum", "sum", "prod", "sumsq", "norm1")
NUMBERS = ("2", "3", "0.5", ".25", "1.5", "7e-1", "(1/3)", "(-1.25)", "(pi/4)")
INDICES = "ijklpqrs"


@dataclass(frozen=True)
class Scope:
    random: Random
    arrays: tuple[tuple[str, tuple[str, ...]], ...]  # names and shapes; one that is repeated is chosen more often
    functions: tuple[str, ...] = ()  # of two arguments, elementwise
    indices: tuple[tuple[str, str], ...] = ()  # each with the size that it stays below

    def pick(self, *options):
        """One of the options, called if it is a function, so that only the chosen one draws more numbers."""
        option = self.random.choice(options)
        return option() if callable(option) else option

    def looping(self, size):
        name = INDICES[len(self.indices)]
        return name, replace(self, indices=(*self.indices, (name, size)))


def expression(scope, shape, depth):
    """The text needs no parentheses around it."""
    if depth <= 0:
        return leaf(scope, shape)
    rules = [arithmetic, arithmetic, elementwise, elementwise, conditional, product, reduction]
    rules += [over_generator] * (len(scope.indices) < 2) * (1 if shape else 3)
    rules += [[element, guarded, guarded], [vector, vector, comprehension], [matrix, matrix, comprehension]][len(shape)]
    return scope.random.choice(rules)(scope, shape, depth - 1)


def smaller(scope, shape, depth):
    """An expression that broadcasts to the shape."""
    if len(shape) == 2 and scope.random.random() < 0.2:
        return f"{expression(scope, shape[:1], depth)}[:, None]"
    return expression(scope, shape[scope.pick(0, 0, 1, len(shape)) :], depth - scope.pick(0, 1))


def leaf(scope, shape):
    whole = [name for name, own in scope.arrays if own == shape]
    parts = [(name, own) for name, own in scope.arrays if len(own) > len(shape) and set(shape) <= set(own)]
    chance = scope.random.random()
    if whole and chance < (0.75 if shape else 0.3):
        return scope.random.choice(whole)
    if not shape:
        if parts and chance < 0.9:
            name, own = scope.random.choice(parts)
            return f"{name}[{', '.join(index(scope, size) for size in own)}]"
        return scope.pick(*NUMBERS, *(f"(({name} + 1)/4)" for name, _ in scope.indices * 4))
    if len(shape) == 2:
        turned = [f"{name}.T" for name, own in scope.arrays if own == shape[::-1]]
        return scope.pick(*turned, lambda: f"({leaf(scope, shape[:1])}[:, None] + {leaf(scope, shape[1:])})")
    (size,) = shape
    if parts and chance < 0.9:
        name, (rows, columns) = scope.random.choice(parts)
        if columns == size:
            return f"{name}[{index(scope, rows)}{scope.pick('', ', :')}]"
        return f"{name}[:, {index(scope, columns)}]"
    return scope.pick(
        lambda: f"({leaf(scope, ())}*linspace(0.4, 1.3, {size}))",
        lambda: f"({leaf(scope, ())} + arange({size})/4)",
        lambda: comprehension(scope, shape, 0),
    )


def index(scope, size):
    """An index that is in range for this size."""
    if not scope.indices or scope.random.random() < 0.15:
        return scope.pick("0", "1", "-1", "-2", f"{size} - 1", f"({size})//2")
    i, limit = scope.random.choice([each for each in scope.indices if each[1] == size] or scope.indices)
    if limit == size:
        odd = (f"{size} - 1 - {i}", f"({i} - 1) % ({size})", f"{i}//2", f"max({i} - 1, 0)", f"min({i} + 1, {size} - 1)")
        return scope.pick(i, i, i, lambda: scope.pick(*odd))
    if limit == f"{size} - 1":
        return scope.pick(i, f"{i} + 1")
    if (limit, size) == ("m", "n"):
        return f"idx[{i}]"
    return scope.pick(f"{i} % ({size})", f"(2*{i} - 3) % ({size})", f"({i}*{scope.indices[0][0]}) % ({size})")


def positive(scope, u):
    return scope.pick(f"({u}^2 + 0.5)", f"(1 + exp({u}))", f"(abs({u}) + 0.3)", f"(2 + sin({u}))", f"({u} + 4)")


def arithmetic(scope, shape, depth):
    u, v = expression(scope, shape, depth), smaller(scope, shape, depth)
    u, v = scope.pick((u, v), (v, u))
    return scope.pick(
        *(f"({u} {symbol} {v})" for symbol in "+-**"),
        f"(-{u} + 2*{v})",
        lambda: f"({u}/{positive(scope, v)})",
        *[lambda: f"{scope.pick(*BINARY)}({u}, {v})"] * 3,
        lambda: scope.pick(f"({positive(scope, u)}^sin({v}))", f"{scope.pick('min', 'max')}({u}, {v}, 0.1)"),
        *(f"{name}({u}, {v})" for name in scope.functions),
    )


def elementwise(scope, shape, depth):
    u = expression(scope, shape, depth)
    return scope.pick(
        *[lambda: f"{scope.pick(*ANYWHERE)}({u})"] * 4,
        *[lambda: f"{scope.pick(*POSITIVE)}({positive(scope, u)})"] * 2,
        *[lambda: f"{scope.pick(*WITHIN_ONE)}(0.8*sin({u}))"] * 2,
        lambda: f"({u}{scope.pick('^2', '**2', '^3', '^degree', '^1', '^0')})",
        lambda: f"({positive(scope, u)}^{scope.pick('-1', '-2', '0.5', '1.5', '(-1/3)')})",
        lambda: scope.pick(f"acosh(1.5 + {u}^2)", f"huber({u}, 0.7)", f"(1/(1 + exp({u})))", f"(2^{u})", f"(-{u}^2)"),
    )


def index_condition(scope):
    (i, size), (j, _) = scope.random.choice(scope.indices), scope.random.choice(scope.indices)
    return scope.pick(f"{i} % 2 == 0", f"{i} != 1", f"0 < {i} < {size} - 1", f"{i} + {j} >= 2", f"{i} == 0 or {j} > 1")


def conditional(scope, shape, depth):
    u, v = expression(scope, shape, depth), smaller(scope, shape, depth)
    if scope.random.random() < 0.3:  # the branch that is not taken is outside its domain
        return scope.pick(f"({scope.pick('log', 'sqrt')}({u}) if {u} > 0 else {v})", f"where({u} < 0, {v}, {u}^1.5)")
    a, b = smaller(scope, shape, 0), leaf(scope, ())
    condition = scope.pick(
        f"{a} {scope.pick('<', '<=', '>', '>=')} {b}",
        scope.pick(f"-0.5 < {a} <= 0.7", f"not {a} > 0.2", f"{a} > 0 and {b} < 1", f"{a} < -0.3 or {b} > 0.9", "n > 3"),
        *[lambda: index_condition(scope)] * (2 * bool(scope.indices)),
    )
    u, v = scope.pick((u, v), (v, u))
    return scope.pick(f"({u} if {condition} else {v})", f"where({condition}, {u}, {v})")


def guarded(scope, shape, depth):
    """A read that is out of range where its branch is not taken."""
    if not scope.indices:
        return over_generator(scope, shape, depth)
    i, size = scope.random.choice(scope.indices)[0], scope.pick(*SIZES)
    values, other = leaf(scope, (size,)), expression(scope, (), depth)
    return scope.pick(
        f"({values}[{i} - 1]^2 if 0 < {i} <= {size} else {other})",
        f"({other} if {i} + 1 >= {size} else sin({values}[{i} + 1]))",
        f"where(2*{i} < {size}, {values}[2*{i}]*{other}, 0)",
    )


def element(scope, shape, depth):
    own = tuple(scope.pick(*SIZES) for _ in range(scope.pick(1, 1, 2)))
    values = expression(scope, own, depth)
    return scope.pick(*[f"{values}[{', '.join(index(scope, size) for size in own)}]"] * 7, f"(len({values})/4)")


def product(scope, shape, depth):
    inner = (scope.pick("n", *SIZES),)
    if shape == ("m",) and scope.random.random() < 0.6:
        return f"({scope.pick('A', 'S')} @ {expression(scope, ('n',), depth)})"
    if shape == ("n",) and scope.random.random() < 0.4:
        values = expression(scope, ("m",), depth)
        return scope.pick(f"(S.T @ {values})", f"({values} @ S)", f"(A.T @ {values})")
    cut = scope.pick(0, 1) if len(shape) == 1 else len(shape) // 2
    u, v = expression(scope, shape[:cut] + inner, depth), expression(scope, inner + shape[cut:], depth - 1)
    return f"({u} @ {v})" if shape else scope.pick(f"({u} @ {v})", f"dot({u}, {v})")


def reduction(scope, shape, depth):
    name, size = scope.pick(*REDUCTIONS), scope.pick(*SIZES, "n - 1")
    if len(shape) == 2:
        return matrix(scope, shape, depth)
    if shape:
        axis = scope.pick(0, 1, -1)
        return f"{name}({expression(scope, (*shape, size) if axis else (size, *shape), depth)}, axis={axis})"
    return scope.pick(
        *[lambda: f"{name}({expression(scope, (size,), depth)})"] * 3,
        lambda: f"{name}({expression(scope, (scope.pick(*SIZES), size), depth)})",
        lambda: (
            f"{name}({expression(scope, ('n',), depth)}[{scope.pick('::2', '1::2', '1:99', ':-1', '-2:', '::-2')}])"
        ),
        lambda: f"log(sum(exp({expression(scope, (size,), depth)})))",
    )


def loops(scope):
    """A generator's clauses, the scope inside them, and whether they may be empty."""
    size = scope.pick(*SIZES, "n", "m", "n - 1")
    i, inner = scope.looping(size)
    plain = (f"range({size})", f"range({size})", f"range(1, {size})", f"range(0, {size}, 2)", "[1, 0, 1]")
    over = scope.pick(*plain, f"range({size} - 1, -1, -1)", "idx" if size == "n" else f"arange({size})")
    text, partial = f"for {i} in {over}", False
    outer = [name for name, limit in scope.indices if limit == size]
    if outer and scope.random.random() < 0.6:
        text, partial = f"for {i} in {triangle(scope, outer[-1], size)}", True
    elif scope.random.random() < 0.3:
        j, inner = inner.looping(size)
        text, partial = f"{text} for {j} in {scope.pick(triangle(scope, i, size), f'range({size})')}", True
    if scope.random.random() < 0.25:
        on_data = [f"y[{i}] > 0"] * 2 * (size == "m")
        text, partial = f"{text} if {scope.pick(index_condition(inner), *on_data)}", True
    return text, inner, partial


def triangle(scope, i, size):
    return scope.pick(f"range({i})", f"range({i} + 1, {size})", f"range({i} + 1)", f"range(max(0, {i} - 2), {i})")


def over_generator(scope, shape, depth):
    clauses, inner, partial = loops(scope)
    return f"{scope.pick(*(EMPTY_ALLOWED if partial else REDUCTIONS))}({expression(inner, shape, depth)} {clauses})"


def comprehension(scope, shape, depth):
    if len(scope.indices) >= len(INDICES) - 2:
        return f"ones({', '.join(shape)})"
    i, inner = scope.looping(shape[0])
    return f"[{expression(inner, shape[1:], depth)} for {i} in range({shape[0]})]"


def vector(scope, shape, depth):
    (size,) = shape

    def part(*own):
        return expression(scope, own, depth)

    options = [
        lambda: f"cumsum({part(size)})",
        lambda: f"{part(size)}[::-1]",
        lambda: f"diag({part(size, size)})",
        lambda: f"({part(size)} + {scope.pick('ones', 'zeros')}({size}))",
        lambda: f"concat({part()}, {part(size)}[1:])",
        lambda: f"diff(concat({part(size)}, {part()}))",
    ]
    if size.isdigit():
        options += [lambda: f"[{', '.join(part() for _ in range(int(size)))}]"] * 2
        options += [lambda: f"{part('n')}[[{', '.join(scope.pick('0', '1', '2') for _ in range(int(size)))}]]"]
    if size == "2":
        windows = [f"{i}:{i} + 2" for i, limit in scope.indices if limit == "n - 1"] * 3
        options += [lambda: f"{part('n')}[{scope.pick(':2', '1:3', '-2:', *windows)}]"] * (1 + len(windows))
    if size == "n - 1":
        options += [lambda: f"{part('n')}[{scope.pick('1:', ':-1', ':n - 1')}]", lambda: f"diff({part('n')})"] * 4
    if size == "m":
        options += [lambda: f"{part('n')}[idx]", lambda: f"{part('m', 'n')}[arange(m), idx]"] * 2
    if size == "n":
        options += [lambda: f"concat({part('n - 1')}, {part()})", lambda: f"{part('n')}[(arange(n) + 1) % n]"]
    return scope.pick(*options)


def matrix(scope, shape, depth):
    rows, columns = shape

    def part(*own):
        return expression(scope, own, depth)

    options = [
        lambda: f"{part(columns, rows)}.T",
        lambda: f"reshape({part(columns, rows)}, {rows}, {columns})",
        lambda: f"({part(rows)}[:, None] * {part(columns)}[None, :])",
        lambda: f"{part(rows, columns)}[{scope.pick('::-1', ':, ::-1')}]",
        lambda: f"({part(rows, columns)} - {scope.pick(f'ones({rows}, {columns})', f'zeros(({rows}, {columns}))')})",
    ]
    if rows == columns:
        options += [lambda: f"diag({part(rows)})", lambda: f"({part()} * eye({rows}))"]
    if rows.isdigit():
        options += [lambda: f"[{', '.join(part(columns) for _ in range(int(rows)))}]"]
    if rows == "m":
        options += [lambda: f"{part('n', columns)}[idx]"] * 2
    return scope.pick(*options)
