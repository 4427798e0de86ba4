"""What the formats of workbooks have in common."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from dpdncv_cli.data.limits import check_memory
from dpdncv_cli.errors import InputError

# What a cell costs on its way to the table. The libraries fill the rectangle around a sheet's cells.
CELL_BYTES = 100
TEXT_COPIES = 3  # of a string for each cell that shows it, however rarely the file holds it

Place = tuple[int, int]
"""A row and a column, from 0."""


class Percentage(float):
    """The number in a cell that shows it as a percentage: 0.52 for 52%."""


@dataclass
class SheetCells:
    """A sheet from A1 on."""

    grid: (
        np.ndarray
    )  # of objects: numbers, strings, booleans, dates and durations. "" is empty, and an error is its text
    merged: list[tuple[Place, Place]] = field(default_factory=list)  # the first and the last cell of each
    uncalculated: list[Place] = field(default_factory=list)  # formulas with no saved result
    zeros: list[Place] = field(default_factory=list)  # the other formulas, if all of them have the result 0
    hidden_rows: list[range] = field(default_factory=list)  # also by a filter, or in a group that is folded
    hidden_columns: list[range] = field(default_factory=list)


class Book(Protocol):
    """An open workbook."""

    sheets: dict[str, bool]  # whether each worksheet is visible, in their order

    def has_cells(self, sheet: str) -> bool:
        """Whether any cell is filled."""

    def cells(self, sheet: str) -> SheetCells:
        """All of a sheet."""


def make_grid(rows: list[list[Any]], more: Mapping[Place, Any]) -> np.ndarray:
    """`rows` as an array, with the cells of `more` entered."""
    height = max([len(rows), *(row + 1 for row, _ in more)])
    width = max([0, *map(len, rows[:1]), *(column + 1 for _, column in more)])
    grid = np.full((height, width), "", dtype=object)
    if rows:
        grid[: len(rows), : len(rows[0])] = rows
    for place, cell in more.items():
        grid[place] = cell
    return grid


def address(place: Place) -> str:
    """A cell's name, such as B7."""
    letters, column = "", place[1] + 1
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{place[0] + 1}"


class Extent:
    """Follows what a sheet will take, to refuse it first: a compiled library aborts if the memory runs out."""

    def __init__(self, where: str) -> None:
        self._where, self._corner, self._text_bytes, self._checked = where, (-1, -1), 0, 0

    def add(self, last: Place, text_bytes: int) -> None:
        """Count a row, by its last filled cell."""
        self._corner = (max(self._corner[0], last[0]), max(self._corner[1], last[1]))
        self._text_bytes += text_bytes
        n_cells = (self._corner[0] + 1) * (self._corner[1] + 1)
        if (needed := CELL_BYTES * n_cells + TEXT_COPIES * self._text_bytes) <= 1.1 * self._checked:
            return
        try:
            check_memory(needed, f"a sheet of {n_cells:,} cells" if 2 * CELL_BYTES * n_cells > needed else "its text")
        except InputError as error:
            cause = str(error).partition(". ")[0]
            raise InputError(
                f"{cause}. That is {self._where}, as far as {address(last)}. Delete any stray cells far from the "
                "table and any long text that repeats, or allow more memory."
            ) from None
        self._checked = needed
