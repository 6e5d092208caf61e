"""The sizes past which a model is refused, each far above real use."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

TEXT_SIZE = 10_000_000  # characters
NESTING = 200  # expressions inside one another
LITERAL_DIGITS = 1000
EXPANSION = 1_000_000  # expressions, once every `def` is written out
VARIABLES = 10**8
ARRAY_ELEMENTS = 10**9  # of any one array that fodsl has to store
DENSE_ELEMENTS = 2 * 10**8  # of a dense Hessian or Jacobian
SPARSE_ENTRIES = 5 * 10**7  # of a sparse one
FACTOR_ENTRIES = 10**8  # of a sparse Cholesky factor; past it, iterative methods take over
LOOP_STEPS = 10**11  # of one sum
CONSTANT_STEPS = 2 * 10**9  # of one sum without variables, or of one check of indices

_FRAMES = 50 * NESTING
_raising_limit = threading.RLock()


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Room on Python's stack to walk a syntax tree of the greatest depth allowed."""
    with _raising_limit:
        before = sys.getrecursionlimit()
        sys.setrecursionlimit(max(before, _FRAMES))
        try:
            yield
        finally:
            sys.setrecursionlimit(before)
