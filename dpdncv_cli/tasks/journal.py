"""The folder of a batch: safe file names, and the record of finished tasks that lets it resume."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from dpdncv_cli.errors import InputError
from dpdncv_cli.files import FilePath, write_atomically

SUMMARY, COEFFICIENTS, JOURNAL = "summary.csv", "coefficients.csv", ".finished"
LONGEST_STEM = 80
# Names that Windows keeps for devices, whatever their extension.
RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def digest(content: bytes | str) -> str:
    return hashlib.sha256(
        content.encode(errors="backslashreplace") if isinstance(content, str) else content
    ).hexdigest()


def file_names(tasks: Sequence[tuple[str, str | None]]) -> list[str]:
    """`response.json` or `response--group.json` where that is safe and unique, else a slug and a hash."""
    stems = [response if group is None else f"{response}--{group}" for response, group in tasks]
    uses = Counter(stem.casefold() for stem in stems)
    names = []
    for task, stem in zip(tasks, stems, strict=True):
        slug = re.sub(r"[^A-Za-z0-9_.-]+", "_", stem).strip("._-")[:LONGEST_STEM]
        if RESERVED.fullmatch(slug):
            slug = f"_{slug}"
        plain = slug and slug == stem and uses[stem.casefold()] == 1
        # No plain name has a "+", so the two kinds cannot meet.
        names.append(f"{slug}.json" if plain else f"{slug or 'model'}+{digest(repr(task))[:12]}.json")
    return names


class BatchFolder:
    """A task is finished if the journal has its key together with the hash of its file as it is now."""

    def __init__(self, folder: FilePath) -> None:
        self.path = Path(folder)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            journal = self.path / JOURNAL
            lines = journal.read_text(errors="replace").splitlines() if journal.exists() else []
        except OSError as error:
            raise InputError(f"Cannot use {str(folder)!r} as --out-dir: {error.strerror}.") from None
        self._entries = {tuple(line.split()) for line in lines}
        self._hashes = {entry[-1] for entry in self._entries if entry}

    def _content(self, name: str) -> bytes | None:
        file = self.path / name
        return file.read_bytes() if file.is_file() else None

    def finished(self, key: str, name: str) -> bytes | None:
        content = self._content(name)
        return content if content is not None and (key, digest(content)) in self._entries else None

    def store(self, key: str, name: str, content: bytes) -> None:
        # The entry comes first, and counts only once the file matches it. It begins on a new line in
        # case the last one was cut short.
        with (self.path / JOURNAL).open("a") as journal:
            journal.write(f"\n{key} {digest(content)}")
        write_atomically(self.path / name, content)

    def discard_stale(self, name: str) -> None:
        """Remove a model that an earlier batch wrote for a task that now fails."""
        content = self._content(name)
        if content is not None and digest(content) in self._hashes:
            (self.path / name).unlink()
