"""Put names to a shrunken fit: the model that predicts, and the rows that it was fitted to."""

from __future__ import annotations

from dataclasses import replace

from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.shrinkage.errors import judging_loss
from dpdncv_cli.core.shrinkage.fit import shrink
from dpdncv_cli.design import Design
from dpdncv_cli.model.checks.diagnosis import diagnose_shrunken
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.making.naming import cutoff_for, name_equation, with_details, with_intervals, with_rows
from dpdncv_cli.responses.estimate import Doubts, Estimate
from dpdncv_cli.tasks.progress import log


def build_predictive(tuned: TunedPath, design: Design) -> Fit:
    """From the default fit. A row is judged by its prediction from the other rows, since its own may be exact."""
    method = tuned.estimator
    assert method is not None
    log.info("Shrinking, bending and crossing the columns")
    shrunken, sample = shrink(method, tuned.point), method.sample
    loss, (centre, unit) = judging_loss(method, shrunken), sample.law.scaling
    eta, deleted, seen = centre + unit * shrunken.eta, centre + unit * shrunken.deleted, design.observed
    cutoff = cutoff_for(sample, method.options, loss.law)
    estimate = Estimate(seen, method.options, loss.law, loss, deleted, cutoff, loss.unit * unit)
    model = with_details(name_equation(design, sample, shrunken.equation, estimate, None), select="evidence")
    residuals = (fitted := model.details.fitted).residuals(seen, deleted)
    residuals["residual"] = fitted.residuals(seen, eta)["residual"]
    residuals["weight"] *= shrunken.used
    model = with_rows(model, design, sample, shrunken.equation.cols, eta, residuals)
    model = with_intervals(model, design, Doubts(lambda: shrunken.optimism, 0.0, 1.0, model.freedom, lambda: 0.0))
    warnings = design.around(diagnose_shrunken(tuned, design, model, shrunken))
    return Fit(replace(model, warnings=warnings), design, tuned, shrunken.equation, deleted)
