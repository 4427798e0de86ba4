"""What local workers share: one file, which each of them maps once."""

from __future__ import annotations

import mmap
import os
import pickle
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from dpdncv_cli.tasks.work import Work, run_task
from dpdncv_cli.tasks.workers import end_with

ALIGNMENT = 64
# glibc keeps freed blocks for reuse only up to the size of the largest so far (mallopt(3)). A worker has read no
# table, so it frees a block of this size, or else it would map every task's arrays anew.
KEPT_BYTES = 30 << 20


@dataclass(frozen=True)
class Store:
    path: str
    spans: tuple[int, int]
    """Where the pickle stands, which holds the places of its arrays."""
    owner: int
    token: str
    """Tells this store from an earlier one at the same path."""


@contextmanager
def stored(shared: Any) -> Iterator[Store]:
    """On Linux the file has no name, so that not even a kill leaves the user's data behind."""
    unnamed = Path(f"/proc/{os.getpid()}/fd").is_dir()
    with (tempfile.TemporaryFile if unnamed else tempfile.NamedTemporaryFile)(prefix="dpdncv-") as file:
        places = []

        def write(buffer: pickle.PickleBuffer) -> None:
            file.write(bytes(-file.tell() % ALIGNMENT))
            places.append((file.tell(), file.tell() + file.write(buffer.raw())))

        content = pickle.dumps(shared, protocol=5, buffer_callback=write)
        spans = file.tell(), file.tell() + file.write(pickle.dumps((content, places)))
        file.flush()
        yield Store(
            f"/proc/{os.getpid()}/fd/{file.fileno()}" if unnamed else file.name, spans, os.getpid(), uuid.uuid4().hex
        )


def run_stored(work: Work, store: Store, position: int, task: Any) -> tuple[int, Any]:
    return position, run_task(work, _opened(store), task)


@lru_cache(maxsize=1)
def _opened(store: Store) -> Any:
    end_with(store.owner)
    bytes(KEPT_BYTES)
    with Path(store.path).open("rb") as file:
        whole = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    content, places = pickle.loads(whole[slice(*store.spans)])
    return pickle.loads(content, buffers=[whole[first:last] for first, last in places])
