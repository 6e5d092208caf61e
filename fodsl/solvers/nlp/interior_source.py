"""Puts together the C text of the interior-point method from the files of codegen/c/interior."""

from fodsl.base.c_text import in_precision, without_unused
from fodsl.base.resources import resource

_SHARED = ("problem", "vectors")
_LINEAR_ALGEBRA = ("ordering", "ldl", "symbolic")
_METHOD = ("state", "model", "kkt", "filter", "restoration", "start", "face", "balance", "verdict", "solve")


def interior_source(real: str = "double") -> str:
    """Defines `fo_nlp_setup` and `fo_nlp_solve`, which nlp.c, state.c and solve.c describe."""
    return without_unused(whole_source(real), keep=("fo_nlp_setup", "fo_nlp_solve"))


def whole_source(real: str = "double") -> str:
    """The same with the functions that nothing calls, which take long to find."""
    paths = [("solvers", name) for name in _SHARED] + [
        ("interior", name) for name in ("nlp", *_LINEAR_ALGEBRA, *_METHOD)
    ]
    text = "\n".join(resource("codegen", "c", folder, f"{name}.c").read_text() for folder, name in paths)
    return in_precision(text, real)
