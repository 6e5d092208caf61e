"""What can be proved or written from the formulas."""
