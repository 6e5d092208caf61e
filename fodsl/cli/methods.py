"""`fodsl methods`."""

import textwrap
from typing import TYPE_CHECKING

import click

from fodsl.base.documents import Document
from fodsl.cli.output import print_json

if TYPE_CHECKING:
    from fodsl.solvers.methods.registry import Method

AUTO = "The default: chooses from the model's structure and size, says why, and changes method when one stalls."
NEEDS = {
    "squares": "a sum of squares or a fit",
    "quadratic": "a quadratic objective",
    "one_variable": "one variable",
    "finite_bounds": "finite bounds",
    "rows": "a sum over rows of data",
}
TAKES = {
    "bounds": "bounds",
    "prox": "prox terms",
    "sets": "simplices, balls and half-spaces",
    "kinks": "kinks",
    "constraints": "general constraints",
}


@click.command("methods")
@click.argument("name", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def command(name: str | None, as_json: bool) -> int:
    """List the methods, or describe one with its step rules and options.

    \b
    Example:
      fodsl methods nesterov
    """
    from fodsl.report.numbers import table
    from fodsl.solvers.methods.registry import all_methods, find_method
    from fodsl.solvers.methods.steps.rules import RULES

    auto = {"name": "auto", "summary": AUTO, "needs": [], "takes": [*TAKES.values()], "steps": [], "options": []}
    if name is None:
        entries = [auto, *map(_entry, all_methods())]
        report = table((str(each["name"]), textwrap.fill(str(each["summary"]), 86)) for each in entries)
        report += "\n\n" + textwrap.fill(f"Step rules (--step): {', '.join(RULES)}.", 100)
        report += "\n`fodsl methods NAME` gives what a method needs, its step rules and its options."
    else:
        entries = [auto if name == "auto" else _entry(find_method(name))]
        report = f"{name}: {entries[0]['summary']}\n\n{table(_details(entries[0]))}"
    if as_json:
        print_json({"methods": entries})
    else:
        print(report)
    return 0


def _entry(method: "Method") -> Document:
    return {
        "name": method.name,
        "summary": method.summary,
        "needs": [words for need, words in NEEDS.items() if need in method.needs],
        "takes": [words for feature, words in TAKES.items() if feature in method.takes],
        "steps": list(method.steps),
        "options": [
            {"name": each.name, "accepts": each.accepts, "default": each.default} for each in method.options.values()
        ],
    }


def _details(entry: Document) -> list[tuple[str, str]]:
    rows = [("needs", ", ".join(entry["needs"]))] if entry["needs"] else []
    rows.append(("takes", ", ".join(entry["takes"]) or "no bounds and no prox terms"))
    rows += [("--step", textwrap.fill(", ".join(entry["steps"]), 76))] if entry["steps"] else []
    for option in entry["options"]:
        default = "worked out from the model" if option["default"] is None else str(option["default"]).lower()
        rows.append((f"--option {option['name']}=", f"{option['accepts']}; by default {default}"))
    return rows
