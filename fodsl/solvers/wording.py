"""Sentences about the objective, kept as data until it is known whether the user minimises or maximises."""

from collections.abc import Mapping
from dataclasses import dataclass

_OPPOSITES = {
    "minimum": "maximum",
    "positive": "negative",
    "convex": "concave",
    "convexity": "concavity",
    "rises": "falls",
    "below": "above",
    "lower": "higher",
    "subgradient": "supergradient",
}
_MAXIMIZING = _OPPOSITES | {second: first for first, second in _OPPOSITES.items()}
_MINIMIZING = {word: word for word in _MAXIMIZING}


@dataclass(frozen=True)
class Phrase:
    """A template for `str.format`. A field that has no value is a word for one who minimises, such as `{lower}`."""

    template: str
    values: Mapping[str, object]  # a user's text belongs here, where it stays as it is

    @staticmethod
    def of(template: str, **values: object) -> "Phrase":
        return Phrase(template, values)

    def words(self, maximizing: bool = False) -> str:
        values = {name: v.words(maximizing) if isinstance(v, Phrase) else v for name, v in self.values.items()}
        return self.template.format_map((_MAXIMIZING if maximizing else _MINIMIZING) | values)
