"""A modelling language for optimisation."""

from fodsl.errors import DataError, Error, ModelError

__version__ = "0.1.0"
__all__ = ["DataError", "Error", "ModelError"]
