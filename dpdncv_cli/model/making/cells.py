"""`--cells repair`: the design with its bad cells and its gaps guessed, and what a model keeps of that."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, Mask
from dpdncv_cli.core.cases import SEARCH_ROWS
from dpdncv_cli.core.cells.links import SCREENED_CELLS
from dpdncv_cli.core.cells.model import MOST_ROWS, CellModel, Cells
from dpdncv_cli.core.cells.response import reliability, vindicated, widened
from dpdncv_cli.core.cells.trends import find_trends, with_future
from dpdncv_cli.core.draws import draw_rows, submatrix
from dpdncv_cli.core.joint.start import against_rest
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.start import Start, find_start, resumed
from dpdncv_cli.data.reading import DAYS
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.design.design import Design, Repaired
from dpdncv_cli.design.mending import CellStep, cell_sheet
from dpdncv_cli.model.checks.cells import about_cells, much_replaced
from dpdncv_cli.model.checks.codes import about_codes, likely_codes
from dpdncv_cli.model.checks.residuals import advise, pile_in_response
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.making.naming import with_details
from dpdncv_cli.model.making.prepare import make_sample
from dpdncv_cli.options import FitOptions
from dpdncv_cli.responses.observed import RELIABILITY
from dpdncv_cli.responses.registry import better_kind
from dpdncv_cli.tasks.numerics import numerics
from dpdncv_cli.tasks.progress import log

# So many columns get helpers: those that go most with the response. The others are guessed by their medians.
HELPED = 200
# Under `keep`, so many columns beside the model's are looked at, and so many rows of a table too long to read whole.
SAMPLED, SAMPLED_ROWS = 30, 10_000


def find_cells(design: Design) -> Repaired:
    """The bad cells and the gaps of all the terms that were read. The response has no say yet."""
    encoded = design.encoded
    is_sampled = len(design.y) > SEARCH_ROWS or encoded.X.size > SCREENED_CELLS
    order = design.row_order() if is_sampled else np.arange(len(design.y))
    return _find(encoded.X, design.y, order, encoded.gaps, design.keep, _is_numeric(design))


def _find_in_part(design: Design, rows: Indices, cols: Indices) -> Repaired:
    """The bad cells and the gaps of some rows and terms, by their places among those."""
    gaps = design.encoded.gaps
    gaps = gaps.take(np.isin(gaps.cols, cols) & np.isin(gaps.rows, rows))
    gaps = replace(gaps, rows=rows.searchsorted(gaps.rows), cols=cols.searchsorted(gaps.cols))
    X = submatrix(design.encoded.X, rows, cols)
    return _find(X, design.y[rows], np.arange(len(rows)), gaps, NO_INDICES, _is_numeric(design)[cols])


def _find(X: Floats, y: Floats, order: Indices, gaps: Cells, favoured: Indices, numeric: Mask) -> Repaired:
    """The cell model of X, and the cells that it finds in the `numeric` columns."""
    with np.errstate(all="ignore"):
        model = CellModel.learn(X, y, order, gaps, HELPED, favoured)
        cells = model.bad_cells(X, gaps)
        real = model.borne_out(X, cells)
        if len(real):  # the column does have such values, so new rows may too
            is_real = np.arange(len(real) + len(cells)) < len(real)
            model = replace(model, margins=widened(model.margins, Cells.joined([real, cells]), is_real))
    links = replace(model.links, limits=np.where(numeric[model.links.cols[:, 0]], model.links.limits, 0.0))
    return Repaired(replace(model, links=links), cells.take(numeric[cells.cols]))


def _is_numeric(design: Design) -> Mask:
    """The terms that are no levels of a factor."""
    return ~np.isin(design.encoded.columns, list(design.encoded.factors))


def repaired(design: Design, options: FitOptions) -> tuple[Design, Start | None]:
    """With a start for it, if one came by the way. A first fit says which cells are sound, and which matter."""
    if not design.repairs or design.repaired:
        return design, None
    log.info("Looking for bad cells")
    model, cells = found = find_cells(design)
    if not len(cells):
        return replace(design, repaired=found), None
    X = design.X if design.disposable else design.X.copy(order="K")
    X[cells.rows, cells.cols] = cells.expected
    design = replace(design, X=X, encoded=replace(design.encoded, X=X[:, : len(design.encoded.names)]))
    options, starts = replace(options, method="dpd", alpha=0.0 if options.alpha == 0 else 0.4), list[Start]()
    first = make_sample(design, options)
    for part in against_rest(first).values() if design.kind.by_label else [first]:
        starts.append(start := find_start(part, robust=bool(options.alpha)))
    sound = np.any([vindicated(one, cells) for one in starts], axis=0)
    X[cells.rows[sound], cells.cols[sound]] = cells.values[sound]
    model, cells = replace(model, margins=widened(model.margins, cells, sound)), cells.take(~sound)
    shares = np.min([reliability(one, cells) for one in starts], axis=0)
    design = _weighed(replace(design, repaired=Repaired(model, cells)), shares)
    counts = np.bincount(cells.known().cols, minlength=len(design.encoded.names))
    columns = [design.encoded.column_names[j] for j in design.encoded.columns.tolist()]
    warnings = list(design.warnings)
    warnings[design.grave : design.grave] = much_replaced(dict(zip(columns, counts.tolist(), strict=True)), len(X))
    design = replace(design, warnings=warnings)
    if sound.any() or design.kind.by_label:
        return design, None
    screen = copy.copy(first.screen)
    screen.cases = design.cases
    sample: Sample = make_sample(design, options, screen)
    return design, start if design.observed.reliability is None else resumed(start, sample)


def _weighed(design: Design, shares: Floats) -> Design:
    sides = design.observed.sides | ({} if shares.min() == 1 else {RELIABILITY: shares})
    return replace(design, observed=replace(design.observed, sides=sides))


def with_cells(fit: Fit) -> Fit:
    """The fit with its cell model for new rows, and with warnings of the codes and bad cells that it left.

    Under `keep` the model still learns its own columns' cells, and looks at some others.
    """
    design, cols, warnings = fit.design, fit.equation.cols, fit.model.warnings
    codes = likely_codes(design)
    if design.repaired:
        among = np.arange(len(design.encoded.names))
        model, cells = design.repaired
        found = about_codes(codes)
    else:
        among = np.union1d(cols, np.linspace(0, len(design.encoded.names) - 1, SAMPLED).round()).astype(np.intp)
        n = len(design.y)
        rows = np.arange(n) if n <= MOST_ROWS else draw_rows(n, SAMPLED_ROWS)
        model, cells = _find_in_part(design, rows, among)
        found = about_cells(design, cells, among, len(rows), codes)
    if found:  # they explain what other advice would guess at
        guesses = _guesses(fit, response_is_coded=design.response in codes)
        warnings = [*found, *(warning for warning in warnings if warning not in guesses)]
    model = _with_trends(design, model, cells, among, cols)
    step, helpers = _cell_step(design, model, among, cols)
    named = with_details(fit.model, cells=step, reading=design.reading(np.append(cols, helpers)))
    return replace(fit, model=replace(named, warnings=warnings))


def _guesses(fit: Fit, response_is_coded: bool) -> set[str | None]:
    """The warnings of a fit that guess at why its rows are off it."""
    design, guesses = fit.design, set[str | None]()
    if fit.has_path and not design.kind.by_label and fit.tuned.estimator and not design.absorbs:
        guesses.update(advise(fit.tuned, design, fit.weights, fit.model.cutoff))
    if response_is_coded:
        guesses.update([better_kind(design.kind, design.observed), pile_in_response(fit.tuned, design)])
    return guesses


def _with_trends(design: Design, model: CellModel, cells: Cells, among: Indices, cols: Indices) -> CellModel:
    """The model of the terms `among`, with room for the future of the trends among `cols` and their helpers."""
    encoded, links = design.encoded, model.links.cols
    places = among.searchsorted(cols)
    places = np.union1d(places, links[np.isin(links[:, 0], places)])
    places = places[_is_numeric(design)[among[places]]]
    is_date = np.array([encoded.units.get(j) == DAYS for j in encoded.columns[among[places]].tolist()], dtype=bool)
    time = design.layout.time or design.layout.date
    with np.errstate(all="ignore"):
        is_trend = find_trends(
            encoded.X, among[places], model.margins.take(places), is_date, time.codes if time else None
        )
        return replace(model, margins=with_future(model.margins, places[is_trend], cells))


def bad_cells(design: Design, options: FitOptions) -> Sheet:
    """Those that a fit repaired, or would."""
    with numerics():
        found = repaired(replace(design, repairs=True, disposable=False), options)[0].repaired
    assert found is not None
    return _cells_of(design, found.cells if design.repairs else found.cells.known())


def _cell_step(design: Design, model: CellModel, among: Indices, cols: Indices) -> tuple[CellStep, Indices]:
    """For a fit on `cols`, from a model of the terms `among`. With its helpers, which are columns of numbers."""
    numeric = _is_numeric(design)[among]
    own = model.links.cols
    links = replace(model.links, cols=np.where(numeric[own] | np.isin(among[own], cols), own, own[:, :1]))
    model, helpers = replace(model, links=links).only(among.searchsorted(cols))
    return CellStep(
        model, design.features(among[helpers]), design.positions[among[helpers]].tolist(), design.repairs
    ), among[helpers]


def _cells_of(design: Design, cells: Cells) -> Sheet:
    encoded, labels = design.encoded, (design.rows, design.id_name, design.ids)
    columns, logged = (
        [encoded.column_names[j] for j in encoded.columns.tolist()],
        np.isin(encoded.columns, [*encoded.logged]),
    )
    return cell_sheet(cells, columns, logged, labels, encoded.unreadable, design.repairs)
