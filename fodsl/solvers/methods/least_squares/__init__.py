"""Methods for sums of squares, and the linear algebra that they share with the statistics of a fit."""

from fodsl.solvers.methods.least_squares import gauss_newton, lm

__all__ = ["gauss_newton", "lm"]
