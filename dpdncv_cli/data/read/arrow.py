"""Arrow arrays as NumPy arrays, by their buffers: pyarrow's own conversions import pandas."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

_DTYPES = {
    pa.type_for_alias(name).id: np.dtype(name)
    for kind, widths in (("int", (8, 16, 32, 64)), ("uint", (8, 16, 32, 64)), ("float", (16, 32, 64)))
    for name in (f"{kind}{width}" for width in widths)
}


def _bits(buffer: Any, array: Any) -> np.ndarray:
    bits = np.unpackbits(np.frombuffer(buffer, np.uint8), count=array.offset + len(array), bitorder="little")
    return bits[array.offset :].view(bool)


def to_numpy(array: Any, null: float = np.nan) -> np.ndarray:
    """An array of numbers or booleans, with `null` for its nulls; a view where it has none."""
    if not len(array):
        return np.empty(0, dtype=np.int32)
    validity, data = array.buffers()
    if pa.types.is_boolean(array.type):
        values = _bits(data, array)
    else:
        dtype = _DTYPES[array.type.id]
        values = np.frombuffer(data, dtype, len(array), array.offset * dtype.itemsize)
    return np.where(_bits(validity, array), values, null) if array.null_count else values


def bitmap(mask: np.ndarray) -> Any:
    """A mask as the buffer that says which cells are valid."""
    return pa.py_buffer(np.packbits(mask, bitorder="little"))


def take(array: Any, indices: np.ndarray) -> Any:
    """The cells of `array` at `indices`."""
    buffer = pa.py_buffer(np.ascontiguousarray(indices, dtype=np.int64))
    return array.take(pa.Array.from_buffers(pa.int64(), len(indices), [None, buffer]))


def string_codes(strings: Any) -> tuple[np.ndarray, list[str]]:
    """An array of strings as codes, -1 for null, and the distinct strings."""
    encoded = strings.dictionary_encode()
    return to_numpy(encoded.indices, -1), encoded.dictionary.to_pylist()
