"""Proofs by interval arithmetic: of one stationary point, and of all those in a box."""
