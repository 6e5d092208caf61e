"""Linear, quadratic and second-order cone programmes: Clarabel's run, and the polish of its point."""
