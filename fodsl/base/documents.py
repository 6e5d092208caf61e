"""Results as strict JSON."""

import math
from collections.abc import Mapping
from typing import Any

FORMAT = 1
Document = dict[str, Any]  # JSON, as `json.loads` gives it


def document(content: Mapping[str, object]) -> Document:
    return {"format": FORMAT, **plain(content)}


def plain(value: Any) -> Any:
    """Lists for arrays, and None for numbers that are not finite."""
    if hasattr(value, "tolist"):
        import numpy as np

        return value.tolist() if value.dtype.kind != "f" or np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
