"""Models as lists of stages, and their derivatives."""
