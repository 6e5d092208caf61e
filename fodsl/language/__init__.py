"""From a model's text and data to a checked graph of formulas."""
