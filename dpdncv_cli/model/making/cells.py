"""`--cells repair`: the design with its bad cells and its gaps guessed, and what a model keeps of that."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.cells.model import MOST_ROWS, CellModel, Cells
from dpdncv_cli.core.cells.response import reliability, vindicated, widened
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.start import Start, find_start, resumed
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.design.design import Design, Repaired
from dpdncv_cli.design.mending import CellStep, cell_sheet
from dpdncv_cli.model.checks.cells import about_cells
from dpdncv_cli.model.checks.residuals import advise
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.making.naming import with_details
from dpdncv_cli.model.making.prepare import make_sample
from dpdncv_cli.options import FitOptions
from dpdncv_cli.responses.observed import RELIABILITY
from dpdncv_cli.tasks.numerics import numerics
from dpdncv_cli.tasks.progress import log

# So many columns get helpers: those that go most with the response. The others are guessed by their medians.
HELPED = 200
# Under `keep`, so many columns beside the model's are looked at.
SAMPLED = 30


def find_cells(design: Design, cols: Indices | None = None, step: int = 1) -> Repaired:
    """In all the terms that were read, or in a few of them and every so many rows. The response has no say yet."""
    X, y, gaps, kept = design.encoded.X, design.y[::step], design.encoded.gaps, design.keep
    if cols is not None:
        gaps, kept = gaps.take(np.isin(gaps.cols, cols) & (gaps.rows % step == 0)), cols[:0]
        X, gaps = X[::step, cols], replace(gaps, rows=gaps.rows // step, cols=cols.searchsorted(gaps.cols))
    with np.errstate(all="ignore"):
        model = CellModel.learn(X, gaps, HELPED, 1.0 * (y > np.median(y)) + (y > y.min()), kept)
        cells = model.bad_cells(X, gaps)
    numeric = ~np.isin(
        design.encoded.columns if cols is None else design.encoded.columns[cols], list(design.encoded.factors)
    )
    links = replace(model.links, limits=model.links.limits * numeric[model.links.cols[:, 0]])
    return Repaired(replace(model, links=links), cells.take(numeric[cells.cols]))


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
    for part in design.parts.values() or [design]:
        first = make_sample(part, options, starts[0].mixture.sample.screen if starts else None)
        starts.append(start := find_start(first, robust=bool(options.alpha)))
    sound = np.any([vindicated(one, cells) for one in starts], axis=0)
    X[cells.rows[sound], cells.cols[sound]] = cells.values[sound]
    model, cells = replace(model, margins=widened(model.margins, cells, sound)), cells.take(~sound)
    shares = np.min([reliability(one, cells) for one in starts], axis=0)
    design = _weighed(replace(design, repaired=Repaired(model, cells)), shares)
    if sound.any() or len(starts) > 1:
        return design, None
    screen = copy.copy(first.screen)
    screen.cases = design.cases
    sample: Sample = make_sample(design, options, screen)
    return design, start if design.observed.reliability is None else resumed(start, sample)


def _weighed(design: Design, shares: Floats) -> Design:
    sides = design.observed.sides | ({} if shares.min() == 1 else {RELIABILITY: shares})
    return replace(design, observed=replace(design.observed, sides=sides))


def with_cells(fit: Fit) -> Fit:
    """Under `keep` the model still learns its own columns' cells for new rows, and looks at some others."""
    design, cols, warnings = fit.design, fit.equation.cols, fit.model.warnings
    if design.repaired:
        among, (model, cells) = np.arange(len(design.encoded.names)), design.repaired
    else:
        among = np.union1d(cols, np.linspace(0, len(design.encoded.names) - 1, SAMPLED).round()).astype(np.intp)
        model, cells = find_cells(design, among, every := -(-len(design.y) // MOST_ROWS))
        if found := list(about_cells(design, cells, among, every)):  # they explain what other advice would guess at
            advised = fit.has_path and fit.tuned.estimator and not design.absorbs
            guesses = set(advise(fit.tuned, design, fit.weights, fit.model.cutoff)) if advised else ()
            warnings = [*found, *(warning for warning in warnings if warning not in guesses)]
    step, helpers = _cell_step(design, model, among, cols)
    named = with_details(fit.model, cells=step, reading=design.reading(np.append(cols, helpers)))
    return replace(fit, model=replace(named, warnings=warnings))


def bad_cells(design: Design, options: FitOptions) -> Sheet:
    """Those that a fit repaired, or would."""
    with numerics():
        found = repaired(replace(design, repairs=True, disposable=False), options)[0].repaired
    assert found is not None
    return _cells_of(design, found.cells if design.repairs else found.cells.known())


def _cell_step(design: Design, model: CellModel, among: Indices, cols: Indices) -> tuple[CellStep, Indices]:
    """For a fit on `cols`, from a model of the terms `among`. With its helpers, which are columns of numbers."""
    numeric = ~np.isin(design.encoded.columns[among], list(design.encoded.factors))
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
