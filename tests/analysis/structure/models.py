"""Small helpers for the tests of the analysis, and random models for which it often has something to claim."""

import numpy as np

import fodsl


def compiled(text, data=None, **params):
    return fodsl.parse(text.replace("; ", "\n")).compile(data=data, params=params, backend="numpy")


def analyzed(text, data=None, **params):
    return compiled(text, data, **params).analyze()


CONVEX = [
    *["({})^2", "({})^2", "({})^4", "softplus({})", "log(1 + exp({}))", "huber({}, 0.7)", "max(0, {})^2", "exp({})"],
    *["sqrt(1 + ({})^2)", "log(cosh({}))", "abs({})^3", "abs({})", "max({}, 0.3)", "-log({})", "-sqrt({})", "({})^1.5"],
]
OTHER = [
    *["sin({})", "cos({})^2", "tanh({})", "log(1 + ({})^2)", "exp(-({})^2)", "atan({})^2", "sigmoid({})", "({})^3"],
    *["1/({})", "1/(2 + ({})^2)", "erf({})", "min({}, 1)", "({})^-2", "1/cosh({})", "lgamma({})", "tan({})"],
    *["({0})*sigmoid({0})", "(sin({0}) + cos(2*({0})))", "({0})*log({0})", "(({0})^2 if {0} > 0.5 else 0)", "asin({})"],
    *["sqrt(({0})^2 + ({0}) + 1)", "log(({0})^2 - 3*({0}) + 1)"],
]
COUPLED = [
    *[
        "logsumexp(A @ x - b)",
        "sum(logsumexp(A*x, axis=1))",
        "norm(A @ x - b)",
        "sqrt(2 + sumsq(A @ x))",
        "x @ (Q @ x)",
    ],
    *["log(1 + sumsq(x - 1))", "exp(-sumsq(A @ x - b))", "sumsq(diff(x))", "sumsq(cumsum(x))", "max(A @ x)", "prod(x)"],
    *["sin(x[0])*cos(x[1])", "x[0]*x[1]", "x[0]^2/x[1]", "log(exp(x[0]) + exp(x[1] - x[0]) + 1)", "(sumsq(x) - 1)^2"],
    *[
        "x[0]*log(x[0]/x[1])",
        "-sqrt(x[0]*x[1])",
        "sqrt(x @ Q @ x)",
        "sum(b*sqrt(1 + sumsq(A*x, axis=1)))",
        "norm1(x)",
        "norm(x)",
        "sum(abs(x)^3)^(1/3)",
        "sumsq(x - mean(x))",
        "sum(x[i]*x[j] for i in range(n) for j in range(i))",
    ],
]
BOXES = ["", "", "", " in [-1, 2]", " in [0.5, 3]", " in [0, inf]", " in [-3, -0.2]", " in [lo, lo + width]"]


def random_model(seed):
    """The text and the synthetic data."""
    random = np.random.default_rng(seed)
    n, m = random.integers(2, 5), random.integers(1, 6)

    def pick(choices):
        return choices[random.integers(len(choices))]

    def function(argument):
        return pick(CONVEX if random.random() < 0.65 else OTHER).format(argument)

    def term():
        argument = pick(["A @ x - b", "x", "2*x + 1", "x[1:] - x[:-1]", "x[0]", "1 - x[0] + x[1]/2", "b*(A @ x)"])
        body = function(function(argument) if random.random() < 0.2 else argument)
        weights = pick(["w*", "b*", ""]) if "A" in argument else ""
        core = pick(COUPLED) if random.random() < 0.3 else f"sum({weights}({body}))"
        return f"{pick([1, 1, 0.3, 2.5, 1, -0.2])}*({core})"

    terms = [term() for _ in range(random.integers(1, 4))] + [pick(["0", "sumsq(x)", "5*sumsq(x - 1)"])]
    objective = " + ".join(terms)
    goal = f"maximize -({objective})" if random.random() < 0.2 else f"minimize {objective}"
    data = {"A": random.normal(size=(m, n)), "b": random.normal(size=m), "Q": random.normal(size=(n, n)) + np.eye(n)}
    data |= {"w": random.integers(0, 3, m) / 2, "lo": random.normal(size=n), "width": random.integers(0, 3, n) * 1.0}
    return f"data A[m, n], b[m], w[m], Q[n, n], lo[n], width[n]\nvar x[n] = 1{pick(BOXES)}\n{goal}", data
