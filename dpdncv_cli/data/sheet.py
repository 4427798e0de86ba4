"""Result tables. They are plain columns, so that a command need not import pandas."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

Sheet = dict[str, Any]
"""Columns of one length by name, each an array or a list. NaN and None both mean no value."""


def free_name(name: str, taken: Iterable[str]) -> str:
    """`name`, with underscores added until it is not taken."""
    taken = set(taken)
    while name in taken:
        name += "_"
    return name


def row_sheet(rows: Any, id_name: str | None, ids: Sequence[str] | None, columns: Sheet) -> Sheet:
    """A table with one line per input row: its number, its label if it has one, then `columns`."""
    label = {} if id_name is None else {free_name(id_name, ["row", *columns]): ids}
    return {"row": rows, **label, **columns}


def from_records(records: Sequence[dict[str, Any]]) -> Sheet:
    return {name: [record[name] for record in records] for name in records[0]}


def stacked(sheets: Sequence[Sheet]) -> Sheet:
    """The rows of one table after another."""
    columns = {name: [sheet[name] for sheet in sheets] for name in sheets[0]}
    return {
        name: np.concatenate(parts) if isinstance(parts[0], np.ndarray) else [cell for part in parts for cell in part]
        for name, parts in columns.items()
    }
