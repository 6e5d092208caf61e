"""`fodsl solve --predict`."""

import os

from fodsl.base.documents import Document
from fodsl.base.errors import Error
from fodsl.report.fit import describe_prediction
from fodsl.run.fitting.prediction import Prediction, on_table
from fodsl.run.instance import Instance
from fodsl.run.pipeline import Solution


class Predicting:
    """Made before the solve, so that a fault in the table does not come to light only after a long run."""

    def __init__(self, instance: Instance, path: str) -> None:
        self._fits = instance.binding.model.fits
        if not self._fits:
            raise Error("--predict needs a fitted curve, but the model has no fit line")
        if (name := path.partition("=")[0]) != path and name.isidentifier() and not os.path.exists(path):
            hint = f"write a file with the heading {name} and a value on each line below it"
            raise Error("--predict takes a table, not values", hint=hint)
        self._rows, refusals = {}, []
        for line, fit in enumerate(self._fits):
            try:
                self._rows[line] = on_table(instance.binding, instance.parsed.requests, fit, path)
            except Error as refusal:
                refusals.append((fit, refusal))
        if not self._rows:
            raise refusals[0][1]
        self._skipped = [f"the fit on line {fit.span.line} has no prediction: {why.message}" for fit, why in refusals]
        self._found: dict[int, Prediction] = {}

    def run(self, solution: Solution) -> None:
        """Predicts, and adds to the result's warnings."""
        self._found = {line: solution.fitted().predict_at(rows) for line, rows in self._rows.items()}
        notes = self._skipped + [note for each in self._found.values() for note in each.warnings]
        solution.result.warnings.extend(dict.fromkeys(notes))

    def content(self) -> Document:
        every = [{"line": line} | each.to_dict() for line, each in self._found.items()]
        return {"prediction": every[0]} | ({"predictions": every} if len(self._fits) > 1 else {})

    def text(self) -> str:
        return "\n\n".join(describe_prediction(each, self._fits[line].span.text) for line, each in self._found.items())
