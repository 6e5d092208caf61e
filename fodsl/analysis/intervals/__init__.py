"""Encloses the formulas of a model."""
