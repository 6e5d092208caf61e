"""Large structured problems, beside the tool of each field."""
