"""Where results and notes go."""

import json
import sys
from collections.abc import Iterable, Mapping

from fodsl.base.documents import document
from fodsl.base.errors import printable


def json_text(content: Mapping[str, object]) -> str:
    return json.dumps(content if "format" in content else document(content), allow_nan=False)


def print_json(content: Mapping[str, object]) -> None:
    print(json_text(content))


def print_notes(notes: Iterable[str], label: str = "note") -> None:
    for note in notes:
        print(f"{label}: {printable(note)}", file=sys.stderr)
