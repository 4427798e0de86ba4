"""Add the columns of a second table, matched by sample id."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from dpdncv_cli.data.cells import is_number
from dpdncv_cli.data.header import Header, fold
from dpdncv_cli.data.read.loading import load
from dpdncv_cli.data.read.reader import Reader, Request, TableReader, everything, lay_out
from dpdncv_cli.data.table import Table, as_run
from dpdncv_cli.data.text import Text
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import ReadOptions
from dpdncv_cli.phrases import count, examples, quote

ID_LIKE = re.compile(r"(?i:(^|[ _.-])id$|sample|subject|patient|barcode|accession)|(ID|Id)$")
MOST_KEYS = 30  # the columns of each kind that are tried as ids
NAMED_IDS = 10  # in a warning
COPIED_COLUMNS = 512  # at a time, so that no temporary is the size of the table

Pair = tuple[int, int]
"""A column of the data, and one of the second table."""


def joined(main: Reader, second: Reader, label: str, read: ReadOptions, id: str | None) -> Table:
    """Every row of the data, in its order. Where the second table has no row for it, those columns are missing."""
    on = None if read.on is None else second.header.resolve(read.on, "--on")
    left = _Side(main, None if id is None else main.header.find(id, "--id"), second.header, read)
    right = _Side(second, on, main.header, read)
    j, k = _best_pair(left, right, label, read)
    ids, others = left.ids[j], right.ids[k]
    for side, column, name in ((left, j, "the data"), (right, k, label)):
        if repeated := [key for key, times in Counter(side.ids[column]).items() if key and times > 1]:
            raise InputError(
                f"--join: ids repeat in {quote(side.table.names[column])} of {name}: {examples(repeated)}. "
                "Give each sample one row."
            )
    rows, loose = _match(ids, others)
    table = _side_by_side(left, right, (j, k), rows, read)
    matched = f"{np.count_nonzero(rows >= 0):,} of {count(len(ids), 'sample')} matched"
    table.notes = [matched, *main.notes]
    table.warnings = main.warnings + second.warnings + second.header.warnings
    if loose:
        table.warnings.append(
            f"Matched {count(len(loose), 'id')} to {label} that differ in letter case or punctuation, "
            f"such as {' and '.join(map(quote, loose[0]))}."
        )
    used = set(rows.tolist())
    lost = {
        "the data": [key or "(no id)" for key, row in zip(ids, rows, strict=True) if row < 0],
        label: [key for row, key in enumerate(others) if row not in used and key],
    }
    if parts := [f"{len(keys):,} only in {name} ({examples(keys, NAMED_IDS)})" for name, keys in lost.items() if keys]:
        table.warnings.append(f"{matched} by id. Unmatched: {'; '.join(parts)}.")
    return table


class _Side:
    """One of the two tables, and the columns that may hold its ids."""

    def __init__(self, reader: Reader, given: int | None, other: Header, read: ReadOptions) -> None:
        header = reader.header
        named = [j for j, name in enumerate(header.names[:MOST_KEYS]) if ID_LIKE.search(name) or name in other.position]
        keys = [given] if given is not None else list(dict.fromkeys([*header.indexes, 0, *named]))
        if given is None and isinstance(reader, TableReader) and header.indexes:
            keys = header.indexes
        # Ids are compared as they are written, so that 007 is not 7.
        request = everything(header, keys, read.na)
        self.table = table = load(reader, request)
        self.guessed = set(keys) - set(header.indexes) - table.declared
        keys += [j for j in sorted(table.texts)[:MOST_KEYS] if j not in keys and given is None]
        self.ids = {j: [key.strip() for key in table.text(j).strings()] for j in keys if j not in table.unusable}


def _loosely(key: str) -> str:
    """An id as R's make.names leaves it, in lower case."""
    return re.sub(r"^x(?=\d)", "", re.sub(r"[\W_]", ".", fold(key)))


def _best_pair(left: _Side, right: _Side, label: str, read: ReadOptions) -> Pair:
    """The two columns that share the most ids. An index that only counts the rows would match by position."""
    ours, theirs = (
        {j: set(map(_loosely, keys)) - {""} for j, keys in side.ids.items() if not _counts(side, j)}
        for side in (left, right)
    )
    shared = {(j, k): len(ours[j] & theirs[k]) for j in ours for k in theirs}
    most, names = max(shared.values(), default=0), set(map(_loosely, left.table.names))
    if not read.transpose and any(len(ids & names) > max(len(ids) / 2, most) for ids in theirs.values()):
        raise InputError(
            f"--join: the ids in {label} name the data's columns. For samples in columns, add --transpose."
        )
    # A column such as the site is shared too, but has far fewer values than the ids do.
    if most and not all(_repeats(left.ids[j]) and _repeats(right.ids[k]) for (j, k), n in shared.items() if n == most):
        best = [pair for pair, n in shared.items() if n == most]
        best = [(j, k) for j, k in best if fold(left.table.names[j]) == fold(right.table.names[k])] or best
        if len({_match(left.ids[j], right.ids[k])[0].tobytes() for j, k in best}) > 1:
            pairs = [f"{left.table.names[j]} = {right.table.names[k]}" for j, k in best]
            raise InputError(f"--join: the ids could be in several columns ({examples(pairs)}). Use --on and --id.")
        return best[0]
    seen = [examples(next((side.ids[j] for j in keys), [])) or "none" for side, keys in ((left, ours), (right, theirs))]
    raise InputError(
        f"--join: no id of the data ({seen[0]}) matches one in {label} ({seen[1]}). Rows are never matched by "
        "position: name the id columns with --id and --on, and spell the ids alike."
    )


def _counts(side: _Side, j: int) -> bool:
    ids = side.ids[j]
    return side.table.header.is_unnamed(j) and ids in ([str(first + i) for i in range(len(ids))] for first in (0, 1))


def _repeats(ids: list[str]) -> bool:
    return 2 * len(set(ids)) <= len(ids)


def _match(ids: list[str], others: list[str]) -> tuple[np.ndarray, list[tuple[str, str]]]:
    """Each id's row among `others` or -1, and the pairs that match only loosely. Those must be unambiguous."""
    exact = {key: row for row, key in enumerate(others) if key}
    rows = np.array([exact.get(key, -1) for key in ids], dtype=np.intp)
    ours, theirs = Counter(map(_loosely, ids)), Counter(map(_loosely, others))
    near = {_loosely(key): row for row, key in enumerate(others) if key}
    loose = []
    for i in np.flatnonzero(rows < 0).tolist():
        if (key := _loosely(ids[i])) in near and ours[key] == theirs[key] == 1:
            rows[i] = near[key]
            loose.append((ids[i], others[rows[i]]))
    return rows, loose


def _side_by_side(left: _Side, right: _Side, key: Pair, rows: np.ndarray, read: ReadOptions) -> Table:
    ours, theirs = left.table, right.table
    added = [k for k in range(len(theirs.names)) if k != key[1] and k not in theirs.header.indexes]
    place = {k: j for j, k in enumerate(added, len(ours.names))}
    names = [*ours.names, *(theirs.names[k] for k in added)]
    if read.transpose and theirs.names[key[1]] not in names and key[1] not in theirs.header.indexes:
        names[key[0]] = theirs.names[key[1]]
    header = Header.of(names)
    header.duplicates |= ours.header.duplicates
    header.indexes = list(dict.fromkeys([key[0], *ours.header.indexes]))

    def matched(text: Text) -> Text:
        decimal = ours.numerals.decimal  # the numbers among its cells are read again, with the data's mark
        swap = str.maketrans(".,", ",.") if theirs.numerals.decimal != decimal else {}
        levels = [level.translate(swap) if is_number(level) else level for level in text.levels]
        return Text.of(np.where(rows < 0, -1, text.codes[rows]), levels)

    texts = (
        ours.texts
        | {key[0]: ours.text(key[0])}
        | {place[k]: matched(theirs.texts[k]) for k in added if k in theirs.texts}
    )
    words = {j for j in ours.texts if j not in left.guessed} | {key[0]}
    words |= {place[k] for k in added if k in theirs.texts and k not in right.guessed}
    request = Request(np.arange(len(names)), frozenset(words), frozenset(header.indexes), read.na)
    unusable = frozenset(ours.unusable) | {place[k] for k in theirs.unusable if k in place}
    declared = ours.declared | {place[k] for k in theirs.declared if k in place}
    table, numeric = lay_out(header, ours.n_rows, request, texts, ours.numerals, unusable, declared)
    own = numeric[numeric < len(ours.names)]
    for block in np.array_split(own, len(own) // COPIED_COLUMNS + 1):
        table.values[:, as_run(table.slots[block])] = ours.values[:, as_run(ours.slots[block])]
    for j in numeric[len(own) :].tolist():
        table.values[:, table.slots[j]] = np.where(
            rows < 0, np.nan, theirs.numbers(added[j - len(ours.names)])[0][rows]
        )
    table.faults |= ours.faults | {place[k]: matched(theirs.faults[k]) for k in added if k in theirs.faults}
    return table
