"""No sampled pair of points breaks anything that the analysis claims."""

from collections import Counter

import numpy as np

from tests.analysis.structure.models import compiled, random_model
from tests.reference.generator import generate


def pairs(f, random, count=40):
    width = f.upper - f.lower
    for k in range(count):
        x = random.normal(size=len(width)) * random.choice([0.3, 1, 5])
        x = np.where(np.isfinite(width), np.where(np.isfinite(width), f.lower, 0) + random.random(len(x)) * width, x)
        y = x + random.normal(size=len(x)) * [1e-3, 0.1, 3][k % 3]
        yield x, y


def claims_hold(problem, seed):
    """Checks the claims about the function to minimise, and names them."""
    f, random = problem._objective, np.random.default_rng(seed)
    smooth, free, facts = f.composite.smooth if f.composite else f, f.lower < f.upper, f.facts
    L, mu = facts.lipschitz, facts.strong_convexity
    mu_is_global = mu > 0 and f.structure.strong_convexity(1).is_global

    def inside(points, is_global):
        return [np.where(free & is_global, each, np.clip(each, f.lower, f.upper)) for each in points]

    for pair in pairs(f, random):
        x, y = inside(pair, facts.lipschitz_is_global)
        if L is not None:
            (fx, gx), (fy, gy) = smooth.value_and_gradient(x), smooth.value_and_gradient(y)
            allowed = L * np.linalg.norm(x - y) + 1e-12 * (1 + np.linalg.norm(gx[free]))
            assert np.linalg.norm((gx - gy)[free]) <= allowed or not np.isfinite([fx, fy]).all(), (x, y)
        x, y = inside(pair, mu_is_global)
        if (facts.convex or facts.concave) and np.isfinite(ends := [f.value(x), f.value(y)]).all():
            sag, rounding = np.mean(ends) - f.value((x + y) / 2), 1e-12 * (1 + np.abs(ends).sum())
            assert sag >= mu / 8 * (x - y) @ (x - y) - rounding or not facts.convex, (x, y)
            assert sag <= rounding or not facts.concave, (x, y)
    return ["L"] * (L is not None) + ["mu"] * (mu > 0) + ["convex"] * facts.convex


def test_claims_about_nearly_convex_models():
    claims = Counter()
    with np.errstate(all="ignore"):
        for seed in range(45):
            text, data = random_model(seed)
            print(text)
            claims.update(claims_hold(compiled(text, data), seed))
    assert min(claims[each] for each in ("L", "mu", "convex")) >= 8, claims


def test_claims_about_arbitrary_models():
    claims = Counter()
    with np.errstate(all="ignore"):
        for seed in range(20):
            model = generate(seed, depth=1 + seed % 2)
            print(model.text)
            claims.update(claims_hold(compiled(model.text, model.data), seed))
    assert min(claims["convex"], claims["L"]) >= 3, claims
