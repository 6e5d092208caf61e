"""What a fit says beyond its values: errors, intervals and predictions."""
