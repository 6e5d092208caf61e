"""Solving under general constraints: scaling, runs of a method, polishing, and further tries."""
