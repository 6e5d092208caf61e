"""From formulas to programs, their derivatives, and code that runs."""
