"""The life of a local worker. Nothing heavy is imported here, so that workers can start before the command has."""

from __future__ import annotations

import gc
import importlib
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

# How often a worker looks whether the command is still there.
WATCH_SECONDS = 0.5
# At most this many start early, since there may prove to be few tasks.
EARLY_WORKERS = 4
_early: list[Iterator[None]] = []


def processes(jobs: int, most: int) -> Any:
    """A `joblib.Parallel` of local processes, whatever backend the caller has set for work of their own.

    They start with one BLAS thread, since Apple's Accelerate cannot be limited later.
    """
    import joblib

    with joblib.parallel_config("loky", inner_max_num_threads=1, prefer=None, require=None, verbose=0):
        count = min(joblib.effective_n_jobs(jobs), most)
        return joblib.Parallel(count, return_as="generator_unordered", batch_size=1)


@contextmanager
def started_early(jobs: int, module: str) -> Iterator[None]:
    """Have workers import `module` while the command reads its input. joblib then reuses them."""
    if (jobs > 1 or jobs == -1) and threading.current_thread() is threading.main_thread():
        import joblib

        parallel = processes(jobs, EARLY_WORKERS)
        # Workers inherit this, and so leave Ctrl-C to the command, which stops them without their tracebacks.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            _early.append(parallel(joblib.delayed(_get_ready)(module, os.getpid()) for _ in range(parallel.n_jobs)))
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
    if os.getpid() == owner:  # joblib had one core, and ran the task itself
        return
    if sys.platform == "win32":
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # which a process does not inherit there
    if sys.platform == "win32" or os.getppid() == owner:
        threading.Thread(target=_watch, args=[owner], daemon=True).start()
    else:
        try:
            os.kill(owner, 0)
        except OSError:  # the command was killed while this worker started
            os._exit(1)


def _watch(owner: int) -> None:
    if sys.platform == "win32":  # where an orphan keeps the id of its parent
        import _winapi

        with suppress(OSError):  # it is gone already
            _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, owner), _winapi.INFINITE)
    else:
        while os.getppid() == owner:
            time.sleep(WATCH_SECONDS)
    os._exit(1)
