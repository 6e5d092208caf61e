"""Step rules: how far to go along a direction."""
