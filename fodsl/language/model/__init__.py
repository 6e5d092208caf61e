"""Syntax tree to checked model, and its binding to params and data."""
