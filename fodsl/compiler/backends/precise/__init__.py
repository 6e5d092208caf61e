"""Runs programs in decimal arithmetic of many digits, for the points that doubles can't judge."""
