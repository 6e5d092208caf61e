"""Synthetic tables, written as shards and as groups."""

import numpy as np

DECAY = """
data t, y from "{}"
var a = max(y), k = 1/mean(t) in [0, inf], c
let half = log(2)/k
fit y ~ a*exp(-k*t) + c
"""
LOGISTIC = """
data y, * as A[m, n] from "{}"
var w[n], b
minimize mean(softplus(-y*(A @ w + b))) + 0.05*sumsq(w)
"""
HIMMELBLAU = "var x in [-5, 5], y in [-5, 5]\nminimize (x^2 + y - 11)^2 + (x + y^2 - 7)^2"


def write_table(path, **columns):
    rows = [",".join(map(str, row)) for row in zip(*columns.values())]
    path.write_text("\n".join([",".join(columns), *rows]) + "\n")


def decay_shards(folder, lengths=(30, 1, 12, 45)):
    """Each covers its own times, so no shard's mean or maximum is that of all."""
    random = np.random.default_rng(0)
    for k, length in enumerate(lengths):
        t = random.uniform(2 * k, 2 * k + 2, length)
        y = 3 * np.exp(-0.4 * t) + 0.5 + 0.02 * random.standard_t(3, length)
        write_table(folder / f"decay{k}.csv", t=t, y=y)
    return str(folder / "decay*.csv")


def logistic_shards(folder, lengths=(40, 25, 60)):
    random = np.random.default_rng(1)
    for k, length in enumerate(lengths):
        A = random.normal(size=(length, 3))
        y = np.sign(A @ [1, -2, 0.5] + random.normal(size=length))
        columns = {"y": y, "p": A[:, 0], "q": A[:, 1], "r": A[:, 2]}
        write_table(folder / f"part{k}.csv", **dict(sorted(columns.items(), reverse=bool(k % 2))))
    return str(folder / "part*.csv")


def decay_groups(path, names, rows=9):
    """The rows of the groups are mixed. Gives each group's columns."""
    random, groups = np.random.default_rng(2), {}
    for name in names:
        t = np.linspace(0, 8, rows)
        y = random.uniform(1, 3) * np.exp(-random.uniform(0.3, 0.8) * t) + 0.01 * random.normal(size=rows)
        groups[name] = {"t": t, "y": y}
    t, y = (np.transpose([own[column] for own in groups.values()]).ravel() for column in "ty")
    write_table(path, sample=list(names) * rows, t=t, y=y)
    return groups
