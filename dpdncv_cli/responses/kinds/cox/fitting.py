"""The family of Cox's model, and its fitted form: from an estimate, and to and from a model file.

A row's hazard is its stratum's baseline hazard times exp(η - reference η + offset). A spell is the rows that make up
one subject's unbroken follow-up, which are judged as outliers together.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import median
from dpdncv_cli.core.families.cox import Cox, RiskSets, SurvivalOutliers
from dpdncv_cli.core.families.cox_loss import PartialLikelihood
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.errors import require
from dpdncv_cli.options import FitOptions
from dpdncv_cli.responses.estimate import Estimate
from dpdncv_cli.responses.jobs.families import FamilyBuilder
from dpdncv_cli.responses.jobs.storing import Storage
from dpdncv_cli.responses.kinds.cox.baseline import MAX_PERIODS, BaselineEstimator, BaselineHazard, BaselineUncertainty
from dpdncv_cli.responses.kinds.cox.response import CoxResponse, FittedCox, spell_codes
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import total_offset
from dpdncv_cli.responses.response import FittedResponse


class CoxFamilyBuilder(FamilyBuilder):
    """Builds the family whose loss is the partial likelihood, and estimates the baseline hazards after the fit."""

    response: CoxResponse

    def make_family(self, observed: Observed, options: FitOptions) -> Family:
        """Return the family for these times, with their events, entry times, strata and spells."""
        events = observed.auxiliary["event"]
        entries = observed.auxiliary_or("entry", -np.inf)
        row_strata = self.response.strata(observed).row_strata
        sampling_weights = 1.0 if observed.sampling_weights is None else observed.sampling_weights
        distribution = Cox.from_times(
            observed.y, events, entries, row_strata, observed.frequencies, total_offset(observed), sampling_weights
        )
        spells = spell_codes(observed)
        outliers = SurvivalOutliers(events, distribution.null_cumulative_hazard, spells=spells)
        return Family(replace(distribution, spells=spells), outliers, PartialLikelihood)

    def make_fitted(self, estimate: Estimate) -> FittedResponse:
        """Return the fitted model, with the baseline hazards of a row at the reference η, which is the rows' mean η.

        In both the mean and the hazards, a row counts by its weight in the population times its robustness weight.
        """
        observed = estimate.observed
        loss = estimate.loss
        assert isinstance(loss, PartialLikelihood)
        weights = observed.weights * loss.fitted_robustness_weights(estimate.eta)
        reference_eta = float(np.average(estimate.eta, weights=weights))
        risk_sets = RiskSets(loss.distribution, estimate.eta - reference_eta, weights)
        terms = estimate.standardised_terms() if estimate.standardised_terms else None
        baselines = BaselineEstimator(risk_sets, observed, terms)
        return FittedCox(
            kind=self.response,
            method=estimate.options.method,
            alpha=float(estimate.options.alpha or 0),
            cutoff=estimate.cutoff,
            typical_information=loss.typical_precision(estimate.eta),
            reference_eta=reference_eta,
            baseline_hazards=[baselines.of_stratum(*stratum) for stratum in self.response.rows_by_stratum(observed)],
            horizon=median(observed.y, observed.weights),
        )


class CoxStorage(Storage):
    """Stores a `FittedCox` under the model file's `survival`."""

    def to_stored(self, fitted: Any) -> dict[str, Any]:
        """Return `survival`, with the event, the auxiliary columns and the baseline hazards."""
        survival = {
            "event": fitted.kind.event,
            "sides": fitted.kind.auxiliary,
            "typical": fitted.reference_eta,
            "horizon": fitted.horizon,
            "information": fitted.typical_information,
            "baselines": [_store_baseline(baseline) for baseline in fitted.baseline_hazards],
            "competing": fitted.kind.competing_labels,
        }
        return {"survival": survival, "noise": {"extra_variance": 0.0}}

    def from_stored(self, stored: Any) -> FittedResponse:
        """Rebuild the response and its baseline hazards. The file must have no σ."""
        survival = stored.survival
        require(survival is not None and stored.sigma is None, "survival")
        auxiliary = {role: feature.restored() for role, feature in survival.sides.items()}
        response = CoxResponse(
            stored.response, stored.family, auxiliary, event=survival.event, competing_labels=tuple(survival.competing)
        )
        n_terms = len(stored.geometry.gram) if stored.geometry else 0
        n_factors = len(response.stratum_roles)
        return FittedCox(
            kind=response,
            method=stored.method,
            alpha=stored.alpha or 0.0,
            cutoff=stored.cutoff,
            typical_information=survival.information,
            reference_eta=survival.typical,
            baseline_hazards=[_restore_baseline(baseline, n_factors, n_terms) for baseline in survival.baselines],
            horizon=survival.horizon,
        )


def _store_baseline(baseline: BaselineHazard) -> dict[str, Any]:
    """Return the fields of one baseline in the model file."""
    return vars(baseline) | {"uncertainty": baseline.uncertainty._asdict() if baseline.uncertainty else None}


def _restore_baseline(stored: Any, n_factors: int, n_terms: int) -> BaselineHazard:
    """Check that a stored baseline is a rising step function with a code for each factor, and rebuild it."""
    require(stored.times == sorted(stored.times), "baselines")
    require(stored.cumulative == sorted(stored.cumulative), "baselines")
    require(len(stored.times) == len(stored.cumulative), "baselines")
    require(len(stored.codes) == n_factors, "baselines")
    uncertainty = None
    if stored.uncertainty:
        variance = stored.uncertainty.variance
        term_means = stored.uncertainty.term_means
        require(len(variance) == len(stored.times) and variance == sorted(variance), "baselines")
        require([len(means) for means in term_means] == [n_terms] * min(len(variance), MAX_PERIODS), "baselines")
        uncertainty = BaselineUncertainty(np.array(variance), np.reshape(term_means, (len(term_means), n_terms)))
    return BaselineHazard(stored.codes, np.array(stored.times), np.array(stored.cumulative), stored.end, uncertainty)
