"""Split a block of lines into cells and convert those that are numbers, with Arrow.

Arrow's cost for each column would dominate a wide table. So the separators become line ends, and
Arrow reads the whole block as one column, in which a marker cell ends each row.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dpdncv_cli.data.cells import is_number
from dpdncv_cli.data.read import arrow

ROW_END = b"\x1e"  # ASCII's record separator
# What every version of Arrow converts. Other spellings are left to `Numerals`.
PLAIN_NUMBER = r"^-?(\d{1,40}\.?\d{0,40}|\.\d{1,40})([eE][+-]?\d{1,2})?$"
SWAP_MARKS = bytes.maketrans(b",.", b".,")


@dataclass
class Fields:
    """The cells of a block in reading order."""

    cells: Any  # an Arrow array of strings
    sep: str
    last_bytes: np.ndarray  # of each cell; 0 for an empty one
    starts: np.ndarray  # the first cell of each line
    widths: np.ndarray  # the number of cells in each line

    def strings(self, indices: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The cells at `indices` as codes, and the distinct strings as the file has them."""
        codes, strings = arrow.string_codes(arrow.take(self.cells, indices))
        return codes, [self._restored(string) if "\n" in string else string for string in strings]

    def line(self, line: int) -> list[str]:
        """The cells of one line."""
        cells = self.cells.slice(int(self.starts[line]), int(self.widths[line]))
        return list(map(self._restored, cells.to_pylist()))

    def _restored(self, quoted: str) -> str:
        lines = quoted.split(f"\n{ROW_END.decode()}\n")
        return "\n".join(line.replace("\n", self.sep) for line in lines).replace(ROW_END.decode(), "")

    def filled_beyond(self, width: int) -> np.ndarray:
        """For each line, how many cells after the first `width` are not empty."""
        filled = np.concatenate([[0], np.cumsum(self.last_bytes != 0)])
        return filled[self.starts + self.widths] - filled[self.starts + np.minimum(self.widths, width)]

    def comments(self, width: int) -> np.ndarray:
        """A mask of the lines that begin with a hash sign and are not rows of `width` cells."""
        marked = arrow.to_numpy(pc.starts_with(arrow.take(self.cells, self.starts), "#")).copy()
        for line in np.flatnonzero(marked & (self.widths >= width)).tolist():
            cells = self.line(line)
            is_row = len(cells) == width or not any(cells[width:])
            marked[line] = not is_row or (cells[0].startswith("# ") and not any(map(is_number, cells)))
        return marked

    def numbers(self, candidates: np.ndarray, decimal: str) -> np.ndarray:
        """The plain numbers among the cells in the mask `candidates`, which loses all other cells."""
        _, offsets, data = self.cells.buffers()
        if decimal == ",":
            data = pa.py_buffer(data.to_pybytes().translate(SWAP_MARKS))

        def masked() -> Any:
            return pa.Array.from_buffers(pa.string(), len(candidates), [arrow.bitmap(candidates), offsets, data])

        try:
            numbers = masked().cast(pa.float64())
        except pa.ArrowInvalid:
            candidates &= arrow.to_numpy(pc.match_substring_regex(masked(), PLAIN_NUMBER), False)
            numbers = masked().cast(pa.float64())
        return np.frombuffer(numbers.buffers()[1], np.float64, len(candidates))


def split_fields(block: bytes, sep: str) -> Fields | None:
    """The cells of a block, or None if it ends inside quotes."""
    mark = sep.encode()
    has_spaces = _has_padded_cells(block, mark)
    if has_spaces and b'"' in block:  # Arrow heeds a quote only at the very start of a cell
        block = _without_spaces_before_quotes(block, mark)
    flat = block.replace(ROW_END, b" ").replace(b"\n", b"\n" + ROW_END + b"\n")
    flat = flat.translate(bytes.maketrans(mark, b"\n"))
    try:
        column = pyarrow.csv.read_csv(
            pa.py_buffer(flat),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(flat) + 1, column_names=["cell"]),
            pyarrow.csv.ParseOptions(delimiter=sep, newlines_in_values=True, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types={"cell": pa.string()}, check_utf8=False),
        ).column(0)
    except pa.ArrowInvalid:
        return None
    cells = column.chunk(0) if column.num_chunks == 1 else pa.concat_arrays(column.chunks)
    if not len(cells) or cells[-1].as_py() != ROW_END.decode():
        return None
    if has_spaces:
        cells = pc.ascii_trim(cells, " \t")
    offsets = np.frombuffer(cells.buffers()[1], np.int32, len(cells) + 1)
    last_bytes = np.frombuffer(cells.buffers()[2], np.uint8).take(offsets[1:] - 1)
    last_bytes *= offsets[1:] != offsets[:-1]
    ends = np.flatnonzero(last_bytes == ord(ROW_END))
    starts = np.concatenate([[0], ends[:-1] + 1])
    return Fields(cells, sep, last_bytes, starts, ends - starts)


def _has_padded_cells(block: bytes, mark: bytes) -> bool:
    """Whether any cell begins or ends with a space or a tab. Looking costs less than trimming."""
    codes = np.frombuffer(block, np.uint8)
    for space in set(b" \t") - set(mark):
        if space in block:
            places = np.flatnonzero(codes == space)
            if np.isin(codes[np.concatenate([places - 1, places + 1])], list(mark + b'\n"')).any():
                return True
    return False


def _without_spaces_before_quotes(block: bytes, mark: bytes) -> bytes:
    # Only before a quote that opens a cell: one that closes it is followed by a separator or a line end.
    pattern = re.escape(mark) + rb' +"(?![' + re.escape(mark) + rb'\n"])'
    return re.sub(pattern, lambda _: mark + b'"', block) if b' "' in block else block
