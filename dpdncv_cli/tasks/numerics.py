"""The numerical settings that an analysis runs under."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from dpdncv_cli.core.arrays import solve_definite
from dpdncv_cli.data import check_memory

# Only passes over an X with at least this many cells gain more from BLAS threads than they cost.
THREADED_CELLS = 20_000_000
# Two buffers of 32 MiB, and a little to spare.
WORKSPACE_BYTES = 72 << 20


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def reserve_workspace() -> None:
    """Make NumPy's and SciPy's OpenBLAS take their buffers before a table fills the memory.

    Under `ulimit -v`, OpenBLAS retries a failed allocation for ever.
    """
    check_memory(WORKSPACE_BYTES, "the linear algebra library")
    with _controller().limit(limits=1, user_api="blas"):
        np.linalg.solve(np.eye(2), np.ones(2))
        solve_definite(np.eye(2), np.ones(2))


@contextmanager
def numerics(cells: int = 0) -> Iterator[None]:
    """One BLAS thread unless X is large, and no NumPy warnings.

    Outliers overflow and their weights underflow by design; results are checked for finiteness instead.
    """
    reserve_workspace()
    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))
        if cells < THREADED_CELLS:
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
