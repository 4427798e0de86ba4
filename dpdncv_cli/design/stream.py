"""Read new data for a fitted model a chunk at a time: find the model's columns in it, and yield them as its terms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dpdncv_cli.core.cells.model import Cells
from dpdncv_cli.data.column_formats import DAYS, ColumnFormat, TableFormat
from dpdncv_cli.data.dates import POSIX_YEARS
from dpdncv_cli.data.feature import Feature
from dpdncv_cli.data.header import Header, NoSuchColumn
from dpdncv_cli.data.read.formats import open_reader
from dpdncv_cli.data.read.loading import describe_non_data_rows, load_chunks
from dpdncv_cli.data.read.reader import Expected, Request
from dpdncv_cli.data.read.written_numbers import read_limits
from dpdncv_cli.data.table import Table
from dpdncv_cli.design.cell_repair import CellRepairer
from dpdncv_cli.design.chunk_encoding import ChunkEncoder
from dpdncv_cli.design.conform import FormatConverter
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import ReadOptions
from dpdncv_cli.phrases import EXAMPLES, count, examples, quote


@dataclass(eq=False)
class Chunk:
    """Some n consecutive rows of new data, as the terms of a model."""

    X: np.ndarray
    """(n, features). NaN where a number is missing and the model has no fill for it."""
    y: np.ndarray | None
    """(n,): the response, if the input has it. NaN where it is missing."""
    row_numbers: np.ndarray
    """(n,): each row's number in the input, from 1."""
    id_name: str | None
    """The name of the column that labels the rows, if there is one."""
    ids: list[str] | None
    """Each row's cell in that column."""
    extras: np.ndarray
    """(n, extras): like `X`, for the optional terms. A column that the input lacks is all NaN."""
    level_codes: dict[str, np.ndarray]
    """For each categorical column, by name: each row's position among the fit's levels, or -1 for an unseen level."""
    flagged_cells: Cells
    """The bad cells of `X` and, if cells are repaired, its missing values."""
    unparsed: dict[tuple[int, int], str]
    """The text of the flagged cells that were no numbers, by the input's row number and the feature."""
    carried: dict[str, list[str]]
    """The cells of each column that is to be copied to the output, by its name."""
    censoring_sides: np.ndarray
    """(n,): -1 where the response is written as below a limit, 1 where above one, and 0 elsewhere."""
    events: np.ndarray | None
    """(n,): 1 for an event and 0 for a censored row, if the input has that column. NaN where it does not say."""
    is_gap: np.ndarray
    """(n, features): the cells of `X` that had no usable number."""

    def values_as_read(self) -> np.ndarray:
        """Return `X` as it was before any cell was repaired or filled."""
        values = np.where(self.is_gap, np.nan, self.X)
        values[self.flagged_cells.rows, self.flagged_cells.cols] = self.flagged_cells.values
        return values


@dataclass(frozen=True)
class _InputColumns:
    """The positions, in the input's header, of the columns that are to be read."""

    by_name: dict[str, int]
    """The columns of the features, and of the extras that the input has, by the model's names for them."""
    helpers: dict[str, int]
    """Likewise for the columns that only help to repair cells."""
    response: int | None
    event: int | None
    labels: list[int]
    """The column of --id, or else the input's index columns."""
    carried: list[int]
    """The columns to copy to the output."""

    def wanted(self) -> list[int]:
        """Return all of these columns, once each and in order."""
        columns = {*self.by_name.values(), *self.helpers.values(), *self.carried, *self.labels}
        columns.update(j for j in (self.response, self.event) if j is not None)
        return sorted(columns)


class RowStream:
    """An iterable of the chunks of new data, at least one. `warnings` and `notes` are complete after the last."""

    def __init__(
        self,
        data: Any,
        features: Sequence[Feature],
        read: ReadOptions,
        *,
        response: str | None = None,
        id: str | None = None,
        extras: Sequence[Feature] = (),
        array_width: int | None = None,
        labels: Mapping[str, float] | None = None,
        table_format: TableFormat | None = None,
        repairer: CellRepairer | None = None,
        carry: Sequence[str] = (),
        carry_if_there: str | None = None,
        absorbed: Sequence[str] = (),
        event: tuple[str, Mapping[str, float]] | None = None,
    ) -> None:
        """Prepare to read `data`, which is opened only when the iteration begins.

        Args:
            data: A path, or a table in memory.
            features: How to make the terms that a prediction needs. It is an error if the input lacks their columns.
            read: How the input is written.
            response: The name of the response, which is read if the input has it.
            id: The name of the column that labels the rows.
            extras: How to make further terms, such as an offset, whose columns the input may lack.
            array_width: The width of the array after whose columns the features are named, if the fit had an array.
            labels: The value of each label of the response, if it has labels.
            table_format: How the fit's table was written. Older models do not know.
            repairer: What finds the bad cells, and may repair them. By default none are sought.
            carry: The names and globs of the columns to copy to the output.
            carry_if_there: The name of one more such column, which the input may lack.
            absorbed: The names of the columns whose levels the fit absorbed.
            event: The name of the column that marks events, and the value of each of its labels.
        """
        self._data = data
        self._features = list(features)
        self._read = read
        self._response_name = response
        self._id_name = id
        self._array_width = array_width
        self._response_labels = labels or {}
        self._table_format = table_format
        self._carry = carry
        self._carry_if_there = carry_if_there
        self._absorbed_names = set(absorbed)
        self._event = event
        self.extras = list(extras)
        self.repairer = repairer or CellRepairer(None, None, len(features))
        self.repairs_cells = self.repairer.repairs
        self.absent_columns: list[str] = []
        """The columns of the `extras` that the input lacks."""
        self.warnings: list[str] = []
        self.notes: list[str] = []

    def __iter__(self) -> Iterator[Chunk]:
        """Open the input and yield its chunks. After the last, fill `notes` and `warnings` in place."""
        date_order = self._read.date_order
        encoder = ChunkEncoder(
            self._features, self.extras, self._absorbed_names, self.repairer, self._table_format, date_order
        )
        # Both count from 0, through the whole input.
        non_data_rows: list[int] = []
        repeated_header_rows: list[int] = []
        with open_reader(self._data, self._read, self._expected_columns()) as reader:
            header = reader.header
            columns = self._locate_columns(header)
            fitted_formats = self._fitted_formats(columns)
            converter = FormatConverter(fitted_formats, date_order, is_old_model=self._table_format is None)
            for table in load_chunks(reader, self._read_request(columns, fitted_formats)):
                table.header_rows = self._read.header_lines
                read_limits(table, self._read.below_limit, self._read.above_limit)
                n_earlier_rows = table.first_row - 1
                non_data_rows += [n_earlier_rows + row for row in table.non_data_rows]
                repeated_header_rows += [n_earlier_rows + row for row in table.repeated_header_rows]
                yield self._make_chunk(table, columns, converter, encoder)

        self.notes[:] = reader.notes + _inexact_name_notes(header, columns)
        self.warnings[:] = [
            *reader.warnings,
            *_duplicate_name_warnings(header, columns),
            *encoder.warnings(self._describe_valid_response()),
            *(f"No prediction for {rows}." for rows in describe_non_data_rows(non_data_rows, repeated_header_rows)),
            *self._shift_warnings(),
            *converter.warnings,
        ]

    def _required_names(self) -> list[str]:
        """Return the names of the columns of the features, once each."""
        return list(dict.fromkeys(feature.column for feature in self._features))

    def _categorical_names(self) -> list[str]:
        """Return the names of the columns that give indicators, among the features and the extras, once each."""
        indicators = [feature for feature in self._features + self.extras if feature.level is not None]
        return list(dict.fromkeys(feature.column for feature in indicators))

    def _expected_columns(self) -> Expected:
        """Return what the reader is to look for before it knows the header."""
        required_names = self._required_names()
        as_text = set(self._categorical_names())
        if self._id_name:
            as_text.add(self._id_name)
        return Expected(self._id_name, required_names, sorted(as_text), required_names, self._table_format)

    def _locate_columns(self, header: Header) -> _InputColumns:
        """Return where the input has each column that is to be read, and record the `absent_columns`."""
        by_name = self._locate_features(header)
        extra_columns = {extra.column: header.find(extra.column, "The model's column") for extra in self.extras}
        self.absent_columns[:] = [name for name, j in extra_columns.items() if j is None]
        for name, j in extra_columns.items():
            if j is not None:
                by_name.setdefault(name, j)
        helper_names = [helper.column for helper in self.repairer.helpers]
        helpers = {name: header.position[name] for name in helper_names if name in header.position}

        response = None
        if self._response_name is not None:
            response = header.find(self._response_name, "The model's response")
        if response in by_name.values():  # a predictor whose name is the response's but for its letter case
            response = None
        labels = header.index_columns if self._id_name is None else [header.resolve(self._id_name, "--id")]
        event = None
        if self._event and response is not None:
            event_name, _ = self._event
            event = header.find(event_name, "The model's event")

        carried = header.resolve_list(self._carry, "--carry")
        optional_carried = header.position.get(self._carry_if_there or "")
        if optional_carried is not None and optional_carried not in labels:
            carried = list(dict.fromkeys([optional_carried, *carried]))
        return _InputColumns(by_name, helpers, response, event, labels, carried)

    def _locate_features(self, header: Header) -> dict[str, int]:
        """Return the input's position for the name of each column of the features. It is an error if one is absent."""
        if self._array_width is not None and header.find("x0", "") is not None:
            raise InputError(
                f"The model was fitted to an array, whose columns it calls x1 to x{self._array_width}, but the data "
                "counts them from x0. Give an array, or rename the columns."
            )
        matches = {name: header.find(name, "The model's predictor") for name in self._required_names()}
        # Names match loosely, so several may find one column. It then belongs only to the name that matches exactly.
        n_names_by_column = Counter(matches.values())
        columns = {}
        absent_names = []
        for name, j in matches.items():
            if j is not None and (n_names_by_column[j] == 1 or header.names[j] == name):
                columns[name] = j
            else:
                absent_names.append(name)
        if absent_names:
            raise NoSuchColumn(
                f"The data lacks {count(len(absent_names), 'column')} that the model needs: "
                f"{examples(absent_names)}.{header.suggest_column(absent_names[0])}",
                absent_names[0],
            )
        return columns

    def _fitted_formats(self, columns: _InputColumns) -> dict[int, ColumnFormat]:
        """Return the format that each column had in the fit, by its position in the input. Labels have none."""
        format_by_name = {}
        for feature in self._features + self.extras + self.repairer.helpers:
            if feature.level is None:
                # A model without a table format knows only the unit, and reads two-digit years by the POSIX rule.
                years = POSIX_YEARS if feature.unit == DAYS and self._table_format is None else None
                format_by_name[feature.column] = ColumnFormat(feature.unit, years=years)
        if self._table_format:
            format_by_name |= self._table_format.columns

        positions = columns.helpers | columns.by_name
        if columns.response is not None:
            positions[str(self._response_name)] = columns.response
        label_names = set(self._categorical_names())
        if self._response_labels:
            label_names.add(str(self._response_name))
        return {
            j: format_by_name[name]
            for name, j in positions.items()
            if name in format_by_name and name not in label_names
        }

    def _read_request(self, columns: _InputColumns, fitted_formats: dict[int, ColumnFormat]) -> Request:
        """Return the request for the `columns`, which says which of them to keep as text."""
        # The model's levels and dates are read as text, and converted later.
        model_text = {columns.by_name[name] for name in self._categorical_names() if name in columns.by_name}
        model_text |= {j for j, fitted in fitted_formats.items() if fitted.unit == DAYS}
        model_numbers = {*columns.by_name.values(), *columns.helpers.values()} - model_text
        # The columns that are copied to the output stay as written, unless the model needs their numbers.
        carried = [j for j in columns.carried if j != columns.response]
        copied = {*columns.labels, *carried} - model_numbers
        # In those, no cell is taken as missing, except where a carried column also holds the model's levels or dates.
        never_missing = copied - (model_text - set(columns.labels))
        return Request(
            wanted=np.array(columns.wanted(), dtype=np.intp),
            as_text=frozenset(model_text | copied),
            labels=frozenset(never_missing),
            na=self._read.na,
            model_format=self._table_format,
        )

    def _make_chunk(
        self, table: Table, columns: _InputColumns, converter: FormatConverter, encoder: ChunkEncoder
    ) -> Chunk:
        """Return the chunk for one table of the input's rows, which is converted in place on the way."""
        # The ids and the carried cells are taken first, while they are still as they were written.
        id_column = table.row_label_column(None if self._id_name is None else columns.labels[0])
        ids = None if id_column is None else table.text(id_column).strings()
        carried = {table.names[j]: table.text(j).strings() for j in columns.carried}

        converter(table)
        encoded = encoder.encode(table, columns.by_name, columns.helpers)
        X, extras = np.hsplit(encoded.values, [len(self._features)])
        y = None
        censoring_sides = np.zeros(table.n_rows)
        if columns.response is not None:
            y = encoder.read_response(table, columns.response, self._response_labels)
            censoring_sides = table.censoring_sides.get(columns.response, censoring_sides)
        events = None
        if self._event and columns.event is not None:
            _, event_labels = self._event
            events = encoder.read_response(table, columns.event, event_labels)
        return Chunk(
            X=X,
            y=y,
            row_numbers=table.first_row + np.arange(table.n_rows),
            id_name=None if id_column is None else table.names[id_column],
            ids=ids,
            extras=extras,
            level_codes=encoded.level_codes,
            flagged_cells=encoded.flagged_cells,
            unparsed=encoded.unparsed,
            carried=carried,
            censoring_sides=censoring_sides,
            events=events,
            is_gap=encoded.is_gap,
        )

    def _describe_valid_response(self) -> str:
        """Return a warning's words for what a cell of the response must be."""
        if self._response_labels:
            return "a label of the fit"
        if self._event:
            return "a value that the fit had"
        return "a number"

    def _shift_warnings(self) -> list[str]:
        """Return a warning if many values of some features lie outside the range that they had in the fit."""
        shifted = np.flatnonzero(self.repairer.shifted_columns)
        if not len(shifted):
            return []
        direction = self.repairer.shift_direction(shifted[0]) if len(shifted) == 1 else "outside"
        names = [self._features[k].column for k in shifted]
        return [
            f"The values of {examples(names)} have moved: many lie {direction} all that "
            "were fitted. They were taken as they are; check the units, or fit the model again."
        ]


def _inexact_name_notes(header: Header, columns: _InputColumns) -> list[str]:
    """Return a note for each of the first few columns whose name in the input is not exactly the model's."""
    notes = [
        f"{quote(header.names[j])} read as {quote(name)}"
        for name, j in columns.by_name.items()
        if header.names[j] != name
    ]
    return notes[:EXAMPLES]


def _duplicate_name_warnings(header: Header, columns: _InputColumns) -> list[str]:
    """Return the header's warning about repeated names, but only if a column that was read had such a name."""
    read_names = {header.names[j] for j in columns.wanted()}
    for new_names in header.duplicates.values():
        if read_names.intersection(new_names):
            return header.warnings
    return []
