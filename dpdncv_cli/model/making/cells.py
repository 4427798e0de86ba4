"""`--cells repair`: the design with its outlying cells and its gaps imputed, and what a model keeps of that.

A gap is a missing cell. A column's fences bound its usual values, and the cell model's `margins` hold them. Its helpers
are the columns that it is regressed on, to check and impute it, and `links` holds those regressions. A cell is cleared
if it looked outlying, but its helpers or the response bear it out.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, Mask
from dpdncv_cli.core.cases import MAX_SEARCH_ROWS
from dpdncv_cli.core.cells.column_regressions import MAX_SCREENING_CELLS
from dpdncv_cli.core.cells.model import MAX_FENCE_ROWS, CellModel, Cells
from dpdncv_cli.core.cells.response_check import cells_cleared_by_response, row_reliabilities, widen_fences
from dpdncv_cli.core.cells.trends import find_trends, widen_fences_for_trends
from dpdncv_cli.core.joint.start import one_vs_rest_samples
from dpdncv_cli.core.matrix import DenseMatrix, Matrix
from dpdncv_cli.core.search.start import RobustStart, find_start, update_start
from dpdncv_cli.data.column_formats import DAYS
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.design.cell_repair import CellRepairStep, make_cell_table
from dpdncv_cli.design.design import CellRepair, Design
from dpdncv_cli.draws import draw_rows
from dpdncv_cli.model.checks.cells import heavy_repair_warnings, outlying_cell_warnings
from dpdncv_cli.model.checks.missing_codes import find_missing_codes, missing_code_warnings
from dpdncv_cli.model.checks.residuals import lack_of_fit_warnings, point_mass_warning
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.making.assembly import with_details
from dpdncv_cli.model.making.matching import centre_within_sets
from dpdncv_cli.model.making.prepare import make_sample
from dpdncv_cli.options import FitOptions
from dpdncv_cli.progress import log
from dpdncv_cli.responses.observed import RELIABILITY
from dpdncv_cli.responses.registry import suggest_family
from dpdncv_cli.tasks.numerics import numerics

# So many columns are regressed on helpers: those that go most with the response. Medians impute the others.
MAX_REGRESSED_COLUMNS = 200
# Under `--cells keep`, so many columns beside the model's are checked,
SAMPLED_COLUMNS = 30
# in so many rows of a table that is too long to check whole.
SAMPLED_ROWS = 10_000
# The α of the first fit, which says which cells the response bears out, unless the user asks for α = 0.
FIRST_FIT_ALPHA = 0.4


class RepairedDesign(NamedTuple):
    """The result of `repair_design`."""

    design: Design
    start: RobustStart | None
    """The robust start for that design, if the repair found one on its way."""


def find_outlying_cells(design: Design) -> CellRepair:
    """The outlying cells and the gaps of all the terms that were read, before the response has cleared any."""
    encoded = design.encoded
    is_sampled = len(design.y) > MAX_SEARCH_ROWS or encoded.X.n_cells > MAX_SCREENING_CELLS
    # A sample is drawn from an order that the rows' values give, so that it does not depend on the table's order.
    row_order = design.row_order() if is_sampled else np.arange(len(design.y))
    return _fit_cell_model(encoded.X, design.y, row_order, encoded.imputed_cells, design.keep, _is_numeric(design))


def _find_outlying_cells_in_part(design: Design, rows: Indices, cols: Indices) -> CellRepair:
    """The outlying cells and the gaps of some rows and terms, both rising, by their places among those."""
    gaps = design.encoded.imputed_cells
    gaps = gaps.take(np.isin(gaps.cols, cols) & np.isin(gaps.rows, rows))
    gaps = replace(gaps, rows=rows.searchsorted(gaps.rows), cols=cols.searchsorted(gaps.cols))
    X = DenseMatrix(design.encoded.X.read(rows, cols))
    return _fit_cell_model(X, design.y[rows], np.arange(len(rows)), gaps, NO_INDICES, _is_numeric(design)[cols])


def _fit_cell_model(
    X: Matrix, y: Floats, row_order: Indices, gaps: Cells, favoured_cols: Indices, is_numeric: Mask
) -> CellRepair:
    """The cell model of X, and the outlying cells and gaps that it finds in the numeric columns.

    The `favoured_cols` are regressed on helpers before any others.
    """
    with np.errstate(all="ignore"):
        cell_model = CellModel.fit(X, y, row_order, gaps, MAX_REGRESSED_COLUMNS, favoured_cols)
        cells = cell_model.find_bad_cells(X, gaps)
        cleared = cell_model.cells_cleared_by_helpers(X, cells)
        if len(cleared):  # the column does have such values, so new rows may too
            is_cleared = np.arange(len(cleared) + len(cells)) < len(cleared)
            margins = widen_fences(cell_model.margins, Cells.concatenate([cleared, cells]), is_cleared)
            cell_model = replace(cell_model, margins=margins)
    # A limit of 0 means that the column is never checked against its helpers.
    regressions = cell_model.links
    limits = np.where(is_numeric[regressions.cols[:, 0]], regressions.limits, 0.0)
    cell_model = replace(cell_model, links=replace(regressions, limits=limits))
    # Neither value of an indicator is bad in a new row, however rare it is.
    margins = cell_model.margins
    low = np.where(is_numeric, margins.low, np.minimum(margins.low, 0))
    high = np.where(is_numeric, margins.high, np.maximum(margins.high, 1))
    cell_model = replace(cell_model, margins=replace(margins, low=low, high=high))
    return CellRepair(cell_model, cells.take(is_numeric[cells.cols]))


def _is_numeric(design: Design) -> Mask:
    """Whether each term that was read is a number, and not the indicator of a factor's level or of a gap."""
    return ~np.isin(design.encoded.source_columns, [*design.encoded.factors, *design.encoded.gap_sources])


def _column_of_each_term(design: Design) -> list[str]:
    """The name of the table's column that each term was read from."""
    return [design.encoded.column_names[j] for j in design.encoded.source_columns.tolist()]


def repair_design(design: Design, options: FitOptions) -> RepairedDesign:
    """The design with its outlying cells and its gaps imputed, if it asks for that and is not repaired yet.

    A first robust fit to the imputed design says which of the original values the response bears out. Those are put
    back. It also says how much the imputed cells matter, and their rows count for less by that.
    """
    if not design.repairs_cells or design.cell_repair:
        return RepairedDesign(design, None)
    log.info("Looking for bad cells")
    cell_model, cells = find_outlying_cells(design)
    if not len(cells):
        return RepairedDesign(replace(design, cell_repair=CellRepair(cell_model, cells)), None)
    original_X = design.X
    design = _with_imputed(design, original_X, cells)

    options = replace(options, method="dpd", alpha=0.0 if options.alpha == 0 else FIRST_FIT_ALPHA)
    first_sample = make_sample(centre_within_sets(design), options)
    has_equation_per_label = design.kind.has_equation_per_label
    samples = one_vs_rest_samples(first_sample).values() if has_equation_per_label else [first_sample]
    starts = [find_start(sample, robust=bool(options.alpha)) for sample in samples]
    is_cleared = np.any([cells_cleared_by_response(start, cells) for start in starts], axis=0)
    cell_model = replace(cell_model, margins=widen_fences(cell_model.margins, cells, is_cleared))
    cells = cells.take(~is_cleared)
    if is_cleared.any():
        design = _with_imputed(design, original_X, cells)
    design = replace(design, cell_repair=CellRepair(cell_model, cells))
    design = _with_reliabilities(design, np.min([row_reliabilities(start, cells) for start in starts], axis=0))
    design = _with_heavy_repair_warning(design, cells)
    if is_cleared.any() or has_equation_per_label or design.kind.matching_columns:
        return RepairedDesign(design, None)

    # X is still that of the first fit, so its start serves, with at most new weights for the rows.
    (start,) = starts
    screen = copy.copy(first_sample.screening)
    screen.cases = design.cases
    sample = make_sample(design, options, screen)
    if design.observed.reliability is not None:
        start = update_start(start, sample)
    return RepairedDesign(design, start)


def _with_imputed(design: Design, original_X: Matrix, cells: Cells) -> Design:
    """The design whose matrix is `original_X` with the imputed values of some `cells`."""
    X = original_X.with_cells(cells.rows, cells.cols, cells.imputed)
    return replace(design, X=X, encoded=replace(design.encoded, X=X))


def _with_reliabilities(design: Design, reliabilities: Floats) -> Design:
    """The design with the share of a case that each row counts for, unless all count in full.

    That share is under 1 where imputed cells make the row's linear predictor uncertain.
    """
    auxiliary = dict(design.observed.auxiliary)
    if reliabilities.min() != 1:
        auxiliary[RELIABILITY] = reliabilities
    return replace(design, observed=replace(design.observed, auxiliary=auxiliary))


def _with_heavy_repair_warning(design: Design, cells: Cells) -> Design:
    """The design with a warning, right after its severe ones, if much of some column is among the replaced `cells`."""
    counts = np.bincount(cells.without_missing().cols, minlength=len(design.encoded.names))
    n_replaced = dict(zip(_column_of_each_term(design), counts.tolist(), strict=True))
    severe = design.warnings[: design.n_severe_warnings]
    others = design.warnings[design.n_severe_warnings :]
    return replace(design, warnings=[*severe, *heavy_repair_warnings(n_replaced, design.X.n_rows), *others])


def with_cell_model(fit: Fit) -> Fit:
    """The fit with its cell model for new rows, and with warnings of the codes and outlying cells that it left.

    Under `--cells keep` the model still learns the usual values of its own columns, and checks some other columns.
    """
    design = fit.design
    cols = fit.equation.cols
    n_terms = len(design.encoded.names)
    codes = find_missing_codes(design)
    if design.cell_repair:
        checked_terms = np.arange(n_terms)
        cell_model = design.cell_repair.model
        cells = design.cell_repair.cells
        cell_warnings = missing_code_warnings(codes)
    else:
        evenly_spaced = np.linspace(0, n_terms - 1, SAMPLED_COLUMNS).round()
        checked_terms = np.union1d(cols, evenly_spaced).astype(np.intp)
        n = len(design.y)
        rows = np.arange(n) if n <= MAX_FENCE_ROWS else draw_rows(n, SAMPLED_ROWS)
        cell_model, cells = _find_outlying_cells_in_part(design, rows, checked_terms)
        cell_warnings = outlying_cell_warnings(design, cells, checked_terms, len(rows), codes)
    warnings = fit.model.warnings
    if cell_warnings:  # they explain what other advice would only guess at
        superseded = _speculative_warnings(fit, response_is_coded=design.response_name in codes)
        warnings = [*cell_warnings, *(warning for warning in warnings if warning not in superseded)]

    cell_model = _with_room_for_trends(design, cell_model, cells, checked_terms, cols)
    step, helper_terms = _repair_step(design, cell_model, checked_terms, cols)
    table_format = design.table_format(np.append(cols, helper_terms))
    model = with_details(fit.model, cell_repair_step=step, table_format=table_format)
    return replace(fit, model=replace(model, warnings=warnings))


def _speculative_warnings(fit: Fit, response_is_coded: bool) -> set[str | None]:
    """Those warnings of a fit that guess at why rows are far from it. None stands for a check that gave none."""
    design = fit.design
    warnings: set[str | None] = set()
    was_centred = design.needs_demeaning or design.kind.matching_columns
    if fit.has_path and not design.kind.has_equation_per_label and fit.tuned.estimator and not was_centred:
        warnings.update(lack_of_fit_warnings(fit.tuned, design, fit.weight_table, fit.model.cutoff))
    if response_is_coded:
        warnings.update([suggest_family(design.kind, design.observed), point_mass_warning(fit.tuned, design)])
    return warnings


def _with_room_for_trends(
    design: Design, cell_model: CellModel, cells: Cells, checked_terms: Indices, cols: Indices
) -> CellModel:
    """The cell model of the `checked_terms`, with wider fences for any trends among the terms `cols` and their helpers.

    A date, a counter or a column that follows the time will go beyond its fitted range in new rows.
    """
    encoded = design.encoded
    # The cell model numbers the terms by their places among the checked ones.
    places = checked_terms.searchsorted(cols)
    regression_cols = cell_model.links.cols
    places = np.union1d(places, regression_cols[np.isin(regression_cols[:, 0], places)])
    places = places[_is_numeric(design)[checked_terms[places]]]
    terms = checked_terms[places]
    is_date = np.array([encoded.units.get(j) == DAYS for j in encoded.source_columns[terms].tolist()], dtype=bool)
    time = design.row_structure.time or design.row_structure.date
    periods = time.codes if time else None
    with np.errstate(all="ignore"):
        is_trend = find_trends(encoded.X, terms, cell_model.margins.take(places), is_date, periods)
        return replace(cell_model, margins=widen_fences_for_trends(cell_model.margins, places[is_trend], cells))


def _repair_step(
    design: Design, cell_model: CellModel, checked_terms: Indices, cols: Indices
) -> tuple[CellRepairStep, Indices]:
    """The repair step of a model of the terms `cols`, from the cell model of the `checked_terms`; and its helper terms.

    An indicator serves as a helper only if the model has it anyway.
    """
    regression_cols = cell_model.links.cols
    is_usable = _is_numeric(design)[checked_terms][regression_cols] | np.isin(checked_terms[regression_cols], cols)
    # A regression's own column stands in for a helper that it lacks.
    regressions = replace(cell_model.links, cols=np.where(is_usable, regression_cols, regression_cols[:, :1]))
    cell_model, helper_places = replace(cell_model, links=regressions).subset_columns(checked_terms.searchsorted(cols))
    helper_terms = checked_terms[helper_places]
    positions = design.positions[helper_terms].tolist()
    return CellRepairStep(cell_model, design.features(helper_terms), positions, design.repairs_cells), helper_terms


def outlying_cell_table(design: Design, options: FitOptions) -> ResultTable:
    """The table of the cells that a fit repaired or, under `--cells keep`, of the outlying cells that it would."""
    with numerics():
        repair = repair_design(replace(design, repairs_cells=True), options).design.cell_repair
    assert repair is not None
    cells = repair.cells if design.repairs_cells else repair.cells.without_missing()
    encoded = design.encoded
    is_logged = np.isin(encoded.source_columns, list(encoded.logged))
    labels = (design.row_numbers, design.id_name, design.ids)
    return make_cell_table(
        cells, _column_of_each_term(design), is_logged, labels, encoded.unparsed, design.repairs_cells
    )
