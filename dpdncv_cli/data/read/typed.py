"""The rules for columns whose type is declared, alike in Parquet, Arrow and data frames."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpdncv_cli.data.read import arrow
from dpdncv_cli.data.text import Text

# Strings are read by the rules for text, and levels are levels whatever they look like. In rising
# order, so that the highest among a table's parts holds.
NUMBER, TEXT, LEVELS, UNUSABLE = range(4)


def kind_of(arrow_type: Any) -> int:
    types = pa.types
    if types.is_floating(arrow_type) or types.is_integer(arrow_type):
        return NUMBER
    if types.is_boolean(arrow_type) or types.is_decimal(arrow_type) or types.is_null(arrow_type):
        return NUMBER
    if types.is_dictionary(arrow_type):
        return max(kind_of(arrow_type.value_type), LEVELS)
    if types.is_date(arrow_type) or types.is_time(arrow_type) or types.is_timestamp(arrow_type):
        return TEXT
    return TEXT if str(arrow_type) in ("string", "large_string", "string_view") else UNUSABLE


def declared(schema: Any) -> tuple[list[str], list[str]]:
    """The columns that pandas has marked as the index, and as categorical."""
    try:
        metadata = schema.pandas_metadata or {}
        index = [name for name in metadata.get("index_columns", ()) if isinstance(name, str)]
        columns = metadata.get("columns", ())
        return index, [str(c.get("field_name")) for c in columns if c.get("pandas_type") == "categorical"]
    except (ValueError, TypeError, AttributeError):  # damaged metadata declares nothing
        return [], []


def numbers_of(array: Any) -> np.ndarray:
    if pa.types.is_null(array.type):
        return np.full(len(array), np.nan)
    if pa.types.is_decimal(array.type):  # the direct cast does not always round correctly
        array = array.cast(pa.string()).cast(pa.float64())
    return arrow.to_numpy(array)


def text_of(array: Any) -> Text:
    """Times are spelled as on the clocks of their own zone."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_float16(array.type):
        return Text.of_numbers(numbers_of(array).astype(np.float64))
    is_timestamp = pa.types.is_timestamp(array.type)
    if is_timestamp and array.type.tz is not None:
        array = array.cast(pa.timestamp(array.type.unit)) if array.type.tz == "UTC" else pc.local_timestamp(array)
    codes, strings = arrow.string_codes(array.cast(pa.large_string()))
    if is_timestamp:
        strings = [re.sub(r"( 00:00:00)?(\.0+)?$", "", string) for string in strings]
    return Text(codes, strings)
