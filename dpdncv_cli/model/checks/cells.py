"""Warnings about bad cells that a fit has left as they are."""

from __future__ import annotations

import shlex
from collections.abc import Iterator

import numpy as np

from dpdncv_cli.core.arrays import Indices
from dpdncv_cli.core.cells.margins import is_code
from dpdncv_cli.core.cells.model import Cells
from dpdncv_cli.design import Design
from dpdncv_cli.phrases import EXAMPLES, count, examples, quote

# Bad cells spoil a fit by rows once they are in this share of them, and in so many columns that none is to blame.
SCATTERED, FEWEST_COLUMNS = 0.15, 3


def about_cells(design: Design, cells: Cells, among: Indices, step: int) -> Iterator[str]:
    """From the `cells` of the terms `among`, which may be only some, in every so many rows."""
    cells, n = cells.known(), len(design.y[::step])
    if not len(cells):
        return
    used = np.unique(cells.cols).tolist()
    names = {k: feature.column for k, feature in zip(used, design.features(among[used]), strict=True)}
    sizes = np.unique(cells.rows, return_counts=True)[1]
    worst = [names[k] for k in sorted(names, key=lambda k: -np.count_nonzero(cells.cols == k))]
    # Rows that are bad as a whole are what the loss is for.
    if (alone := np.count_nonzero(sizes <= max(len(among) // 5, 1))) >= max(SCATTERED * n, 5) and len(
        names
    ) >= FEWEST_COLUMNS:
        yield (
            f"{'At least ' * (len(among) < len(design.terms))}{alone / n:.0%} of the rows have a cell that looks like "
            f"a typo, in {examples(worst)}. So many can spoil even a robust fit. Add --cells repair; --cells-out lists "
            "them."
        )
        return
    codes = {}
    for k, name in names.items():
        values, counts = np.unique(cells.values[(cells.cols == k) & is_code(cells.values)], return_counts=True)
        if counts.max(initial=0) > 1 and design.encoded.columns[among[k]] not in design.encoded.codebooks:
            codes[name] = f"{values[counts.argmax()]:.15g}", int(counts.max()) * step
    if codes:
        shown = list(codes.items())[:EXAMPLES]
        seen = ", ".join(
            f"{code} in {'about ' * (step > 1)}{count(times, 'row')} of {quote(name)}" for name, (code, times) in shown
        )
        flags = " ".join(f"--na {shlex.quote(f'{name}={code}')}" for name, (code, _) in shown)
        yield (
            f"Far from the other values stands {seen}: likely a code for missing. If so, add {flags}, or --cells "
            "repair."
        )
