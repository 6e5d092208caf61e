"""Sparse Jacobians of programs: a pattern that is found once for a binding, and a program that fills it."""
