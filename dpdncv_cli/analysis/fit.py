"""`fit` and `path`: one tuned fit, as a model and as the path that it was chosen from."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np

from dpdncv_cli.analysis.study import Study
from dpdncv_cli.core.basis.screen import Screen
from dpdncv_cli.core.fit import fit_sample
from dpdncv_cli.core.tuning.crossval import Mapper, in_turn
from dpdncv_cli.design import Design
from dpdncv_cli.model.making.absorbed_terms import without_level_constants
from dpdncv_cli.model.making.absorbing import informative, with_levels, within
from dpdncv_cli.model.making.cells import repaired, with_cells
from dpdncv_cli.model.making.explaining import Fit, build_fit
from dpdncv_cli.model.making.extended import extended
from dpdncv_cli.model.making.joint import build_joint
from dpdncv_cli.model.making.predicting import build_predictive
from dpdncv_cli.model.making.prepare import make_sample
from dpdncv_cli.options import FitOptions, Options
from dpdncv_cli.tasks.numerics import numerics
from dpdncv_cli.tasks.progress import log
from dpdncv_cli.tasks.runner import Runner


def fit(data: Any, y: Any, options: Options) -> Fit:
    """The table is let go before the fit begins."""
    study = Study.read(data, y, options)
    is_own = isinstance(data, str | os.PathLike) or not np.may_share_memory(study.design.X, study.table.values)
    design = replace(study.design, disposable=is_own or (study.table.values.flags.owndata and hasattr(data, "columns")))
    del study
    return fit_whole(design, options.fit)


def fit_whole(design: Design, options: FitOptions) -> Fit:
    """The one fit of a command, which may use all its jobs."""
    with numerics(design.X.size):
        log.info("Fitting %s rows and %s columns", *(f"{count:,}" for count in design.X.shape))
        return fit_design(design, options, mapper=Runner(options.jobs))


def fit_design(
    design: Design, options: FitOptions, screen: Screen | None = None, mapper: Mapper = in_turn, weighed: bool = True
) -> Fit:
    """The whole fit of one design. A `screen` of its X may be given, since one serves every response.

    Unless it is `weighed`, the model lacks the adjusted p-values and the stand-ins, which no prediction needs.
    """
    mended, start = repaired(design, options)
    screen = screen if mended.X is design.X and not (mended.repaired and len(mended.repaired.cells)) else None
    design = extended(without_level_constants(mended), options)
    if design is not mended:
        screen = start = None
    inner = design
    if design.absorbs:
        inner, start = within(design := informative(design), options)
    sample = make_sample(inner, options, start.mixture.sample.screen if start else screen)
    tuned = fit_sample(sample, options, start if options.start == "auto" else None, mapper)
    if design.kind.by_label:
        fit: Fit = build_joint(tuned, inner, weighed)
    elif options.goal == "explain":
        fit = build_fit(tuned, inner, weighed)
    else:
        fit = build_predictive(tuned, inner)
    fit = fit if inner is design else with_levels(fit, design)
    return with_cells(fit) if weighed or design.repairs else fit


def prepared(design: Design, options: FitOptions) -> Design:
    """For several fits of one design."""
    with numerics():
        design = extended(without_level_constants(repaired(design, options)[0]), options)
        return within(informative(design), options)[0] if design.absorbs else design


def path(data: Any, y: Any, options: Options) -> Fit:
    return fit(data, y, options.also("path"))
