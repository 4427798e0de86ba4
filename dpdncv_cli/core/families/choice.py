"""The family for a response, and the loss for a family."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dpdncv_cli.core.arrays import Floats, Mask, median
from dpdncv_cli.core.families.binomial import Labels, Successes
from dpdncv_cli.core.families.counts import Counts
from dpdncv_cli.core.families.discrete import Discrete
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.gaussian import LocationScale
from dpdncv_cli.core.families.location_scale import LocationScaleLoss
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.core.families.quasi import QuasiPoisson


def discrete_family(
    name: str, y: Floats, frequencies: Floats, trials: Floats | None, offset: Floats | float
) -> Discrete:
    """For responses that each stand for so many."""
    if name != "binomial":
        return Counts.of(y, frequencies, offset, disperses=name == "negbin")
    if trials is None or (trials == 1).all():
        return Labels(y, offset, base_rate=float(np.average(y, weights=frequencies)))
    return Successes(y, offset, slight=1 / (median(trials, frequencies) + 1), trials=trials)


@dataclass(frozen=True, eq=False)
class _Rigid(DensityPower[Discrete]):
    """Of a law that was asked for without a dispersion."""

    def estimated(self, eta: Floats) -> tuple[Self, float]:
        return self, 0.0


def make_loss(
    law: Family, eta: Floats, alpha: float, weights: Floats, trusted: Floats, count: float, aside: Mask, plain: bool
) -> DensityPower[Any]:
    """The mean loss of the weighted rows, near a fit. Unless it is `plain`, counts get the quasi-Poisson loss.

    Outliers that are set `aside` count for nothing, unless the loss surely lets go of them by itself.
    """
    counted = weights / count
    if isinstance(law, LocationScale):
        return LocationScaleLoss(replace(law, density=law.asked), alpha, counted)
    if isinstance(law, Counts) and alpha and not plain:
        return QuasiPoisson(replace(law, disperses=True), alpha, counted).judged_at(eta, weights, trusted, aside)
    counted = counted * ~aside if alpha else counted
    if isinstance(law, Discrete) and not law.disperses:
        return _Rigid(replace(law, dispersion=0.0), alpha, counted)
    return DensityPower(law, alpha, counted)


def held_out_errors(family: Family, eta: Floats, nuisance: float, alpha: float) -> Floats:
    """How far rows are from their prediction, on a scale whose squares add up.

    For labels and counts it is the root of twice the DPD loss, which is a proper score at any α.
    """
    if isinstance(family, Discrete):
        costs = DensityPower(replace(family, dispersion=nuisance), alpha).costs(eta)[0]
        return np.sqrt(2 * np.maximum(costs, 0))
    return (family.y - eta) * family.unit if isinstance(family, LocationScale) else family.residuals(eta)
