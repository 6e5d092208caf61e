"""Models that stress what an export does beyond the back ends, each with synthetic data and params."""

import numpy as np
from scipy.sparse import csr_array

_SPARSE = csr_array(np.array([[1.0, 0, 2], [0, 0, 0], [0, 3, 4], [5, 0, 0]]))

AWKWARD = {
    "names": (
        """
        # */ /* ??/ and a backslash \\
        param lambda = 2, double = 3, double_ = 4, σ = 0.5, np = 2, self = 1, NAN = 3, 长 = 2, fo_solve = 1, __x = 1
        data model[task], y0[task], work
        var i = 1, out[np] = 2, t1, expf = 0.3, scale = 1, x = 2, M_PI = 1, known = 1, point = 0.5
        let fill = cos(expf)*scale + σ*长
        minimize (i - lambda)^2 + sumsq(out*fill - double*double_) + sum((t1*model - y0)^4) + sum(work)*x^2
            + self*NAN*M_PI^2 + fo_solve*__x*known^2 + exp(point)
        """,
        {"model": [1, 2, 3], "y0": [2, 1, 0], "work": [1, 2]},
        {"lambda": 0.7, "np": 3},
    ),
    "params": (
        """
        param n = 4, N = n*n, h = 1/n, c = [1, 2, 3], w[n] = 2, given[n] = 1, grid = linspace(0, 1, N), half = n // 2
        var x[N] = grid in [-1, 0.9], z[n], u[half], v[len(c)] = c
        subject to z >= 0.1, z[0] <= 3, u[i] <= -i for i in range(half)
        minimize h*sumsq(x - grid^2) + sum(w*given*(z - 1)^2) + sumsq(cumsum(u) - 1) + sumsq(v*c) + (prod(z) - 1)^2
        """,
        None,
        {"n": 5, "given": [1, 2, 3, 4, 5], "c": [2, 1]},
    ),
    "sums_by_index": (
        """
        data node[m]
        param n = 3
        let turned = 2 - node
        var x[m] = 1
        minimize sum(sum(x[k] for k in range(m) if node[k] == i)^4 for i in range(n))
            + sum(sum(x[k]^2 for k in range(m) if i + 1 == turned[k])^2 for i in range(n - 3))
            + sum(sum(x[k]^2 for k in range(m) if i - 1 == turned[k])^2 for i in range(n))
        """,
        {"node": [0, 2, 2, 7, -1, 0.5]},
        None,
    ),
    "sizes_from_data": (
        """
        data g[m], y[m]
        var mu[max(g) + 1] = mean(y), tail[len([v for v in y if v > 1])]
        fit y ~ mu[g] with sigma = 1 + y/mean(y), loss = huber(0.5)
        minimize sumsq(tail - [v for v in y if v > 1])
        """,
        {"g": [0, 2, 1, 2, 0], "y": [0.5, 2, 3, 1.5, 1]},
        None,
    ),
    "sparse": (
        """
        data A[m, n], b[m]
        var x[n] = 1
        minimize sumsq(A @ x - b) + sum(A[i, i]*x[i]^2 for i in range(n)) + (A[2] @ x - sum(A))^2
        """,
        {"A": _SPARSE, "b": [1, 2, 3, 4]},
        None,
    ),
    "empty_and_ragged": (
        """
        param n = 5
        var x[n] = 1
        let d = diff(x)
        maximize -sum(d[i - 1]*x[i] if i > 0 else 0 for i in range(n))
            - sum(x[i]*x[j] for i in range(n) for j in range(i))
            - logsumexp(x) - max(x) - sum(x[(i + 1) % n]^2 for i in range(0, n, 2)) - sumsq(d)
        """,
        None,
        {"n": 1},
    ),
}
