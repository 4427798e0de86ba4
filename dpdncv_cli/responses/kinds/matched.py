"""Two labels in matched sets, under the conditional likelihood. η is the log odds ratio within a set.

A case is a row with the positive label, and a control any other. A fitted row is judged by its chance of being a case,
given how many of its set are. A new row has no such chance, so its prediction is its odds ratio against a typical row.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.glm import MAX_ETA
from dpdncv_cli.core.families.loss import DpdLoss
from dpdncv_cli.core.families.matched import ConditionalLoss, MatchedOutliers, MatchedSets
from dpdncv_cli.data.feature import Feature
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.options import FitOptions
from dpdncv_cli.responses.estimate import IntervalInputs
from dpdncv_cli.responses.jobs.wording import Fields
from dpdncv_cli.responses.kind import Kind
from dpdncv_cli.responses.kinds import binomial
from dpdncv_cli.responses.kinds.binary import (
    BinaryDiagnostics,
    BinaryReader,
    BinaryResponse,
    BinaryStorage,
    BinaryWording,
    FittedBinary,
)
from dpdncv_cli.responses.kinds.binomial import BRIER_SCORE, LOG_LOSS, BinomialScorer
from dpdncv_cli.responses.kinds.glm import FittedGlm, GlmFamilyBuilder, GlmForecaster
from dpdncv_cli.responses.observed import MATCHED_SET, Observed
from dpdncv_cli.responses.offsets import total_offset
from dpdncv_cli.responses.response import FittedResponse, Response
from dpdncv_cli.responses.scores import Forecast, Metric, MetricValue, mean_with_influence, ratio_with_influence
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.sql import SqlWriter
from dpdncv_cli.responses.words import matched as words
from dpdncv_cli.responses.words.structs import Sentences, Vocabulary


@dataclass(frozen=True)
class MatchedResponse(BinaryResponse):
    """Two labels whose rows are in sets. New rows have other sets, so only the names of the columns are kept."""

    set_columns: tuple[str, ...] = field(default=(), kw_only=True)

    no_interval_reason = words.NO_INTERVAL_REASON
    has_meaningful_total = False
    has_meaningful_intercept = False
    absorbs_as_strata = True
    bytes_per_row_and_equation = 900

    @property
    def matching_columns(self) -> tuple[str, ...]:
        """The columns of --strata."""
        return self.set_columns

    @property
    def vocabulary(self) -> Vocabulary:
        return words.VOCABULARY


def matched_distribution(observed: Observed) -> MatchedSets:
    """Return the distribution of these rows' labels, given their sets."""
    set_codes = observed.matched_sets
    assert set_codes is not None
    base_rate = float(np.average(observed.y, weights=observed.weights))
    return MatchedSets(observed.y, total_offset(observed), base_rate=base_rate, set_codes=set_codes)


@dataclass(frozen=True)
class FittedMatched(FittedBinary):
    """A fitted conditional logistic model. Its `mean` and its `residuals` need the rows' sets."""

    kind: MatchedResponse
    reference_eta: float = 0.0
    """The mean η of the fitted inliers, at which the odds ratio is 1."""

    def distribution(self, observed: Observed) -> MatchedSets:
        """Return the distribution of these rows' labels, given their sets."""
        return matched_distribution(observed)

    def make_loss(self, distribution: Any, eta: Floats) -> DpdLoss[Any]:
        """Return the conditional loss at the fit's α. It fixes no weights, so `eta` is not used."""
        return ConditionalLoss(distribution, self.alpha)

    @property
    def estimator(self) -> str:
        return self.method if self.alpha else "conditional likelihood"


class MatchedReader(BinaryReader):
    """Reads two labels, and gives their rows the sets of --strata."""

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
        """Read the labels and any offset, as for rows that are not matched."""
        labels, observed = super().read(source, family)
        return MatchedResponse(labels.name, family, labels.auxiliary, labels.levels), observed

    def with_strata(self, observed: Observed, factors: Sequence[tuple[Feature, Indices]]) -> tuple[Response, Observed]:
        """Make a set of each combination of the factors' levels."""
        level_codes = np.column_stack([codes for _, codes in factors])
        _, set_codes = np.unique(level_codes, axis=0, return_inverse=True)
        assert isinstance(self.response, MatchedResponse)
        response = replace(self.response, set_columns=tuple(feature.column for feature, _ in factors))
        return response, replace(observed, auxiliary=observed.auxiliary | {MATCHED_SET: 1.0 * set_codes.ravel()})


class MatchedFamilyBuilder(GlmFamilyBuilder):
    """Builds the family whose loss is conditional on the sets."""

    fitted_class = FittedMatched

    def make_family(self, observed: Observed, options: FitOptions) -> Family:
        """Return the family of these labels in their sets."""
        distribution = matched_distribution(observed)
        outliers = MatchedOutliers(observed.y, distribution.base_rate, case_shares=distribution.layout.case_shares)
        return Family(distribution, outliers, ConditionalLoss)


class MatchedStorage(BinaryStorage):
    """Stores a fit to matched sets as one to two labels, with `link.matched`."""

    response_class = MatchedResponse
    fitted_class = FittedMatched

    def to_stored(self, fitted: Any) -> dict[str, Any]:
        """Return the fields of two labels, with the columns of the sets and the reference η."""
        stored = super().to_stored(fitted)
        stored["link"]["matched"] = {"columns": fitted.kind.set_columns, "typical": fitted.reference_eta}
        return stored

    def with_parameters(self, fitted: Any, stored: Any) -> FittedGlm:
        """Restore the columns of the sets and the reference η."""
        fitted = super().with_parameters(fitted, stored)
        assert isinstance(fitted, FittedMatched)
        matching = stored.link.matched
        kind = replace(fitted.kind, set_columns=tuple(matching.columns))
        return replace(fitted, kind=kind, reference_eta=matching.typical)


class MatchedForecaster(GlmForecaster):
    """Predicts each row's odds ratio against a typical row."""

    fitted: FittedMatched

    def prediction_sql(self, sql: SqlWriter, etas: Sequence[str], offset: str) -> dict[str, str]:
        """Return the ratio against a typical row."""
        return {"prediction": sql.exp(f"{etas[0]} - {sql.number(self.fitted.reference_eta)}{offset}", MAX_ETA)}

    def predictions(
        self, observed: Observed, eta: Floats, interval: IntervalInputs | None, has_response: bool
    ) -> ResultTable:
        """Return the odds ratio as `prediction`. A residual would need the row's whole set, so there is none."""
        log_ratios = eta - self.fitted.reference_eta + total_offset(observed)
        return {"prediction": np.exp(np.clip(log_ratios, -MAX_ETA, MAX_ETA))}

    def with_eta_range(self, eta: Floats, is_inlier: Mask) -> FittedResponse:
        """Return the fit whose reference is the mean of the inliers' η."""
        return replace(self.fitted, reference_eta=float(eta[is_inlier].mean()))


class MatchedScorer(BinomialScorer):
    """Scores each row's chance of being a case, given how many of its set are."""

    def metrics(self, observed: Observed) -> list[Metric]:
        """Return the log loss and the Brier score of those chances, and the concordance within the sets."""
        concordance = Metric("concordance", "Concordance", "pairs ranked rightly in a set", _concordance_in_sets)
        return [LOG_LOSS, BRIER_SCORE, concordance]

    def given_other_rows(self, observed: Observed, forecast: Forecast) -> Forecast:
        """Return the forecast with each row's chance within its set as its `prediction`."""
        return forecast | {"prediction": matched_distribution(observed).mean(forecast["eta"])}

    def null_forecast(self, training: Observed, new: Observed, whole: Observed) -> Forecast:
        """Forecast that the rows of a set differ only by any offset."""
        return {"eta": np.zeros(len(new.y))}


def _concordance_in_sets(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the share of the pairs of a case and a control of one set in which the case ranks higher. Ties count half.

    By Mann and Whitney, a set with d cases has Σ their ranks - d (d + 1)/2 such pairs.
    """
    layout = matched_distribution(observed).layout
    sets = layout.set_of_row
    if not layout.is_informative.any():
        return MetricValue(math.nan, observed.y * math.nan)
    # These keys sort the rows by set, and then by their log odds.
    _, score_ranks = np.unique(forecast["eta"] + total_offset(observed), return_inverse=True)
    _, key_of_row, n_tied = np.unique(sets * len(sets) + score_ranks, return_inverse=True, return_counts=True)
    mid_ranks = (np.cumsum(n_tied) - (n_tied - 1) / 2)[key_of_row] - layout.first_positions[sets]
    concordant = observed.y * (mid_ranks - (layout.n_cases[sets] + 1) / 2)
    pairs = observed.y * (layout.sizes - layout.n_cases)[sets]
    return ratio_with_influence(mean_with_influence(observed, concordant), mean_with_influence(observed, pairs))


class MatchedWording(BinaryWording):
    """The wording of a fit to matched sets."""

    @property
    def sentences(self) -> Sentences:
        return words.SENTENCES

    def comparison_fields(self, ours: Mapping[str, float], null: Mapping[str, float]) -> Fields:
        """Return no further field."""
        return {}

    def parameter_fields(self, observed: Observed) -> Fields:
        """Return the numbers of cases and of sets."""
        return super().parameter_fields(observed) | {"n_sets": len(matched_distribution(observed).layout.sizes)}


KIND = Kind(
    response=MatchedResponse,
    reader=MatchedReader,
    family_builder=MatchedFamilyBuilder,
    scorer=MatchedScorer,
    forecaster=MatchedForecaster,
    diagnostics=BinaryDiagnostics,
    storage=MatchedStorage,
    wording=MatchedWording,
    simulator=binomial.simulator,
)
