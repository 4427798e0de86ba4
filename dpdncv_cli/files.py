"""Writing files so that a failure leaves the old ones whole."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Self

from dpdncv_cli.errors import DpdncvError, InputError

FilePath = str | os.PathLike[str]
OWN_FILES = Path("/proc/self/fd")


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


class _Draft:
    """A file on its way to `target`. Where the system allows it has no name, so not even a kill leaves it behind."""

    def __init__(self, target: Path) -> None:
        self.target, self.path = target, target.with_name(f".dpdncv-{secrets.token_hex(6)}.tmp")
        old = target.stat() if target.exists() else None
        mode = 0o666 if old is None else old.st_mode & 0o600
        self.named = not (hasattr(os, "O_TMPFILE") and OWN_FILES.is_dir())
        try:
            self.number = -1 if self.named else os.open(target.parent, os.O_TMPFILE | os.O_WRONLY, mode)
        except OSError:
            self.named = True
        if self.named:
            self.number = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        if old is not None:
            with suppress(OSError):
                os.fchown(self.number, -1, old.st_gid)
            with suppress(OSError):  # what the old file's group might do, no other group may
                os.fchmod(self.number, old.st_mode & (0o777 if os.fstat(self.number).st_gid == old.st_gid else 0o707))

    def give_name(self) -> None:
        if not self.named:
            # Naming the folder makes Python follow the link to the open file.
            folder = os.open(OWN_FILES, os.O_RDONLY)
            try:
                os.link(str(self.number), self.path, src_dir_fd=folder, follow_symlinks=True)
            finally:
                os.close(folder)

    def discard(self) -> None:
        os.close(self.number)
        with suppress(OSError):
            self.path.unlink()


class Staging:
    """Files that are written beside their targets, and take their places together if all goes well."""

    def __init__(self) -> None:
        self._drafts: list[_Draft] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self.finish(commit=failure is None)

    @property
    def pending(self) -> bool:
        return bool(self._drafts)

    def finish(self, commit: bool) -> None:
        drafts, self._drafts = self._drafts, []
        try:
            if commit:
                for draft in drafts:
                    with _writing(draft.target):
                        draft.give_name()
                for draft in drafts:
                    with _writing(draft.target):
                        draft.path.replace(draft.target)
        finally:
            for draft in drafts:
                draft.discard()

    @contextmanager
    def open(self, path: FilePath) -> Iterator[IO[bytes]]:
        with _writing(path):
            if Path(path).exists() and not Path(path).is_file():  # a pipe or a device cannot be replaced
                with Path(path).open("wb") as stream:
                    yield stream
                return
            self._drafts.append(draft := _Draft(Path(os.path.realpath(path))))
            with os.fdopen(draft.number, "wb", closefd=False) as stream:
                yield stream
            os.fsync(draft.number)


@contextmanager
def _writing(path: FilePath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DpdncvError(f"Cannot write {os.fspath(path)!r}: {error.strerror or error}.") from error


def write_atomically(path: FilePath, content: bytes) -> None:
    with Staging() as staging, staging.open(path) as stream:
        stream.write(content)
