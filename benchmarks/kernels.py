"""Value and gradient of large models on synthetic data, beside JAX, CasADi, and NumPy or SciPy by hand."""

from collections.abc import Callable, Iterator
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import rosen, rosen_der
from scipy.special import expit

import fodsl
from benchmarks.timing import Row, Runner, print_table, race
from fodsl.compiler.backends.c.threads import using_threads

jax.config.update("jax_enable_x64", True)
ROSENBROCK = "param n = 10 var x[n] minimize sum(100*(x[i+1] - x[i]^2)^2 + (1 - x[i])^2 for i in range(n - 1))"
LOGISTIC = "data A[m, n], y[m] var w[n] minimize mean(softplus(-y*(A @ w)))"


def random() -> np.random.Generator:
    return np.random.default_rng(0)


def ours(text: str, x: Any, threads: int | None = None, **inputs: Any) -> Runner:
    problem, flat = fodsl.parse(text).compile(backend="c", **inputs), x.ravel()

    def run() -> Any:
        with using_threads(threads):
            return problem.value_and_gradient(flat)

    return run


def jitted(function: Callable[..., Any], *arguments: Any) -> Runner:
    compiled, on_device = jax.jit(jax.value_and_grad(function)), jax.device_put(arguments)
    return lambda: jax.block_until_ready(compiled(*on_device))


def casadi_rosenbrock(x: Any) -> Runner:
    """Called through a buffer, which spares CasADi its conversions."""
    symbol = casadi.MX.sym("x", len(x))
    value = 100 * casadi.sumsqr(symbol[1:] - symbol[:-1] ** 2) + casadi.sumsqr(1 - symbol[:-1])
    function = casadi.Function("f", [symbol], [value, casadi.gradient(value, symbol)])
    (buffer, evaluate), results = function.buffer(), (np.empty(1), np.empty(len(x)))
    buffer.set_arg(0, memoryview(x))
    for k, result in enumerate(results):
        buffer.set_res(k, memoryview(result))
    return lambda alive=(function, buffer): (evaluate(), results)[1]


def rosenbrock(n: int = 10**6) -> Iterator[Row]:
    x = random().normal(size=n)
    jax_run = jitted(lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), x)
    peers = {"JAX": jax_run, "CasADi MX": casadi_rosenbrock(x), "SciPy": lambda: (rosen(x), rosen_der(x))}
    yield race(f"chained Rosenbrock, n = {n:,}", 3, ours(ROSENBROCK, x, params={"n": n}), peers, one_pass=x.copy)
    yield race("the same, fodsl on one thread", 1.5, ours(ROSENBROCK, x, 1, params={"n": n}), {"JAX": jax_run})


def logistic_data(rows: int, columns: int, per_row: int | None = None) -> tuple[Any, Any, Any]:
    draw = random()
    if per_row:
        A = sparse.random_array(
            (rows, columns), density=per_row / columns, format="csr", rng=draw, data_sampler=draw.normal
        )
    else:
        A = draw.normal(size=(rows, columns))
    w = draw.normal(size=columns) / np.sqrt(per_row or columns)
    return A, np.sign(A @ w + draw.logistic(size=rows)), w


def logistic(rows: int = 200_000) -> Iterator[Row]:
    for kind, columns, per_row in (("dense", 100, None), ("sparse", 20_000, 30)):
        A, y, w = logistic_data(rows, columns, per_row)

        def by_hand(A: Any = A, y: Any = y, w: Any = w) -> Any:
            margin = y * (A @ w)
            return np.logaddexp(0, -margin).mean(), A.T @ (-y * expit(-margin)) / rows

        peers: dict[str, Runner] = {"SciPy" if per_row else "NumPy": by_hand}
        if not per_row:
            peers["JAX"] = jitted(lambda w, A, y: jax.nn.softplus(-y * (A @ w)).mean(), w, A, y)
        work = f"logistic loss, {kind} {rows:,} × {columns:,}" + f", {rows * (per_row or 0):,} entries" * bool(per_row)
        yield race(work, 2, ours(LOGISTIC, w, data={"A": A, "y": y}), peers, one_pass=lambda A=A, w=w: A @ w)


def stencil(n: int = 1000) -> Row:
    text = """param n = 3 var Z[n, n] let corner = Z[:-1, :-1]
              minimize sum(sqrt(1 + (Z[1:, :-1] - corner)^2 + (Z[:-1, 1:] - corner)^2))"""
    Z = random().normal(size=(n, n))
    peer = jitted(lambda Z: jnp.sqrt(1 + (Z[1:, :-1] - Z[:-1, :-1]) ** 2 + (Z[:-1, 1:] - Z[:-1, :-1]) ** 2).sum(), Z)
    return race(f"a stencil on {n:,} × {n:,}", None, ours(text, Z, params={"n": n}), {"JAX": peer}, one_pass=Z.copy)


def edges(nodes: int = 10**5, count: int = 10**6) -> Row:
    text = "param n = 3 data a, b, d var P[n, 2] minimize sumsq(sumsq(P[a] - P[b], axis=1) - d)"
    draw = random()
    P, (a, b), d = draw.normal(size=(nodes, 2)), draw.integers(nodes, size=(2, count)), draw.random(count)
    peer = jitted(lambda P, a, b, d: ((((P[a] - P[b]) ** 2).sum(1) - d) ** 2).sum(), P, a, b, d)
    run = ours(text, P, data={"a": a, "b": b, "d": d}, params={"n": nodes})
    return race(f"gathers over {count:,} edges of {nodes:,} nodes", None, run, {"JAX": peer})


def pairs(n: int = 2000) -> Row:
    text = "param n = 3 var P[n, 3] minimize sum(1/sqrt(1 + sumsq(P[i] - P[j])) for i in range(n) for j in range(i))"
    P = random().normal(size=(n, 3))
    peer = jitted(lambda P: jnp.tril(jax.lax.rsqrt(1 + ((P[:, None] - P) ** 2).sum(2)), -1).sum(), P)
    return race(f"all pairs of {n:,} points", None, ours(text, P, params={"n": n}), {"JAX": peer})


def multinomial(rows: int = 100_000, columns: int = 50, classes: int = 10) -> Row:
    text = """param k = 2 data A[m, n], y[m] var W[n, k] let S = A @ W
              minimize mean(logsumexp(S[i]) - S[i, y[i]] for i in range(m))"""
    draw = random()
    A, y, W = draw.normal(size=(rows, columns)), draw.integers(classes, size=rows), draw.normal(size=(columns, classes))
    peer = jitted(lambda W, A, y: -jnp.take_along_axis(jax.nn.log_softmax(A @ W), y[:, None], 1).mean(), W, A, y)
    run = ours(text, W, data={"A": A, "y": y}, params={"k": classes})
    work = f"multinomial loss, {rows:,} × {columns}, {classes} classes"
    return race(work, None, run, {"JAX": peer}, one_pass=lambda: A @ W[:, 0].copy())


def powers(points: int = 10**6) -> Row:
    (t, y), x = 0.1 + random().random((2, points)), np.array([1, 0.5, 1.7])
    peer = jitted(lambda x, t, y: ((x[0] * t ** x[2] / (x[1] ** x[2] + t ** x[2]) - y) ** 2).sum() / 2, x, t, y)
    run = ours("data t, y var a, c, h fit y ~ a*t^h/(c^h + t^h)", x, data={"t": t, "y": y})
    return race(f"a curve with powers, {points:,} points", None, run, {"JAX": peer})


def rows() -> Iterator[Row]:
    yield from rosenbrock()
    yield from logistic()
    yield from (measure() for measure in (stencil, edges, pairs, multinomial, powers))


if __name__ == "__main__":
    print_table(rows())
