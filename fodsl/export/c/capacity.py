"""The work memory that the interior-point method needs at a model's own sizes.

That depends on the fill of its factor. So the export is compiled, and its own setup is asked.
"""

import ctypes

from fodsl.base import cache
from fodsl.base.errors import Error
from fodsl.base.toolchain import NoCompiler, find_toolchain

MOST_PROBED = 10**6  # numbers of data that are compiled in


def default_work(name: str, header: str, source: str, probe: str) -> int | str:
    """`probe` defines `size_t fo_probe(void)`. If there is no answer, this gives the reason."""
    without_solve = source[: source.rindex(f"{name}_status {name}_solve(")]  # most of the rest is then not compiled
    text = without_solve.replace(f'#include "{name}.h"', header, 1) + probe
    try:
        toolchain = find_toolchain()
        library = ctypes.CDLL(str(cache.file("probe", [toolchain.identity, text], lambda: toolchain.build(text))))
    except (NoCompiler, Error, OSError) as fault:
        return f"it is found by running the export, and {getattr(fault, 'message', fault)}"
    library.fo_probe.restype = ctypes.c_size_t
    return int(library.fo_probe()) or "the setup fails on the model's own inputs"
