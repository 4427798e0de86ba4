"""Ordered grades, under the proportional-odds model: the log odds of a grade above the k-th are η - cutpoint[k].

There are K grades, with codes from 0. Label noise is the share of the rows whose grade seems drawn at random. DPD is
the density power divergence, whose robustness is α.
"""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.loss import DpdLoss
from dpdncv_cli.core.families.multinomial import CategoricalOutliers
from dpdncv_cli.core.families.ordinal import OrdinalLoss, ProportionalOdds
from dpdncv_cli.data.cells import normalise_level
from dpdncv_cli.data.levels import resolve_level
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.errors import InputError, require
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import Phrase, examples, quote
from dpdncv_cli.responses.concordance import concordance_metric
from dpdncv_cli.responses.estimate import Estimate
from dpdncv_cli.responses.jobs.families import FamilyBuilder
from dpdncv_cli.responses.jobs.simulating import Simulator, label_contaminators
from dpdncv_cli.responses.jobs.wording import fill, join_names
from dpdncv_cli.responses.kind import Kind
from dpdncv_cli.responses.kinds.categorical import (
    CategoricalDiagnostics,
    CategoricalForecaster,
    CategoricalReader,
    CategoricalResponse,
    CategoricalScorer,
    CategoricalStorage,
    CategoricalWording,
    FittedCategorical,
    level_codes_of,
    mislabel,
)
from dpdncv_cli.responses.labels import restore_label_types
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import FittedResponse
from dpdncv_cli.responses.scores import Forecast, Metric
from dpdncv_cli.responses.source import ResponseColumns, SourceColumn
from dpdncv_cli.responses.sql import SqlWriter
from dpdncv_cli.responses.words import categorical as words
from dpdncv_cli.responses.words.structs import Sentences, Vocabulary

# A row's information about η is a third at most, and about this with a few grades.
TYPICAL_INFORMATION = 0.3
# A summary's line has room for this many grades.
MAX_LISTED_GRADES = 5
# A model file with a cutpoint as far out as this is damaged.
MAX_STORED_CUTPOINT = 1e100
# The cutpoints between the four grades of a simulation.
SIMULATED_CUTPOINTS = (-2, 0, 2)


@dataclass(frozen=True)
class OrdinalResponse(CategoricalResponse):
    """A response of grades, whose codes rise from the lowest grade to the highest."""

    bytes_per_row_and_equation = 680
    has_meaningful_intercept = False

    def mean_derivative(self, fitted_values: Floats) -> float:
        """Return a constant in place of dμ/dη, by which a raw residual is divided to put it on the scale of η.

        The raw residual is P(lower grade) - P(higher grade), whose mean slope is a row's information about η.
        """
        return TYPICAL_INFORMATION

    @property
    def vocabulary(self) -> Vocabulary:
        return words.ORDINAL_VOCABULARY


@dataclass(frozen=True)
class FittedOrdinal(FittedCategorical):
    """A fitted proportional-odds distribution."""

    cutpoints: Floats
    """The K - 1 rising cutpoints, on the scale of η with its intercept."""
    intercept: float
    """The intercept in η. It is redundant beside the cutpoints, so those are reported with it taken out."""

    def distribution(self, codes: Floats) -> ProportionalOdds:
        """Return the fitted distribution for rows whose grades have these codes."""
        return ProportionalOdds(codes, self.proportions, self.cutpoints)

    def noise_free_probabilities(self, eta: Floats) -> Floats:
        """Return P(y = k) = expit(cutpoint[k] - η) - expit(cutpoint[k - 1] - η), of shape (n, K).

        The cutpoints beyond the two ends are -∞ and ∞.
        """
        # The probabilities do not depend on the observed grades, so η serves as a placeholder for them.
        return self.distribution(eta).class_probabilities(eta).T

    def noise_free_probabilities_sql(self, sql: SqlWriter, etas: list[str]) -> list[str]:
        """Return the differences between the probabilities of being above one cutpoint and above the next."""
        above = [sql.expit(f"{etas[0]} - {sql.number(cutpoint)}") for cutpoint in self.cutpoints]
        return [f"{higher} - {lower}" for higher, lower in pairwise(["1", *above, "0"])]

    def mean_grade(self, eta: Floats) -> Floats:
        """Return each row's expected grade before any label noise, with the grades numbered from 1."""
        return self.noise_free_probabilities(eta) @ np.arange(1, len(self.proportions) + 1)

    def raw_residuals(self, observed: Observed, probabilities: Floats) -> Floats:
        """Return the probability of a lower grade than the observed, less that of a higher (Li and Shepherd, 2012)."""
        signs = np.sign(observed.y[:, None] - np.arange(len(self.proportions)))
        return (probabilities * signs).sum(axis=1)

    @property
    def nuisance(self) -> dict[str, Any]:
        """The cutpoints for an η with no intercept, under names such as `low|middle`."""
        names = [f"{lower}|{higher}" for lower, higher in pairwise(self.kind.classes)]
        cutpoints = (self.cutpoints - self.intercept).tolist()
        return {"parameters": dict(zip(names, cutpoints, strict=True))}


class OrdinalReader(CategoricalReader):
    """Reads grades, and finds their order."""

    response_class = OrdinalResponse

    @classmethod
    def order_levels(cls, source: ResponseColumns, labels: list[str]) -> list[str]:
        """Return the grades from low to high: by --levels, by the file's own order, or by their numbers or codes."""
        column = source.response
        table = column.table
        name = quote(column.name)
        if source.options.levels:
            order = _resolve_requested_order(source.options.levels, labels, column)
        elif column.position in table.level_orders:
            declared = [normalise_level(level, table.number_format) for level in table.level_orders[column.position]]
            order = [level for level in declared if level in labels]
        elif column.holds_text and column.position not in table.codebooks:
            example = shlex.quote(",".join(labels))
            raise InputError(
                f"The response {name} is text, which has no order. Give it from low to high: --levels {example}."
            )
        else:
            order = labels
        unlisted = [label for label in labels if label not in order]
        if unlisted:
            raise InputError(
                f"--levels lacks {examples(unlisted)}, which the response {name} has. Add it, or name it in --na."
            )
        return order


def _resolve_requested_order(entries: Sequence[str], labels: list[str], column: SourceColumn) -> list[str]:
    """Return the labels that --levels names, in its order. An entry is split at commas unless it is itself a label."""
    spellings: list[str] = []
    for entry in entries:
        if entry in labels:
            spellings.append(entry)
        else:
            spellings.extend(entry.split(","))
    subject = f"--levels: the response {quote(column.name)}"
    order = [resolve_level(labels, spelling, column.table.number_format, subject) for spelling in spellings]
    if len(set(order)) < len(order):
        raise InputError("--levels names a level twice. Give each once, from the lowest to the highest.")
    return order


class OrdinalFamilyBuilder(FamilyBuilder):
    """Builds the proportional-odds family."""

    response: OrdinalResponse

    def make_family(self, observed: Observed, options: FitOptions) -> Family:
        """Return the proportional-odds distribution with its DPD loss, and the model of wrong grades."""
        distribution = ProportionalOdds.from_grades(observed.y, observed.weights, len(self.response.levels))
        return Family(distribution, CategoricalOutliers(observed.y, distribution.class_shares), OrdinalLoss)

    def make_fitted(self, estimate: Estimate) -> FittedResponse:
        """Return the fitted distribution, with the cutpoints that minimise the loss at the fitted η.

        At α > 0 the rate of label noise is estimated too.
        """
        loss = estimate.loss
        assert loss is not None
        distribution = loss.with_inlier_nuisance(estimate.eta, estimate.observed.weights, n_terms=0).distribution
        fitted = FittedOrdinal(
            kind=self.response,
            method=estimate.options.method,
            alpha=float(estimate.options.alpha or 0),
            cutoff=estimate.cutoff,
            typical_information=loss.typical_precision(estimate.eta),
            proportions=distribution.class_shares,
            label_noise_rate=0.0,
            cutpoints=distribution.cutpoints,
            intercept=estimate.intercept,
        )
        return fitted.with_label_noise_rate(estimate.observed, estimate.eta)


class OrdinalStorage(CategoricalStorage):
    """Stores a fit to grades, with its cutpoints as `levels.cuts`."""

    def to_stored(self, fitted: Any) -> dict[str, Any]:
        """Return `levels`, with the grades, their shares, the label noise and the cutpoints."""
        stored = super().to_stored(fitted)
        stored["levels"]["cuts"] = fitted.cutpoints
        return stored

    def from_stored(self, stored: Any) -> FittedResponse:
        """Rebuild the fit. The file must have one cutpoint fewer than grades, in rising order."""
        fields = self.shared_fields(stored, OrdinalResponse)
        cutpoints = stored.levels.cuts
        require(len(cutpoints) == len(stored.levels.shares) - 1, "cuts")
        for lower, higher in pairwise(cutpoints):
            require(-MAX_STORED_CUTPOINT < lower < higher < MAX_STORED_CUTPOINT, "cuts")
        return FittedOrdinal(**fields, cutpoints=np.array(cutpoints), intercept=stored.intercept)


class OrdinalScorer(CategoricalScorer):
    """Scores predictions of grades as those of labels, and also by their concordance."""

    def metrics(self, observed: Observed) -> list[Metric]:
        """Return the log loss, the accuracy, the concordance of unequal grades, and the calibration slope."""
        *of_levels, slope = super().metrics(observed)
        return [*of_levels, concordance_metric(sign=1), slope]

    def null_forecast(self, training: Observed, new: Observed, whole: Observed) -> Forecast:
        """Forecast by the grades' shares of the training rows, with the same `rank` for all rows."""
        return super().null_forecast(training, new, whole) | {"rank": np.zeros(len(new.y))}


class OrdinalForecaster(CategoricalForecaster):
    """Predicts grades."""

    fitted: FittedOrdinal

    def scoring_columns(self, observed: Observed, eta: Floats) -> Forecast:
        """Return the grades' probabilities, the likeliest grade's code, and the expected grade as `rank`."""
        return super().scoring_columns(observed, eta) | {"rank": self.fitted.mean_grade(eta)}

    def expected_responses(self, observed: Observed, eta: Floats) -> Floats:
        """Return each row's mean grade: in the grades' own numbers if they are numbers, and otherwise in steps."""
        grades = restore_label_types(list(self.fitted.kind.levels))
        if any(isinstance(grade, str) for grade in grades):
            return self.fitted.mean_grade(eta)
        return self.fitted.noise_free_probabilities(eta) @ np.array(grades, dtype=float)


class OrdinalDiagnostics(CategoricalDiagnostics):
    """Checks a fit to grades."""

    fitted: FittedOrdinal

    def loss_and_eta(
        self, observed: Observed, eta: Floats, sample_weights: Floats | float
    ) -> tuple[DpdLoss[Any], Floats]:
        """Return the DPD loss with the cutpoints held at their estimates, and η as it is."""
        distribution = self.fitted.distribution(level_codes_of(observed).astype(float))
        return DpdLoss(distribution, self.fitted.alpha, sample_weights), eta

    def plot_positions(self, observed: Observed, eta: Floats) -> Floats:
        """Return each row's expected grade, from 1 to K, which its residual is plotted against."""
        return self.fitted.mean_grade(eta)

    def pooling_weights(self, weight_table: ResultTable) -> Floats:
        """Return 1 for a row with any robustness weight, and 0 for the others."""
        return np.where(weight_table["weight"] > 0, 1.0, 0.0)


class OrdinalWording(CategoricalWording):
    """The wording of a fit to ordered grades."""

    @property
    def sentences(self) -> Sentences:
        return words.ORDINAL_SENTENCES

    def response_notes(self, observed: Observed) -> list[Phrase]:
        """Give the order of the grades."""
        grades = self.fitted.kind.classes
        if len(grades) > MAX_LISTED_GRADES:
            grades = [grades[0], grades[1], "…", grades[-1]]
        return [fill(words.ORDER, grades=join_names(grades, " < "))]


def simulator(family: str) -> Simulator:
    """Return the simulator of four grades."""
    return Simulator(draw=_draw_grades, contaminators=label_contaminators(mislabel))


def _draw_grades(eta: Floats, sigma: float, rng: np.random.Generator) -> Floats:
    """Draw each row's grade as the number of cutpoints under η plus logistic noise."""
    latent = eta + rng.logistic(size=len(eta))
    return np.searchsorted(SIMULATED_CUTPOINTS, latent).astype(float)


KIND = Kind(
    response=OrdinalResponse,
    reader=OrdinalReader,
    family_builder=OrdinalFamilyBuilder,
    scorer=OrdinalScorer,
    forecaster=OrdinalForecaster,
    diagnostics=OrdinalDiagnostics,
    storage=OrdinalStorage,
    wording=OrdinalWording,
    simulator=simulator,
)
