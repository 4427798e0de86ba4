"""Progress on standard error: a passing line on a terminal, or a log under --verbose."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dpdncv_cli.cli.streams import tell
from dpdncv_cli.errors import printable

# Work that ends sooner than this shows no progress, and does not pay for importing the display.
DELAY_SECONDS = 0.5


class Log(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.began = time.perf_counter()

    def emit(self, record: logging.LogRecord) -> None:
        done = f" {record.done}/{record.total}" if hasattr(record, "total") else ""  # type: ignore[attr-defined]
        tell(f"{time.perf_counter() - self.began:7.2f}s {printable(record.getMessage())}{done}")


class Spinner(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.state: tuple[str, int, int | None] = ("Working", 0, None)
        self.display: Any = None
        self.timer = threading.Timer(DELAY_SECONDS, self._show)
        self.timer.daemon = True

    def emit(self, record: logging.LogRecord) -> None:
        if self.timer.ident is None:
            self.timer.start()
        self.state = (record.getMessage(), getattr(record, "done", 0), getattr(record, "total", None))
        if self.display is not None:
            self._update()

    def _update(self) -> None:
        doing, done, total = self.state
        for task in self.display.tasks:
            if (task.description, task.total) == (doing, total):
                self.display.update(task.id, completed=done)
                return
            self.display.remove_task(task.id)
        self.display.add_task(doing, completed=done, total=total)

    def _show(self) -> None:
        from rich.console import Console
        from rich.progress import Progress

        display = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
        self.acquire()
        try:
            self.display = display
            self._update()
            display.start()
        finally:
            self.release()

    def close(self) -> None:
        self.timer.cancel()
        if self.timer.is_alive():
            self.timer.join()
        if self.display is not None:
            with suppress(OSError):  # the terminal may have hung up
                self.display.stop()
        super().close()


@contextmanager
def showing_progress(verbose: bool, quiet: bool) -> Iterator[None]:
    handler = Log() if verbose else Spinner() if sys.stderr.isatty() and not quiet else logging.NullHandler()
    logger = logging.getLogger("dpdncv_cli")
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        handler.close()
