"""What the readers of all formats share: the request that they get, and how they lay out a table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dpdncv_cli.data.cells import Numerals
from dpdncv_cli.data.header import Header
from dpdncv_cli.data.limits import check_memory
from dpdncv_cli.data.table import Table
from dpdncv_cli.data.text import Text


@dataclass(frozen=True)
class Request:
    """The columns to read, by position."""

    wanted: np.ndarray  # in the order to store them, which puts the predictors side by side
    as_text: frozenset[int] = frozenset()  # to be kept as written, even if they are numbers


class Reader(Protocol):
    """An open input whose header is known."""

    header: Header
    notes: list[str]
    warnings: list[str]

    def load(self, request: Request) -> Table:
        """All the rows."""

    def chunks(self, request: Request) -> Iterator[Table]:
        """The rows in one or more tables of bounded size."""


def lay_out(
    header: Header,
    n_rows: int,
    request: Request,
    texts: dict[int, Text],
    numerals: Numerals,
    unusable: frozenset[int] = frozenset(),
) -> tuple[Table, np.ndarray]:
    """A table of `texts`, and the other wanted columns, whose numbers the caller has yet to fill in.

    Texts that are meant as numbers become numbers. The array is in column order, so that a run of
    columns can serve as the design matrix without a copy.
    """
    words = {j: text for j, text in texts.items() if j in request.as_text or not text.is_numeric()}
    numeric = request.wanted[~np.isin(request.wanted, [*words, *unusable])]
    check_memory(8 * n_rows * len(numeric), f"a table of {n_rows:,} rows and {len(numeric):,} columns")
    slots = np.full(len(header.names), -1)
    slots[numeric] = np.arange(len(numeric))
    values = np.empty((n_rows, len(numeric)), order="F")
    table = Table(header, values, slots, words, unusable=set(unusable), numerals=numerals)
    for j in texts.keys() - words.keys():
        values[:, slots[j]], faults = texts[j].as_numbers(numerals)
        if faults is not None:
            table.faults[j] = faults
    return table, numeric[~np.isin(numeric, list(texts))]
