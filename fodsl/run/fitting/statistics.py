"""The statistics of a fit, by the names of its variables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fodsl.base.arrays import Matrix, Vector
from fodsl.language.model.binding import Binding
from fodsl.run.fitting.uncertainty import Uncertainty


class Derived(dict[str, float | None]):
    """The value of a scalar `let` and its standard error, as keys and as attributes."""

    @property
    def value(self) -> float | None:
        return self["value"]

    @property
    def stderr(self) -> float | None:
        return self["stderr"]


@dataclass(frozen=True)
class FitStatistics:
    """What does not exist is None, or NaN inside an array. The matrices are over the flat vector of variables."""

    rss: float
    dof: int
    reduced_chi2: float | None
    aic: float | None
    bic: float | None
    stderr: dict[str, Any]
    interval95: dict[str, Any]  # the last axis holds the lower and the upper end
    covariance: Matrix | None
    correlation: Matrix | None
    undetermined: list[str]
    derived: dict[str, Derived]
    fixed: list[str]
    residual_count: int
    error_kind: Literal["scaled", "absolute", "sandwich"]


def summarise(
    found: Uncertainty, binding: Binding, x: Vector, derived: Mapping[str, tuple[float, float]]
) -> FitStatistics:
    correlation = found.correlation()
    covariance = None if correlation is None else correlation * np.outer(found.stderr, found.stderr)
    if covariance is not None:  # an exact fit has no correlations, but its covariance is 0
        covariance[np.outer(found.stderr == 0, found.stderr == 0)] = 0.0
    # −2 log likelihood, less a constant. Unless sigma is absolute, the scale of the noise is fitted too.
    deviance = found.rss if found.absolute_sigma else found.count * np.log(found.rss / max(found.count, 1))
    low, high = (binding.unpack(x + sign * found.factor_95 * found.stderr) for sign in (-1, 1))
    return FitStatistics(
        rss=found.rss,
        dof=found.dof,
        reduced_chi2=_known(found.rss / found.dof) if found.dof else None,
        aic=_known(deviance + 2 * found.rank),
        bic=_known(deviance + math.log(max(found.count, 1)) * found.rank),
        stderr={name: _known(error) for name, error in binding.unpack(found.stderr).items()},
        interval95={name: _interval(low[name], high[name]) for name in low},
        covariance=covariance,
        correlation=correlation,
        undetermined=binding.element_names(np.flatnonzero(found.undetermined).tolist()),
        derived={name: Derived(value=_known(value), stderr=_known(error)) for name, (value, error) in derived.items()},
        fixed=binding.element_names(np.flatnonzero(found.fixed).tolist()),
        residual_count=found.count,
        error_kind="sandwich" if found.robust else "absolute" if found.absolute_sigma else "scaled",
    )


def _known(value: Any) -> Any:
    return value if np.ndim(value) else float(value) if math.isfinite(value) else None


def _interval(low: Any, high: Any) -> Any:
    return np.stack([low, high], axis=-1) if np.ndim(low) else [low, high] if math.isfinite(high - low) else None
