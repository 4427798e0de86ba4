"""Standard output and standard error, whatever the caller has done to them."""

from __future__ import annotations

import errno
import io
import os
import stat
import sys
from contextlib import suppress
from typing import Any


class _WindowsOutput(io.FileIO):
    """Windows calls a write to a closed pipe an invalid argument."""

    def write(self, content: Any) -> int:
        try:
            return super().write(content)
        except OSError as error:
            if error.errno == errno.EINVAL:
                raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from None
            raise


def secure() -> None:
    """Give the process three streams that write all that they are given, or fail."""
    for number in range(3):
        try:
            os.fstat(number)
        except OSError:
            # A file must not get a closed stream's number. Messages may vanish, but a result may not.
            os.set_inheritable(os.open(os.devnull, os.O_WRONLY if number == 2 else os.O_RDONLY), True)
    # Unbuffered, as under PYTHONUNBUFFERED, a write to a full disk is cut short without an error.
    if sys.platform == "win32" and not os.isatty(1):
        buffer = io.BufferedWriter(_WindowsOutput(1, "wb", closefd=False))
    else:
        buffer = open(1, "wb", closefd=False)  # noqa: SIM115
    sys.stdout = io.TextIOWrapper(buffer, "utf-8", "backslashreplace", newline="\n", line_buffering=os.isatty(1))
    if sys.stderr is None:
        sys.stderr = open(2, "w", errors="backslashreplace", closefd=False)  # noqa: SIM115


def redirected_to() -> os.stat_result | None:
    """The file that standard output goes to, if it is no pipe or terminal."""
    with suppress(OSError):
        if stat.S_ISREG((status := os.fstat(sys.stdout.fileno())).st_mode):
            return status
    return None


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
