"""The flags that every command on a model takes, and what they build."""

import functools
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from fodsl.base.errors import Error

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from fodsl.language.model.binding import Binding
    from fodsl.language.model.parsed import ParsedModel
    from fodsl.run.instance import ProblemSpec

Command = Callable[..., int]


@dataclass(frozen=True)
class Inputs:
    path: str
    settings: Sequence[str]
    files: Sequence[str]
    backend: str
    drop_missing: bool
    as_json: bool

    def model(self) -> "ParsedModel":
        from fodsl.run.instance import read_model

        parsed = read_model(self.path)
        parsed.check_early()
        return parsed

    def params(self) -> "dict[str, ArrayLike]":
        from fodsl.language.model.assignments import evaluate_assignments

        return evaluate_assignments(self.settings, "--set")

    def data(self) -> str | dict[str, str] | None:
        named: dict[str, str] = {}
        for text in self.files:
            name, equals, path = text.partition("=")
            if not equals or not name.isidentifier() or os.path.exists(text):
                if len(self.files) > 1:
                    raise Error("with several --data, each must say what it replaces", hint="write --data NAME=FILE")
                return text
            if named.setdefault(name, path) != path:
                raise Error(f"--data gives {name} twice")
        return named or None

    def spec(self) -> "ProblemSpec":
        from fodsl.run.instance import ProblemSpec

        return ProblemSpec(self.model(), self.data(), self.params(), self.backend, self.drop_missing)


def takes_model(command: Command) -> Command:
    """Gives a command its model and the common flags, as a first argument of type Inputs."""

    @click.argument("path", metavar="MODEL", type=click.Path(readable=False))
    @click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help="Override params: n=50,c=[1,2].")
    @click.option(
        "--data",
        "files",
        multiple=True,
        metavar="[NAME=]FILE",
        type=click.Path(readable=False),
        help="Replace a data file.",
    )
    @click.option("--drop-missing", is_flag=True, help="Leave out table rows with an empty cell that is used.")
    @click.option("--backend", default="auto", metavar="NAME", help="auto, c, numpy or casadi.")
    @click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
    @functools.wraps(command)
    def wrapper(**flags: Any) -> int:
        return command(Inputs(**{name: flags.pop(name) for name in Inputs.__dataclass_fields__}), **flags)

    return wrapper


certify_option = click.option("--certify", is_flag=True, help="Prove that exactly one such point lies close by.")


def point_option(flag: str, purpose: str) -> Callable[[Command], Command]:
    return click.option(flag, multiple=True, metavar="POINT", help=f"{purpose}: x=1,y=[2,3], or a result file.")


def read_point(binding: "Binding", texts: Sequence[str], flag: str) -> "dict[str, ArrayLike] | None":
    """Values that are written out override those of a file."""
    from pathlib import Path

    from fodsl.language.model.assignments import evaluate_assignments
    from fodsl.run.points import read_result

    files = [text for text in texts if "=" not in text or os.path.isfile(text)]
    for text in files:
        if re.fullmatch(r"[-+.,/()\[\]\d\s]+", text) and not os.path.exists(text):
            named = ",".join(f"{name}=..." for name in list(binding.slots)[:4])
            raise Error(f"{flag} needs a name for each value", hint=f"write {flag} {named}")
    values = {name: value for file in files for name, value in read_result(Path(file)).items()}
    return values | evaluate_assignments([text for text in texts if text not in files], flag, binding) or None


def read_fixed(binding: "Binding", texts: Sequence[str]) -> "dict[str, ArrayLike | None]":
    from fodsl.language.model.assignments import evaluate_assignments

    return evaluate_assignments(texts, "--fix", binding, bare=True)
