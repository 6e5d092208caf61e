"""Picks a back end by name."""

from dataclasses import dataclass

from fodsl.base.errors import ModelError, suggest
from fodsl.compiler.backends.protocol import Backend
from fodsl.compiler.program.remembered import at_hand

BACKENDS = ("auto", "c", "numpy", "casadi")


@dataclass(frozen=True)
class Chosen:
    name: str
    compile: Backend
    note: str | None = None  # why it is not the usual one


def choose_backend(name: str = "auto") -> Chosen:
    if name not in BACKENDS:
        hint = suggest(str(name), BACKENDS) or f"choose from {', '.join(BACKENDS)}"
        raise ModelError(f"there is no back end called {name}", hint=hint)
    if name == "casadi":
        from fodsl.compiler.backends.casadi.code import CasadiCode

        return Chosen("casadi", lambda program, model: CasadiCode(at_hand(program), model))
    note = None
    if name in ("auto", "c"):
        from fodsl.base.toolchain import NoCompiler, find_toolchain

        try:
            toolchain = find_toolchain()
        except NoCompiler as why:
            if name == "c":
                hint = "install gcc, clang or fodsl[cc], set CC, or use --backend numpy"
                raise ModelError(str(why), hint=hint) from None
            note = f"{why}, so the slower NumPy back end is used"
        else:
            from fodsl.compiler.backends.c.library import CCode

            return Chosen("c", lambda program, model: CCode(program, model, toolchain))
    from fodsl.compiler.backends.numpy.code import NumpyCode

    return Chosen("numpy", lambda program, model: NumpyCode(at_hand(program), model), note)
