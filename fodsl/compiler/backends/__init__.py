"""Programs as running code."""
