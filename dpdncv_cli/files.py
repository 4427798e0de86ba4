"""Writing files so that a failure leaves the old ones whole."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Self

from dpdncv_cli.errors import DpdncvError, InputError

FilePath = str | os.PathLike[str]


def check_outputs(outputs: Iterable[FilePath], inputs: Iterable[FilePath] = ()) -> None:
    """Refuse, before any work, an output that cannot be written, is named twice, or is an input."""
    sources = [Path("/dev/stdin" if source == "-" else source) for source in inputs]
    seen: set[Path] = set()
    for output in outputs:
        try:
            problem = _problem_with(target := Path(os.path.realpath(output)), sources)
        except OSError as error:
            problem = error.strerror
        if problem is None and target in seen:
            problem = "two outputs have that name"
        if problem is not None:
            raise InputError(f"Cannot write {os.fspath(output)!r}: {problem}. Choose another path.")
        seen.add(target)


def _problem_with(target: Path, sources: list[Path]) -> str | None:
    if target.is_dir():
        return "it is a folder"
    if not target.parent.is_dir():
        return "its folder does not exist"
    for source in filter(os.path.exists, sources):
        if target.exists() and target.samefile(source):
            return "it is an input"
        if target.suffix == ".parquet" and source.is_dir() and target.is_relative_to(source.resolve()):
            return "it would become a part of the input"
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        return "permission denied"
    return None


class Staging:
    """Files that are written beside their targets, and take their places together if all goes well."""

    def __init__(self) -> None:
        self._moves: list[tuple[Path, Path]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self.finish(commit=failure is None)

    @property
    def pending(self) -> bool:
        return bool(self._moves)

    def finish(self, commit: bool) -> None:
        try:
            if commit:
                for draft, target in self._moves:
                    draft.replace(target)
        finally:
            for draft, _target in self._moves:
                with suppress(OSError):
                    draft.unlink()

    @contextmanager
    def open(self, path: FilePath) -> Iterator[IO[bytes]]:
        target = Path(os.path.realpath(path))
        try:
            if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
                with target.open("wb") as stream:
                    yield stream
                return
            draft = target.with_name(f".dpdncv-{secrets.token_hex(6)}.tmp")
            self._moves.append((draft, target))
            with draft.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise DpdncvError(f"Cannot write {os.fspath(path)!r}: {error.strerror or error}.") from error


def write_atomically(path: FilePath, content: bytes) -> None:
    with Staging() as staging, staging.open(path) as stream:
        stream.write(content)
