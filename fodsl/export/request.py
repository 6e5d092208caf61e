"""What a target is asked to export."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fodsl.language.model.parsed import ParsedModel


@dataclass(frozen=True)
class ExportRequest:
    parsed: ParsedModel
    name: str  # an identifier
    solver: str | None = None
    real: str = "double"
    params: Mapping[str, Any] = field(default_factory=dict)  # they replace the model's defaults
    data: Any = None
    drop_missing: bool = False
    sparse: frozenset[str] = frozenset()  # matrices to take in compressed rows, whatever their files hold
    notes: list[str] = field(default_factory=list)  # what the user should know of the export
