"""The life of a local worker. Nothing heavy is imported here, so that workers can start before the command has."""

from __future__ import annotations

import gc
import importlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache

# How often a worker looks whether the command is still there.
WATCH_SECONDS = 0.5
# At most this many start early, since there may prove to be few tasks.
EARLY_WORKERS = 4
_early: list[Iterator[None]] = []


@contextmanager
def started_early(jobs: int, module: str) -> Iterator[None]:
    """Have workers import `module` while the command reads its input. joblib then reuses them."""
    if (jobs > 1 or jobs == -1) and threading.current_thread() is threading.main_thread():
        import joblib

        count = min(joblib.effective_n_jobs(jobs), EARLY_WORKERS)
        parallel = joblib.Parallel(count, return_as="generator", batch_size=1)
        # Workers inherit this, and so leave Ctrl-C to the command, which stops them without their tracebacks.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            _early.append(parallel(joblib.delayed(_get_ready)(module, os.getpid()) for _ in range(count)))
        finally:
            signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        wait_for_early()


def wait_for_early() -> None:
    while _early:
        with suppress(Exception):  # the tasks meet the same fault, and report it
            list(_early.pop())


def _get_ready(module: str, owner: int) -> None:
    end_with(owner)
    gc.set_threshold(200_000)  # imports make many objects and no garbage
    importlib.import_module(module)
    gc.freeze()  # or the command would wait for a collection of them all when the worker ends


@lru_cache
def end_with(owner: int) -> None:
    """A worker whose command was killed would otherwise wait for tasks, with the table in its memory."""

    def watch() -> None:
        while os.getppid() == owner:
            time.sleep(WATCH_SECONDS)
        os._exit(1)

    if os.getppid() == owner:
        threading.Thread(target=watch, daemon=True).start()
    elif os.name == "posix":
        try:
            os.kill(owner, 0)
        except OSError:  # the command was killed while this worker started
            os._exit(1)
