"""The factor of a 95% interval. SciPy has it too, but takes longer to import than a small fit takes to run."""

import math

NORMAL_95 = 1.959963984540054
EXPANSION_FROM = 300  # degrees of freedom from which the expansion is right to 12 digits


def student_95(dof: int) -> float:
    """The t for which P(|T| ≤ t) = 0.95 under Student's distribution."""
    t = _expansion(dof)
    if dof >= EXPANSION_FROM:
        return t
    peak = math.exp(math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2)) / math.sqrt(dof * math.pi)
    for _ in range(8):  # Newton's method
        t += (0.95 - _within(t, dof)) / (2 * peak * (1 + t * t / dof) ** (-(dof + 1) / 2))
    return t


def _expansion(dof: int) -> float:
    """Fisher's series in 1/dof."""
    z = NORMAL_95
    terms = (
        z,
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return sum(term / dof**power for power, term in enumerate(terms))


def _within(t: float, dof: int) -> float:
    """P(|T| ≤ t), which is a finite sum for whole degrees of freedom."""
    angle = math.atan(t / math.sqrt(dof))
    cosine, odd = math.cos(angle), dof % 2
    term, total = cosine**odd, 0.0
    for k in range(odd + 2, dof + 1, 2):
        total += term
        term *= cosine**2 * (k - 1) / k
    return (angle + math.sin(angle) * total) * 2 / math.pi if odd else math.sin(angle) * total
