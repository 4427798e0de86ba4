"""The log-DPD (γ-divergence) lasso: DPD's weights, normalised, and its own equation for σ."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.estimator import Dpd, Estimator
from dpdncv_cli.core.families.location_scale import LocationScale
from dpdncv_cli.core.families.location_scale_loss import LocationScaleLoss
from dpdncv_cli.core.solver.descent import Problem


@dataclass(frozen=True, eq=False)
class LogDpd(LocationScaleLoss):
    """At a given σ this is the DPD loss, since normalising the weights only rescales λ."""

    def estimated(self, eta: Floats) -> tuple[Self, float]:
        """σ² = (1 + α) Σ w r² / Σ w."""
        w, s = self.weights(eta) * self.counted, self.law.residuals(eta)
        step = math.log((1 + self.alpha) * (w * s @ s) / (w.sum() + 1e-300) + 1e-300) / 2
        return replace(self, law=self.law.rescaled(step)), abs(step)

    def drift(self, estimated: LocationScale, held: LocationScale) -> int:
        """With many columns this σ collapses too, or is so narrow that the fit loses its rows, and then swells."""
        return -int(not max(held.sigma / 2, self.law.least) <= self.law.sigma <= 2 * held.sigma)

    def reported(self, eta: Floats, trusted: Floats, terms: float) -> LocationScale:
        return self.law


class Ldpd(Estimator):
    def make_loss(self) -> Dpd:
        return LogDpd((loss := super().make_loss()).law, loss.alpha, loss.counted)

    def estimates(self, problem: Problem) -> bool:
        return True
