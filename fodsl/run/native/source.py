"""Puts together the C text of a solver from the files of codegen/c/solvers."""

import re
from collections.abc import Collection, Iterable

from fodsl.base.c_text import in_precision, without_unused
from fodsl.base.resources import resource

METHOD_FILES = {
    "lm": ("no_prox", "matrices", "rows", "linear_model", "lm"),
    "lbfgs": ("no_prox", "matrices", "slopes", "wolfe", "lbfgs"),
    "nesterov": ("prox", "matrices", "slopes", "nesterov"),
    "fista": ("prox", "matrices", "slopes", "nesterov"),
}
_CHECK = ("check", "convex", "verdict", "settling")
SOLVERS = tuple(METHOD_FILES)
_HOSTED_FILES = METHOD_FILES | {"trust-region": ("no_prox", "matrices", "slopes", "trust_region")}

# Lines between `#if FO_HAS_SETS` and `#endif` are left out unless that part is asked for, and so are its files.
_PART_FILES = {"cauchy": (), "errors": ("errors",), "sets": ("sets", "tilt")}
_OPTIONAL = re.compile(r"^#if FO_HAS_(\w+)\n(.*?)^#endif\n", re.S | re.M)
_MACRO = re.compile(r"^#define (FO_\w+)(\(n\))? (.*?)(?: +/\*.*)?$", re.M)


def solver_source(method: str, real: str = "double", parts: Collection[str] = ("cauchy",)) -> str:
    """Defines `fo_solve`, which problem.c and solve.c describe."""
    files = ["problem", "vectors", *METHOD_FILES[method], *_CHECK, "solve"]
    files += [name for part in sorted(parts) for name in _PART_FILES[part]]
    return without_unused(
        _assemble(method, files, real, parts), keep=("fo_solve", "fo_standard_errors", "fo_arrange_sets")
    )


def work_expression(method: str, n: str) -> str:
    """The numbers of work memory that `fo_solve` needs, as a constant expression in n."""
    macros = {name: body for name, _, body in _MACRO.findall(solver_source(method))}
    text, changes = "FO_SOLVE_WORK(n)", 1
    while changes:
        text, changes = re.subn(r"(FO_\w+)(\(n\))?", lambda found: macros[found[1]], text)
    return text.replace("(n)", f"({n})")


def host_source(method: str, host: str) -> str:
    """A library through which this process runs the method. `host` names one of the files host_*.c."""
    before, after = ((), ()) if host == "first_order" else (["spectrum"], [*_CHECK, "host_check"])
    files = ["host_lanes", "problem", "vectors", "host", *before, *_HOSTED_FILES[method], *after, f"host_{host}"]
    return _assemble(method, files, "double", ["cauchy"])


def _assemble(method: str, names: Iterable[str], real: str, parts: Collection[str]) -> str:
    """The method is a stepper (`fo_start` and `fo_step`) among these files."""
    text = "\n".join(resource("codegen", "c", "solvers", f"{name}.c").read_text() for name in names)
    text = _OPTIONAL.sub(lambda found: found[2] if found[1].lower() in parts else "", text)
    return in_precision(text.replace("FO_USES_MU", str(int(method == "nesterov"))), real)
