"""Binds a model as far as its inputs go: a derivative needs neither the data nor the sizes."""

from collections.abc import Mapping
from contextlib import suppress

from fodsl.base.errors import ModelError
from fodsl.language.data.load import Loaded
from fodsl.language.graph.evaluate import Evaluator, Unbound
from fodsl.language.model.binding import Binding, ParamValue
from fodsl.language.model.model import CheckedModel, Param, Requirement, Variant
from fodsl.language.model.parsed import ParsedModel


class _ParamsOnly(Binding):
    """It holds the params that have values, and checks the requirements that need no more."""

    def __init__(self, model: CheckedModel, params: Mapping[str, ParamValue]) -> None:
        self.model, self.params, self.data, self.symbolic = model, params, Loaded(), True
        self.constants = Evaluator(model.same)
        for step in model.steps:
            with suppress(Unbound):
                if isinstance(step, Param):
                    self._param(step)
                elif isinstance(step, Requirement):
                    self._requirement(step)


def bind_partly(parsed: ParsedModel, params: Mapping[str, object], data: Loaded | None) -> Binding:
    if data is not None:
        try:
            return parsed.bind(params, data, symbolic=True)
        except ModelError as error:
            if not isinstance(error.__context__, Unbound):
                raise
    return bind_params(parsed, params)[0]


def bind_params(
    parsed: ParsedModel, params: Mapping[str, object], sparse: frozenset[str] = frozenset()
) -> tuple[Binding, Variant]:
    """Binds no data. `sparse` names those that will be sparse."""
    return parsed.bind_by(_ParamsOnly, params, sparse)
