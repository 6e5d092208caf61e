"""The classes that Python programs use."""
