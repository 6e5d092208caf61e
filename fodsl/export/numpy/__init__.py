"""The target `numpy`."""
