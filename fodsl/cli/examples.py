"""`fodsl examples`."""

import re
from pathlib import Path

import click

from fodsl.base.errors import Error, suggest
from fodsl.base.files import replacing
from fodsl.base.resources import resource
from fodsl.cli.output import print_json


@click.command("examples")
@click.argument("name", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def command(name: str | None, as_json: bool) -> int:
    """List the example models, or copy one and its data here.

    \b
    Example:
      fodsl examples decay
    """
    models = {path.stem: path for path in sorted(resource("models").glob("*.fo"))}
    if name is None:
        summaries = {each: path.read_text("utf-8").partition("\n")[0].lstrip("# ") for each, path in models.items()}
        content: dict[str, object] = {"examples": [{"name": each, "summary": text} for each, text in summaries.items()]}
        report = "\n".join(f"{each:{max(map(len, models))}}  {text}" for each, text in summaries.items())
    else:
        name = name.removesuffix(".fo")
        if name not in models:
            raise Error(f"there is no example called {name}", hint=suggest(name, models) or "fodsl examples lists them")
        content = {"files": (copied := _copy_here(models[name]))}
        report = f"copied {', '.join(copied)}; now run: fodsl solve {copied[0]}"
    if as_json:
        print_json(content)
    else:
        print(report)
    return 0


def _copy_here(model: Path) -> list[str]:
    names = list(dict.fromkeys([model.name, *re.findall(r'from "([^"]+)"', model.read_text("utf-8"))]))
    contents = {name: model.with_name(name).read_bytes() for name in names}
    for name, content in contents.items():
        if Path(name).exists() and Path(name).read_bytes() != content:
            raise Error(f"{name} is here already, with other content", hint="move it, or run this in another folder")
    for name, content in contents.items():
        with replacing(name) as draft:
            draft.write_bytes(content)
    return names
