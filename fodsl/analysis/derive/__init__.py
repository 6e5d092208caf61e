"""Derivatives as formulas to read: in the language, and in LaTeX."""
