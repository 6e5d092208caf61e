"""One way to solve a model with its data, and to do so many times or in many places."""
