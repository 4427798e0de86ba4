"""Standard output and standard error, whatever the caller has done to them."""

from __future__ import annotations

import os
import sys
from contextlib import suppress


def secure() -> None:
    """Give the process three streams that write all that they are given, or fail."""
    for number in range(3):
        try:
            os.fstat(number)
        except OSError:
            # A file must not get a closed stream's number. Messages may vanish, but a result may not.
            os.set_inheritable(os.open(os.devnull, os.O_WRONLY if number == 2 else os.O_RDONLY), True)
    # Unbuffered, as under PYTHONUNBUFFERED, a write to a full disk is cut short without an error.
    sys.stdout = open(1, "w", encoding="utf-8", errors="backslashreplace", closefd=False)  # noqa: SIM115
    if sys.stderr is None:
        sys.stderr = open(2, "w", errors="backslashreplace", closefd=False)  # noqa: SIM115


def tell(message: str) -> None:
    """Write a line to standard error. If nobody listens there, the work goes on."""
    with suppress(OSError):
        print(message, file=sys.stderr, flush=True)


def release() -> None:
    """What is left in the buffer of a closed or full stream must not fail again as Python exits."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
