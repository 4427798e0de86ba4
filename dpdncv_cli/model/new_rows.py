"""Reading new data for a model: its features, its response and its auxiliary columns, as the fit read them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.data import Feature, TableFormat, positional_array
from dpdncv_cli.design import Chunk, RowStream
from dpdncv_cli.design.cell_repair import CellRepairer
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.data import Details, ModelData
from dpdncv_cli.options import CellRule, ReadOptions
from dpdncv_cli.phrases import quote
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.registry import reader_for


class RowLabels(NamedTuple):
    """What identifies some rows in a table."""

    row_numbers: Indices
    id_name: str | None
    ids: list[str] | None


def row_labels(chunks: Sequence[Chunk]) -> RowLabels:
    """The numbers and any ids of the rows of all the chunks."""
    ids = None
    if chunks[0].ids is not None:
        ids = [row_id for chunk in chunks for row_id in chunk.ids or ()]
    return RowLabels(np.concatenate([chunk.row_numbers for chunk in chunks]), chunks[0].id_name, ids)


def observed_from_chunk(model: ModelData, stream: RowStream, rows: Chunk) -> Observed:
    """A chunk's response and auxiliary columns.

    NaN stands for what was not read, and for a response that the model's distribution cannot give.
    """
    kind = model.details.kind
    unknown = np.full(len(rows.row_numbers), np.nan)
    values_of_feature = dict(zip(stream.extras, rows.extras.T, strict=True))
    auxiliary = {}
    for role, feature in kind.auxiliary.items():
        is_whole_factor = feature.term == feature.column and feature.column in rows.level_codes
        if is_whole_factor:
            auxiliary[role] = rows.level_codes[feature.column].astype(float)
        else:
            auxiliary[role] = values_of_feature.get(feature, unknown)
    auxiliary["beyond"] = rows.censoring_sides.astype(float)
    if kind.event:
        auxiliary["event"] = unknown if rows.events is None else rows.events
    y = unknown if rows.y is None else rows.y
    return reader_for(kind).mask_impossible(Observed.with_unit_frequencies(y, auxiliary))


def competing_columns(model: ModelData, stream: RowStream, rows: Chunk) -> Floats:
    """A chunk's values of the features of the competing endings' hazard: (n, features).

    One that the event's hazard has too is taken as that has it, repaired. Raises `InputError` if the data lacks any.
    """
    features = model.details.competing_features
    absent = [feature.column for feature in features if feature.column in stream.absent_columns]
    if absent:
        raise InputError(f"The data lacks {quote(absent[0])}, which the competing endings depend on. Add that column.")
    values = dict(zip(stream.extras, rows.extras.T, strict=True)) | dict(
        zip(model.details.features, rows.X.T, strict=True)
    )
    return np.array([values[feature] for feature in features]).reshape(len(features), len(rows.X)).T


def stream_rows(
    data: Any,
    model: ModelData,
    read: ReadOptions,
    id: str | None = None,
    with_noise: bool = True,
    cells: CellRule | None = None,
    lists_cells: bool = False,
    carry: Sequence[str] | None = None,
) -> RowStream:
    """A stream of the model's features in new data, which is read as the fit read its own.

    Without `with_noise`, the response and the columns that only its spread needs are not read. `cells` overrides the
    model's rule for outlying cells, and `lists_cells` has them looked for even if they are kept. `carry` names columns
    to copy to the output. Unless it is None, the model's id column is carried too.
    """
    details = model.details
    repairer = _cell_repairer(details, cells, lists_cells)
    auxiliary = details.kind.auxiliary if with_noise else details.kind.prediction_auxiliary
    extras = [*auxiliary.values(), *(factor.feature for factor in details.absorbed)]
    if with_noise:
        extras += details.competing_features
    read = replace(
        read,
        na=tuple(dict.fromkeys((*read.na, *details.na))),
        below_limit=read.below_limit or details.below_limit,
        above_limit=read.above_limit or details.above_limit,
    )
    array = positional_array(data)
    if array is None:
        return RowStream(
            data,
            details.features,
            read,
            response=model.response if with_noise else None,
            id=id,
            extras=extras,
            array_width=details.array_width,
            labels=details.kind.levels,
            table_format=details.table_format,
            repairer=repairer,
            carry=carry or (),
            absorbed=[factor.column for factor in details.absorbed],
            event=details.kind.event_codes,
            carry_if_there=None if carry is None else details.id_column,
        )

    # An array has no names, so it must have the columns of the fit.
    if read.transpose:
        array = array.T
    width = details.array_width or details.full_width
    if array.ndim == 1:
        array = array.reshape(-1, 1) if width == 1 else array.reshape(1, -1)
    if array.ndim != 2 or array.shape[1] != width:
        raise InputError(f"The model was fitted to {width} columns, but the array has shape {np.shape(data)}.")
    features = details.features
    table_format = details.table_format
    if details.array_width is None:
        features, table_format = _for_unnamed_columns(details)
        if repairer.step:
            helpers = _named_by_position(repairer.step.helpers, repairer.step.positions)
            repairer.step = replace(repairer.step, helpers=helpers)
    read = replace(read, transpose=False)
    return RowStream(
        array, features, read, extras=extras, table_format=table_format, repairer=repairer, carry=carry or ()
    )


def _cell_repairer(details: Details, cells: CellRule | None, lists_cells: bool) -> CellRepairer:
    """What finds and repairs the outlying cells of new rows, under the rule `cells` or else the model's.

    Under `keep`, they are only looked for if they are to be listed.
    """
    step = details.cell_repair_step
    if step is None:
        if cells == "repair" or lists_cells:
            raise InputError("This model is from before bad cells were learned. Fit it again, with --cells repair.")
    else:
        repairs = step.repairs if cells is None else cells == "repair"
        step = replace(step, repairs=repairs) if repairs or lists_cells else None
    extent = details.domain.extent if details.domain else None
    return CellRepairer(step, extent, len(details.features))


def _for_unnamed_columns(details: Details) -> tuple[list[Feature], TableFormat | None]:
    """The features and the table's format of a model of named columns, renamed for reading an array."""
    if any(feature.level is not None for feature in details.features):
        raise InputError("The model has indicators of named columns, so give a DataFrame or a file.")
    features = _named_by_position(details.features, details.positions)
    if details.table_format is None:
        return features, None
    column_formats = {}
    for renamed, original in zip(features, details.features, strict=True):
        if original.column in details.table_format.columns:
            column_formats[renamed.column] = details.table_format.columns[original.column]
    return features, replace(details.table_format, columns=column_formats)


def _named_by_position(features: Sequence[Feature], positions: Sequence[int]) -> list[Feature]:
    """The features with their columns called x1, x2, ... by their `positions`, as those of an array are."""
    return [replace(feature, column=f"x{position + 1}") for feature, position in zip(features, positions, strict=True)]
