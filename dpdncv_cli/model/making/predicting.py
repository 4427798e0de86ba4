"""The model of the goal `predict`, made from a shrunken fit."""

from __future__ import annotations

from dataclasses import replace

from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.shrinkage.error_distribution import fit_error_distribution_loss
from dpdncv_cli.core.shrinkage.fit import fit_shrinkage
from dpdncv_cli.design import Design
from dpdncv_cli.model.checks.diagnosis import diagnose_predictive
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.making.assembly import (
    model_from_equation,
    outlier_cutoff,
    with_details,
    with_intervals,
    with_weight_table,
)
from dpdncv_cli.model.making.limits import limit_warnings, with_limits
from dpdncv_cli.progress import log
from dpdncv_cli.responses.estimate import Estimate, PredictionUncertainty


def build_predictive_fit(tuned: TunedPath, design: Design) -> Fit:
    """The shrunken fit that goes on from the default fit `tuned`, as a model with its rows and its warnings.

    A row is judged by its prediction from the other rows, since the fit to all of them may pass through it exactly.
    """
    estimator = tuned.estimator
    assert estimator is not None
    sample = estimator.sample
    observed = design.observed
    log.info("Shrinking, bending and crossing the columns")
    shrunken = fit_shrinkage(estimator, tuned.chosen_fit)
    loss = fit_error_distribution_loss(estimator, shrunken)
    centre, scale = sample.distribution.centre_and_scale
    eta = centre + scale * shrunken.eta
    loo_eta = centre + scale * shrunken.loo_eta
    cutoff = outlier_cutoff(sample, estimator.options, loss.distribution)
    estimate = Estimate(
        observed=observed,
        options=estimator.options,
        distribution=loss.distribution,
        loss=loss,
        eta=loo_eta,
        cutoff=cutoff,
        eta_unit=loss.eta_scale * scale,
    )
    model = model_from_equation(design, sample, shrunken.equation, estimate, sandwich=None)
    model = with_details(model, select="evidence")

    # Only the raw residual is that of the fit to all rows.
    fitted_response = model.details.fitted_response
    residuals = fitted_response.residuals(observed, loo_eta)
    residuals["residual"] = fitted_response.residuals(observed, eta)["residual"]
    residuals["weight"] *= shrunken.has_weight
    model = with_weight_table(model, design, sample, shrunken.equation.cols, eta, residuals)

    # Leave-one-out errors hold the fitted value's variance already, and no leverage has shrunk them.
    uncertainty = PredictionUncertainty(
        optimism=lambda: shrunken.optimism,
        typical_fit_variance=0.0,
        sandwich_share=1.0,
        df=model.freedom,
        leverage=lambda: 0.0,
    )
    model = with_intervals(model, design, uncertainty)
    model = with_limits(model, tuned, design, shrunken.pressures)
    warnings = design.merge_warnings([*limit_warnings(model), *diagnose_predictive(tuned, design, model, shrunken)])
    return Fit(replace(model, warnings=warnings), design, tuned, shrunken.equation, loo_eta)
