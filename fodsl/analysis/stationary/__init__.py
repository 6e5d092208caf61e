"""Small models as exact formulas, and their stationary points."""
