"""Code to embed: files that evaluate and solve a model without fodsl."""
