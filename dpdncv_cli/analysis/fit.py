"""`fit` and `path`: one tuned fit, as a model and as the path that it was chosen from."""

from __future__ import annotations

from typing import Any

from dpdncv_cli.analysis.study import Study
from dpdncv_cli.core.basis.screen import Screen
from dpdncv_cli.core.fit import fit_sample
from dpdncv_cli.core.methods import METHODS
from dpdncv_cli.core.tuning.crossval import Mapper, in_turn
from dpdncv_cli.core.tuning.path import PathMethod
from dpdncv_cli.design import Design
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.making.explaining import Fit, build_fit
from dpdncv_cli.model.making.extended import extended
from dpdncv_cli.model.making.predicting import build_predictive
from dpdncv_cli.model.making.prepare import make_sample
from dpdncv_cli.options import METHOD_RULES, FitOptions, Options, require_explaining
from dpdncv_cli.tasks.numerics import numerics
from dpdncv_cli.tasks.progress import log
from dpdncv_cli.tasks.runner import Runner


def fit(data: Any, y: Any, options: Options) -> Fit:
    """The table is let go before the fit begins."""
    return fit_whole(Study.read(data, y, options).design, options.fit)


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
    if (wider := extended(design, options)) is not design:
        design, screen = wider, None
    tuned = fit_sample(make_sample(design, options, screen), options, mapper=mapper)
    return build_fit(tuned, design, weighed) if options.goal == "explain" else build_predictive(tuned, design)


def path(data: Any, y: Any, options: Options) -> Fit:
    require_path(options.fit, "A path")
    return fit(data, y, options)


def require_path(options: FitOptions, purpose: str) -> None:
    require_explaining(options.goal, purpose)
    if not issubclass(METHODS[options.method], PathMethod):
        raise InputError(
            f"{purpose} does not apply to --method {options.method}, which is {METHOD_RULES[options.method].about} "
            "and has no λ to vary."
        )
