"""Pictures of runs and fits. matplotlib is imported only when one is drawn."""
