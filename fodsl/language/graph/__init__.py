"""The graph of indexed formulas that models and programs are made of."""
