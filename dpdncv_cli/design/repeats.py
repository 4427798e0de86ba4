"""Rows that are not independent: those that --replicates names, and those that the data gives away."""

from __future__ import annotations

import math
import re
import shlex

import numpy as np

from dpdncv_cli.data.cells import MISSING
from dpdncv_cli.data.table import Table
from dpdncv_cli.data.text import Text
from dpdncv_cli.design.screening import strips
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import count, quote

# A first look at this many columns clears most tables, and the chance of a copy is judged from as many.
PROBED_COLUMNS = 32
# Rows are copies if this share of those that repeat another's terms also repeat its response,
SAME_RESPONSE = 0.9
# and if they are this many times as common as rows that match in only half of the columns. Where ties
# come by nature, the halves tie far more often than the whole.
OVER_HALF_MATCHES = 2
# A single repeat among coarse values may be chance, so the columns must take this many values together.
FEWEST_PATTERNS = 1e6
SAMPLE_NAME = re.compile(r"(?i:(.*[ _.-])?(id|sample|subject|patient|specimen|animal|donor))|.*[a-z](ID|Id)")
# A column with fewer values than this is more likely a factor than the samples' id.
FEWEST_SAMPLES = 10
BLANK_SHARE = 0.1  # fewer blank ids are more likely lost than left out for tidiness
NAMED_COLUMNS = 50  # ids stand among the first columns


def sample_codes(table: Table, column: int, rows: np.ndarray) -> np.ndarray:
    """A code for each row's sample. A row with no label is a sample of its own."""
    text = table.text(column).take(rows)
    labels = [level.strip() for level in text.levels]
    first = {label: code for code, label in reversed(list(enumerate(labels)))}
    codes = np.array([-1 if label in MISSING else first[label] for label in labels] + [-1])[text.codes]
    return np.where(codes < 0, len(labels) + np.arange(len(rows)), codes)


def blank_ids(table: Table, column: int, rows: np.ndarray, option: str) -> list[str]:
    """A warning about the rows with no id; an error if ids look to be written on a sample's first row alone."""
    text = table.text(column)
    if not len(blank := rows[_is_blank(text)[rows]] + 1):
        return []
    where = f"{quote(table.names[column])} is blank in {count(len(blank), 'row')}, first in row {blank[0]}"
    if heads_blocks(text, rows):
        raise InputError(
            f"{option}: {where}, as if each id were written on its first row alone. Give every row its id: "
            "fill the ids down, or give the rows that stand alone ids of their own."
        )
    return [f"{where}; each such row counts as a sample of its own."]


def heads_blocks(text: Text, rows: np.ndarray) -> bool:
    """Whether a column looks as a report prints it, with each value once and blanks below."""
    is_blank = _is_blank(text)[rows]
    if is_blank[0] or is_blank.mean() < BLANK_SHARE:
        return False
    counts = np.bincount(text.codes[rows[~is_blank]])
    return bool(np.count_nonzero(counts) > 1 and (counts.max() == 1 or (is_blank[1:] | is_blank[:-1]).all()))


def _is_blank(text: Text) -> np.ndarray:
    if MISSING.isdisjoint(text.levels):
        return text.codes < 0
    return np.array([level in MISSING for level in text.levels] + [True])[text.codes]


def repeated_ids(table: Table, label: int | None, candidates: np.ndarray, rows: np.ndarray) -> list[str]:
    """A warning if the rows' labels repeat, or one of the `candidates` that is named like an id does."""
    early = {*range(min(NAMED_COLUMNS, len(table.names))), *table.texts}
    named = [
        j for j in sorted(early) if candidates[j] and SAMPLE_NAME.fullmatch(table.names[j]) and j not in table.unusable
    ]
    for j in named if label is None else [label, *named]:
        if heads_blocks(table.text(j), rows):
            return [
                f"{quote(table.names[j])} is blank below each id. If those rows measure the sample above them, fill "
                f"the ids down and add --replicates {shlex.quote(table.names[j])}: without it, noise looks significant."
            ]
        samples = len(np.unique(sample_codes(table, j, rows)))
        if samples < len(rows) and (j == label or samples >= FEWEST_SAMPLES):
            return [
                f"{quote(table.names[j])} has {samples:,} ids for {len(rows):,} rows. If rows with one id measure one "
                f"sample, add --replicates {shlex.quote(table.names[j])}: without it, noise looks significant."
            ]
    return []


def copied_rows(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray | None, list[str]]:
    """Codes under which copies are one sample, and a warning; but none for the repeats that few values give."""
    n, p = X.shape
    probed = np.unique(np.linspace(0, p - 1, PROBED_COLUMNS).astype(np.intp))
    if _distinct(y) == n or _distinct(_hashes(X, probed) + _bits(y)) == n:
        return None, []
    terms = _hashes(X, np.arange(p))
    _, firsts, codes = np.unique(terms + _bits(y), return_index=True, return_inverse=True)
    if not (copies := n - len(firsts)) or copies < SAME_RESPONSE * (n - _distinct(terms)):
        return None, []
    columns = np.column_stack([y, X[:, probed]])[firsts] if p <= PROBED_COLUMNS else X[firsts]
    halves = np.array_split(np.arange(columns.shape[1]), 2)
    if copies < OVER_HALF_MATCHES * min(len(firsts) - _distinct(_hashes(columns, half)) for half in halves):
        return None, []
    spread = np.unique(np.linspace(0, columns.shape[1] - 1, PROBED_COLUMNS).astype(np.intp))
    coarse = math.prod(map(_chance_of_a_tie, columns[:, spread].T)) * FEWEST_PATTERNS > copies / n
    if coarse and p < max(len(firsts), PROBED_COLUMNS):
        return None, []
    return codes, [
        f"{count(copies, 'row')} of {n:,} {'copies another' if copies == 1 else 'are copies of others'}, so each set "
        "of copies counts as one sample. If they are separate samples, name their ids with --replicates."
    ]


def _distinct(values: np.ndarray) -> int:
    return len(np.unique(values))


def _chance_of_a_tie(values: np.ndarray) -> float:
    return float(((np.unique(values, return_counts=True)[1] / len(values)) ** 2).sum())


def _bits(values: np.ndarray) -> np.ndarray:
    """Round numbers differ only in their high bits, which a product would lose."""
    bits = (values + 0.0).view(np.uint64)
    return bits ^ (bits >> np.uint64(32))


def _hashes(X: np.ndarray, columns: np.ndarray) -> np.ndarray:
    keys = np.random.default_rng(0).integers(2**63, size=len(columns), dtype=np.uint64) * np.uint64(2) + np.uint64(1)
    hashes = np.zeros(len(X), dtype=np.uint64)
    for place, strip in strips(X, np.arange(len(X)), columns):
        hashes += _bits(strip) @ keys[place]
    return hashes
