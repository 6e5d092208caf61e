"""Running a method to its end, and judging where it ended."""
