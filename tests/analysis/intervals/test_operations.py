from dataclasses import replace
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
import scipy.special

from fodsl.analysis.intervals.operations import ON_INTERVALS as F
from fodsl.language.functions.intervals.arithmetic import total
from fodsl.language.functions.intervals.interval import Interval, enclose
from fodsl.language.functions.record import standard
from fodsl.language.functions.registry import CONDITIONS, FUNCTIONS
from tests.language.functions.exact import meaning

EXACT = {
    **{"add": lambda a, b: a + b, "sub": lambda a, b: a - b, "neg": lambda a: -a, "div": lambda a, b: a / b},
    **{"mul": lambda a, b: a * b, "scale": lambda a, b: a * b, "pow": lambda a, b: a**b, "root": mp.sqrt},
    **{"mod": lambda a, b: a - b * mp.floor(a / b), "floordiv": lambda a, b: mp.floor(a / b)},
    **{"abs": abs, "min": min, "max": max, "log2": lambda u: mp.log(u, 2), "trigamma": lambda u: mp.psi(1, u)},
    **{"expm1": mp.expm1, "log1p": mp.log1p},
    "huber": lambda u, c: u * u / 2 if abs(u) <= c else c * (abs(u) - c / 2),
    "lgamma": lambda u: mp.log(abs(mp.gamma(u))),
    "softplus": lambda u: mp.log1p(mp.exp(u)),
    "logcosh": lambda u: mp.log1p(2 * mp.sinh(u / 2) ** 2),
    "logaddexp": lambda a, b: mp.log(mp.exp(a) + mp.exp(b)),
    "xlogx": lambda u: u * mp.log(u) if u else u,
    "soft_l1": lambda u: u * u / (1 + mp.sqrt(1 + u * u)),
    "cauchy": lambda u: mp.log1p(u * u) / 2,
}
NUMERIC = sorted(FUNCTIONS.keys() - CONDITIONS - {"where", "pi"})


def exact(name):
    return EXACT.get(name) or meaning(FUNCTIONS[name])


def random_intervals(random, count):
    ends = random.normal(size=(2, count)) * 10.0 ** random.choice([-200, -9, -1, 0, 0, 0, 1, 2.5], count)
    ends = np.where(random.random((2, count)) < 0.3, random.integers(-3, 4, (2, count)), ends)
    ends[1] = np.where(random.random(count) < 0.3, ends[0], ends[1])
    return np.sort(ends, axis=0)


@pytest.mark.parametrize("name", NUMERIC)
def test_encloses_the_exact_value_or_says_that_there_is_none(name):
    random, count = np.random.default_rng(0), 60 if "gamma" in name else 250
    boxes = [random_intervals(random, count) for _ in range(FUNCTIONS[name].arity)]
    opened = [np.where(random.random((2, count)) < 0.1, [[-np.inf], [np.inf]], box) for box in boxes]
    found = getattr(F, name)(*(Interval(*box) for box in opened))
    for k in range(count):
        own = found[k]
        for _ in range(4):
            point = [random.choice([*box[:, k], random.uniform(*box[:, k]), np.clip(0, *box[:, k])]) for box in boxes]
            try:
                with mp.workdps(300 if name == "mod" else 60):
                    value = exact(name)(*map(mp.mpf, point))
            except (ZeroDivisionError, ValueError):
                value = mp.nan
            if isinstance(value, mp.mpf) and mp.isfinite(value):
                assert float(own.lo) <= value <= float(own.hi), point
            else:
                assert own.undefined, point
                assert own.nonsmooth


@pytest.mark.parametrize("name", NUMERIC)
def test_a_point_gives_a_narrow_interval(name):
    found = getattr(F, name)(*[1.3 if name == "acosh" else 0.7, 0.4, 0.6][: FUNCTIONS[name].arity])
    assert 0 <= found.hi - found.lo < 1e-11
    assert not found.nonsmooth


def test_a_record_that_is_not_monotone_gets_a_form_from_its_ranges(monkeypatch):
    bessel = standard("j0", scipy.special.j0, value=(-0.403, 1), derivative_range=(-0.582, 0.582), absolute_error=1e-15)
    monkeypatch.setitem(FUNCTIONS, "j0", bessel)
    for lo, hi in random_intervals(np.random.default_rng(0), 100).T:
        found = F.j0(Interval(lo, hi))
        assert all(found.lo <= mp.j0(u) <= found.hi for u in np.linspace(lo, hi, 5))
        assert found.hi - found.lo <= min(1.403, 1.165 * (hi - lo) + 1e-13)
    monkeypatch.setitem(FUNCTIONS, "j0", replace(bessel, nonsmooth="kink"))
    with pytest.raises(TypeError, match="needs an interval form"):
        F.j0(1.0)


def test_plainly_exact_results_stay_exact():
    found = F.sqrt(F.sub(1, F.pow(Interval(-1.0, 1.0), 2)))
    assert (found.lo, found.undefined, found.nonsmooth) == (0, False, True)
    assert F.div(1, Interval(0.0, np.inf)).lo == 0
    assert F.mul(0, Interval(-np.inf, np.inf)).magnitude == 0


def test_kinks_and_conditions():
    across, positive = Interval(-1.0, 1.0), Interval(1.0, 2.0)
    for kinked in (F.abs, F.sign, lambda u: F.max(u, 0), lambda u: F.hypot(u, 0), lambda u: F.where(F.lt(u, 0), 1, u)):
        assert kinked(across).nonsmooth
        assert not kinked(positive).nonsmooth
    undecided = F.le(across, 0)
    assert (undecided.surely, undecided.possibly) == (False, True)
    assert getattr(F, "or")(undecided, F.lt(0, positive)).surely
    assert not F.where(F.lt(0, positive), 1, F.log(across)).undefined
    assert not F.scale(0, F.log(across)).undefined


def test_sums_and_fractions_are_enclosed():
    values = np.random.default_rng(0).normal(size=1000) * np.logspace(0, 16, 1000)
    found = total(enclose(values))
    assert Fraction(float(found.lo)) < sum(map(Fraction, values)) < Fraction(float(found.hi))
    tenth = enclose(Fraction(1, 10))
    assert Fraction(tenth.lo) < Fraction(1, 10) < Fraction(tenth.hi)
