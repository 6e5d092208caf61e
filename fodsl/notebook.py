"""The `%%fodsl` cell of IPython and Jupyter."""

import sys
from typing import Any

from fodsl.api.model import Model, parse
from fodsl.base.errors import Error


def register(shell: Any) -> None:
    def fodsl(line: str, cell: str) -> Model | None:
        """Reads the cell as a model. `%%fodsl name` keeps it under that name; the default is `model`."""
        name = line.strip() or "model"
        try:
            if not name.isidentifier():
                raise Error(f"{name} can't be the name of a model", hint="write %%fodsl, or %%fodsl name")
            shell.user_ns[name] = parse(cell)
        except Error as error:
            print(f"error: {error}", file=sys.stderr)
            if isinstance(shell.user_ns.get(name), Model):  # later cells must not solve the old one unawares
                del shell.user_ns[name]
            return None
        return shell.user_ns[name]

    shell.register_magic_function(fodsl, "cell")
