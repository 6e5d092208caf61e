"""The target `c`."""
