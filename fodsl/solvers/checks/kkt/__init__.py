"""The check of a point at which general constraints are active."""
