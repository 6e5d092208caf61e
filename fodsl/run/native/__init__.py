"""The solvers that are written in C: their source, and running them in this process."""
