"""The commands `fit` and `path`, and the steps from a design to a fitted model that all commands share."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.analysis.passes import Trial, fit_in_passes
from dpdncv_cli.analysis.study import Study
from dpdncv_cli.core.basis.screening import ScreeningData
from dpdncv_cli.core.fit import TunedPath, fit_sample
from dpdncv_cli.core.methods import make_start
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.start import RobustStart
from dpdncv_cli.core.tuning.crossval import Mapper, map_serially
from dpdncv_cli.core.working_set import ColumnRanking
from dpdncv_cli.design import Design
from dpdncv_cli.design.gaps import with_gap_terms
from dpdncv_cli.model.data import with_competing
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.making.absorbed_terms import exclude_absorbed_terms
from dpdncv_cli.model.making.absorbing import demean_design, drop_uninformative_levels, with_absorbed_effects
from dpdncv_cli.model.making.cells import repair_design, with_cell_model
from dpdncv_cli.model.making.expanded import expand_design
from dpdncv_cli.model.making.explaining import build_explanatory_fit
from dpdncv_cli.model.making.matching import centre_within_sets, with_uncentred_columns
from dpdncv_cli.model.making.multinomial import build_multinomial_fit
from dpdncv_cli.model.making.predicting import build_predictive_fit
from dpdncv_cli.model.making.prepare import make_sample
from dpdncv_cli.options import FitOptions, Options
from dpdncv_cli.progress import log
from dpdncv_cli.tasks.numerics import numerics
from dpdncv_cli.tasks.runner import Runner


def fit(data: Any, y: Any, options: Options) -> Fit:
    """Read the data, and fit the response `y`."""
    # Only the design is kept, so that the table's memory is freed before the fit begins.
    design = Study.read(data, y, options).design
    return run_main_fit(design, options.fit)


def path(data: Any, y: Any, options: Options) -> Fit:
    """`fit` for a caller that wants the path over λ. Options under which there is no path are refused."""
    return fit(data, y, options.with_feature("path"))


def run_main_fit(design: Design, options: FitOptions) -> Fit:
    """`fit_design` as the one main fit of a command, which logs its size and may use all of --jobs or --scheduler."""
    with numerics(design.X.n_cells if design.is_held else 0):
        n_rows, n_columns = design.X.shape
        log.info("Fitting %s rows and %s columns", f"{n_rows:,}", f"{n_columns:,}")
        return fit_design(design, options, runner=Runner(options.jobs, options.scheduler))


def fit_design(
    design: Design,
    options: FitOptions,
    screen: ScreeningData | None = None,
    runner: Runner | None = None,
    with_inference: bool = True,
) -> Fit:
    """Fit one design, in passes if it is not held, and build the model.

    A `screen` of a held design's X may be given, since one serves every response. The `runner` runs the passes and the
    folds of any cross-validation. Without `with_inference`, the model lacks the adjusted p-values and the stand-ins,
    which no prediction needs. Competing endings get a fit of their own, which the model holds.
    """
    result = _fit_one_response(design, options, screen, runner, with_inference)
    competing_design = design.of_competing_endings()
    if competing_design is None:
        return result
    log.info("Fitting the competing endings")
    competing = _fit_one_response(competing_design, options, screen, runner, with_inference=False).model
    new_warnings = [warning for warning in competing.warnings if warning not in result.model.warnings]
    warnings = [*result.model.warnings, *(f"For the competing endings: {warning}" for warning in new_warnings)]
    model = with_competing(result.model, replace(competing, rows=None, warnings=[]))
    return replace(result, model=replace(model, warnings=warnings))


def _fit_one_response(
    design: Design, options: FitOptions, screen: ScreeningData | None, runner: Runner | None, with_inference: bool
) -> Fit:
    """`fit_design` for the design's own response, in which any competing endings count as censoring."""
    mapper = runner or map_serially
    if design.is_held:
        prepared = _prepare(design, options, screen)
    else:
        prepared = _prepare_in_passes(design, options, mapper, runner or Runner())
    design = prepared.design
    fitted_design = prepared.fitted_design
    tuned = prepared.tuned or fit_sample(prepared.sample, options, prepared.start, mapper)

    result: Fit
    if design.kind.has_equation_per_label:
        result = build_multinomial_fit(tuned, fitted_design, with_inference)
    elif options.goal == "explain":
        result = build_explanatory_fit(tuned, fitted_design, with_inference)
    else:
        result = build_predictive_fit(tuned, fitted_design)
    if design.needs_demeaning:
        result = with_absorbed_effects(result, design)
    elif fitted_design is not design:
        result = with_uncentred_columns(result, design)
    if with_inference or design.repairs_cells:
        result = with_cell_model(result)
    return result


class _Prepared(NamedTuple):
    """A design that is ready to be fitted, with as much of its fit as was found on the way."""

    design: Design
    """With its cells repaired and its curves and products added."""
    fitted_design: Design
    """That design, or its copy from which absorbed levels or the means of matched sets are taken out."""
    sample: Sample
    start: RobustStart | None
    tuned: TunedPath | None = None


def _prepare(design: Design, options: FitOptions, screen: ScreeningData | None = None) -> _Prepared:
    """Repair a held design's cells, add curves and products, and take out absorbed levels, as the options ask."""
    # The repair and the demeaning may each find a robust start on the way. A start or a screen holds only for the X
    # that it was made from.
    repaired, start = repair_design(with_gap_terms(design) if options.goal == "predict" else design, options)
    has_repaired_cells = repaired.cell_repair and len(repaired.cell_repair.cells) > 0
    if repaired.X is not design.X or has_repaired_cells:
        screen = None
    design = expand_design(exclude_absorbed_terms(repaired), options)
    if design is not repaired:
        screen = None
        start = None
    fitted_design = centre_within_sets(design)
    if fitted_design is not design:
        screen = None
        start = None
    if design.needs_demeaning:
        design = drop_uninformative_levels(design)
        fitted_design, start = demean_design(design, options)
    if start:
        screen = start.mixture.sample.screening
    if options.start != "auto":
        start = None

    return _Prepared(design, fitted_design, make_sample(fitted_design, options, screen), start)


def _prepare_in_passes(whole: Design, options: FitOptions, mapper: Mapper, runner: Runner) -> _Prepared:
    """`_prepare` for the working set of a design that is not held, which no term that is left out would change."""

    def try_working_set(design: Design) -> Trial[_Prepared]:
        """Fit one working set as far as its terms are selected: by the start or, where λ selects, by the path."""
        prepared = _prepare(design, options)
        start = prepared.start or make_start(prepared.sample, options)
        selected = start.fit.cols
        tuned = None
        if not options.selects_by_search:
            tuned = fit_sample(prepared.sample, options, start, mapper)
            selected = np.union1d(selected, tuned.chosen_fit.coefficients.cols)
        prepared = prepared._replace(start=start, tuned=tuned)
        ranking = partial(ColumnRanking.beside, [start], tuned)
        return Trial(prepared, prepared.fitted_design.row_numbers, selected, ranking)

    return fit_in_passes(whole, options, try_working_set, runner)


def prepare_design(design: Design, options: FitOptions) -> Design:
    """The design after the steps that `fit_design` takes before it fits, for a command that fits it several times.

    Of a design that is not held, that is the working set of its fit.
    """
    with numerics():
        if not design.is_held:
            return _prepare_in_passes(design, options, map_serially, Runner(options.jobs)).fitted_design
        design = repair_design(design, options).design
        design = expand_design(exclude_absorbed_terms(design), options)
        if design.needs_demeaning:
            design = demean_design(drop_uninformative_levels(design), options).design
        return centre_within_sets(design)
