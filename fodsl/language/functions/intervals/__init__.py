"""Interval arithmetic on NumPy arrays, rounded outward."""
