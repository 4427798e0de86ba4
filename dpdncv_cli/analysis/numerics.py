"""The numerical settings that an analysis runs under."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

# Only passes over an X with at least this many cells gain more from BLAS threads than they cost.
THREADED_CELLS = 20_000_000


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def numerics(cells: int = 0) -> Iterator[None]:
    """One BLAS thread unless X is large, and no NumPy warnings.

    Outliers overflow and their weights underflow by design; results are checked for finiteness instead.
    """
    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))
        if cells < THREADED_CELLS:
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
