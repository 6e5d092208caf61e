"""What follows from a model's formulas and data: structure, convexity and the constants L and μ."""
