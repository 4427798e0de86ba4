"""Put names to a shrunken fit: the model that predicts, and the rows that it was fitted to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.intervals import tail_widening
from dpdncv_cli.core.shrinkage.errors import judging_loss
from dpdncv_cli.core.shrinkage.fit import shrink
from dpdncv_cli.design import Design
from dpdncv_cli.model.checks.diagnosis import diagnose_shrunken
from dpdncv_cli.model.discrete import Linked
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.build.naming import name_equation, name_link, name_noise, with_details, with_rows
from dpdncv_cli.model.tables import residual_sheet
from dpdncv_cli.tasks.progress import log


def build_predictive(tuned: TunedPath, design: Design) -> Fit:
    """From the default fit. A row is judged by its prediction from the other rows, since its own may be exact."""
    method = tuned.estimator
    assert method is not None
    log.info("Shrinking, bending and crossing the columns")
    shrunken, sample = shrink(method, tuned.point), method.sample
    loss, (centre, unit) = judging_loss(method, shrunken), sample.law.scaling
    model = with_details(
        name_equation(design, sample, method.options, shrunken.equation, loss.law, None), select="evidence"
    )
    fitted, deleted = centre + unit * shrunken.eta, centre + unit * shrunken.deleted
    if design.family == "gaussian":
        noise, extras = name_noise(design, loss.law)
        model = with_details(model, noise=noise)
        residuals = residual_sheet(model, design.y, deleted, noise.scales(deleted, extras)[0])
        tails = tail_widening(model.density, np.abs(residuals["std_residual"]), design.frequencies, model.freedom)
        model = with_details(model, noise=replace(noise, tails=tails, extra_variance=shrunken.optimism))
        residuals["residual"] = design.y - fitted
    else:
        link, extras = name_link(design, loss.law, loss, deleted)
        linked = Linked.of(model := with_details(model, link=link), design.X[:, :0], design.y, extras)
        fitted, residuals = linked.law.mean(fitted), replace(linked, given=deleted).residuals()
        residuals["residual"] = design.y / linked.law.size - fitted
        residuals["weight"] *= shrunken.used
    model = with_rows(model, design, sample, shrunken.equation, fitted, residuals)
    warnings = [*design.warnings, *diagnose_shrunken(tuned, design, residuals, shrunken)]
    return Fit(replace(model, warnings=warnings), design, tuned, shrunken.equation, extras)
