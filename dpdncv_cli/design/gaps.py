"""That a number is missing can be information: the terms that say so, and the warning where a fit has none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from dpdncv_cli.core.arrays import TINY, Floats, Indices
from dpdncv_cli.data.table import Table
from dpdncv_cli.design.design import Design
from dpdncv_cli.phrases import examples

# Fewer gaps than this say nothing of their rows.
MIN_GAPS = 5
# So many columns are looked at: those with the most gaps. In a wide table, more would only add noise.
MAX_GAP_COLUMNS = 50
# Gaps that are left at random get a warning in this share of tables.
WARNING_LEVEL = 0.002


def with_gap_terms(design: Design) -> Design:
    """Return the design with a term `missing(x)` for each column x that has some gaps, once for each set of rows."""
    encoded = design.encoded
    gaps = encoded.imputed_cells
    if encoded.gap_sources or design.cell_repair or len(gaps) < MIN_GAPS:
        return design
    counts = np.bincount(gaps.cols, design.frequencies[gaps.rows])
    term_of_rows: dict[bytes, int] = {}
    for k in np.argsort(-counts, kind="stable")[:MAX_GAP_COLUMNS].tolist():
        if counts[k] >= MIN_GAPS:
            term_of_rows.setdefault(gaps.rows[gaps.cols == k].tobytes(), k)
    if not term_of_rows:
        return design
    encoded = encoded.with_gap_terms(sorted(term_of_rows.values()))
    signs = None if design.signs is None else np.pad(design.signs, (0, len(term_of_rows)))
    return replace(design, X=encoded.X, terms=encoded.names, positions=encoded.positions, encoded=encoded, signs=signs)


def informative_gap_warnings(
    table: Table, n_gaps: dict[int, int], rows: Indices, y: Floats, can_predict: bool
) -> list[str]:
    """Return a warning if the responses `y` of the table's `rows` clearly differ where some column has its gaps.

    That is Wilcoxon's rank-sum test, with Bonferroni's correction. `n_gaps` counts each numeric column's.
    """
    most_first = sorted(n_gaps, key=lambda j: -n_gaps[j])[:MAX_GAP_COLUMNS]
    columns = [j for j in most_first if MIN_GAPS <= n_gaps[j] <= len(rows) - MIN_GAPS]
    if not columns:
        return []
    _, value_codes, counts = np.unique(y, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[value_codes]
    ranks -= ranks.mean()
    is_gap = np.isnan(table.numeric_columns.read(rows, np.array(columns)))
    sizes = is_gap.sum(axis=0)
    z_values = np.abs(ranks @ is_gap) / np.sqrt(ranks.var() * sizes * (1 - sizes / len(rows)) + TINY)
    cutoff = -ndtri(WARNING_LEVEL / 2 / len(columns))
    names = [table.names[columns[k]] for k in np.argsort(-z_values) if z_values[k] > cutoff]
    if not names:
        return []
    advice = " --goal predict makes a term of that." if can_predict else ""
    return [f"The response differs where {examples(names)} is missing, which this fit takes no account of.{advice}"]
