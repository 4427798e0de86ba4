"""Take the lines that repeat the header out of a text table."""

from __future__ import annotations

import codecs

from dpdncv_cli.data.cells import is_word
from dpdncv_cli.data.read.stacked import repeats_header
from dpdncv_cli.data.read.text.dialect import Dialect, split_lines

KEY_NAMES = 3  # a line is compared only if it has the longest names, which is quick to find out
COMPARED_NAMES = 100  # are searched for those


def without_headers(block: bytes, dialect: Dialect, label: str) -> tuple[bytes, int]:
    """The block without the header's repeats, and their number. Titles and units go too, where they repeat with it."""
    names = dialect.names or []
    words = [name for name in names[:COMPARED_NAMES] if is_word(name) and not {'"', "\n"} & set(name)]
    # Names that are all numbers could be a row as well, but for the way that the line is written.
    keys = [key.encode() for key in sorted(words, key=len, reverse=True)[:KEY_NAMES] or dialect.head[-1:]]
    if len(names) < 2 or not all(key in block for key in keys) or not (words or len(names) > KEY_NAMES):
        return block, 0
    repeats, end = set(), 0
    while (found := block.find(keys[0], end)) >= 0:
        end = block.index(b"\n", found) + 1
        line = block[block.rfind(b"\n", 0, found) + 1 : end - 1]
        if line not in repeats and all(key in line for key in keys):
            records = split_lines([line.removeprefix(codecs.BOM_UTF8).decode().removeprefix("# ")], dialect.sep)
            if records and repeats_header(records[0].cells, names, label):
                repeats.add(line)
    if not repeats:
        return block, 0
    lines, head = block.split(b"\n")[:-1], {line.encode() for line in dialect.head if line.strip()}
    kept = (line + b"\n" for line in lines if line not in repeats and line.removeprefix(codecs.BOM_UTF8) not in head)
    return b"".join(kept), sum(line in repeats for line in lines)
