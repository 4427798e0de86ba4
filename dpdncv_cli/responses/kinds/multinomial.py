"""Three or more labels with no order, under the multinomial logit. η has a column for each label.

The difference of two columns is the log odds of one label against the other.
"""

from __future__ import annotations

import shlex
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.loss import DpdLoss
from dpdncv_cli.core.families.multinomial import CategoricalOutliers, Multinomial, MultinomialLoss
from dpdncv_cli.core.joint.curvature import softmax
from dpdncv_cli.data.level_order import declared_order, grade_order
from dpdncv_cli.data.levels import find_control_level, resolve_level
from dpdncv_cli.errors import require
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import quote
from dpdncv_cli.responses.estimate import Estimate
from dpdncv_cli.responses.jobs.families import FamilyBuilder
from dpdncv_cli.responses.jobs.simulating import Simulator, label_contaminators
from dpdncv_cli.responses.jobs.wording import Fields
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
    mislabel,
)
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import FittedResponse
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.sql import MAX_LOGIT, SqlWriter
from dpdncv_cli.responses.words import categorical as words
from dpdncv_cli.responses.words.structs import Sentences, Vocabulary

# In a simulation, each label's linear predictor is this multiple of a single η.
SIMULATED_LABEL_SLOPES = (0, 1, -1, 0.5)


@dataclass(frozen=True)
class MultinomialResponse(CategoricalResponse):
    """A response of unordered labels, one of which is the `reference` for the others' odds."""

    has_equation_per_label = True

    @property
    def vocabulary(self) -> Vocabulary:
        return words.MULTINOMIAL_VOCABULARY


@dataclass(frozen=True)
class FittedMultinomial(FittedCategorical):
    """A fitted multinomial distribution. Its η has the shape (n, K)."""

    def noise_free_probabilities(self, eta: Floats) -> Floats:
        """Return exp(η_k) / Σ_j exp(η_j) for each row and label k, of shape (n, K), before any label noise."""
        return softmax(eta.T).T

    def noise_free_probabilities_sql(self, sql: SqlWriter, etas: list[str]) -> list[str]:
        """Return 1 / Σ_j exp(η_j - η_k) for each label k."""
        return [f"1 / ({' + '.join(sql.exp(f'{other} - {own}', MAX_LOGIT) for other in etas)})" for own in etas]


class MultinomialReader(CategoricalReader):
    """Reads unordered labels, and chooses their reference."""

    response_class = MultinomialResponse

    @classmethod
    def order_levels(cls, source: ResponseColumns, labels: list[str]) -> list[str]:
        """Return the labels in the order in which they were read, since their order has no meaning."""
        return labels

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[CategoricalResponse, Observed]:
        """Read the labels. The reference is that of --reference, or one named like a control, or else the first."""
        response, observed = super().read(source, family)
        labels = response.classes
        column = source.response
        is_ordered = column.position in column.table.level_orders
        grades = declared_order(column.table, column.position, labels) if is_ordered else grade_order(labels)
        if grades and source.options.family is None:
            source.warnings.append(words.LOOK_LIKE_GRADES.format(levels=shlex.quote(",".join(grades))))
        if source.reference is None:
            reference = find_control_level(labels) or labels[0]
        else:
            subject = f"--reference: the response {quote(response.name)}"
            reference = resolve_level(labels, source.reference, source.response.table.number_format, subject)
        return replace(response, reference=labels.index(reference)), observed


class MultinomialFamilyBuilder(FamilyBuilder):
    """Builds the multinomial family."""

    response: MultinomialResponse

    def make_family(self, observed: Observed, options: FitOptions) -> Family:
        """Return the multinomial logit with its density power divergence loss, and the model of wrong labels."""
        distribution = Multinomial.from_labels(observed.y, observed.weights, len(self.response.levels))
        return Family(distribution, CategoricalOutliers(observed.y, distribution.class_shares), MultinomialLoss)

    def make_fitted(self, estimate: Estimate) -> FittedResponse:
        """Return the fitted distribution, with the share of labels that seem drawn at random estimated at α > 0.

        The typical information about η is the mean of p (1 - p) over the labels' shares p.
        """
        proportions = self.response.level_proportions(estimate.observed)
        fitted = FittedMultinomial(
            kind=self.response,
            method=estimate.options.method,
            alpha=float(estimate.options.alpha or 0),
            cutoff=estimate.cutoff,
            typical_information=float(np.mean(proportions * (1 - proportions))),
            proportions=proportions,
            label_noise_rate=0.0,
        )
        return fitted.with_label_noise_rate(estimate.observed, estimate.eta)


class MultinomialStorage(CategoricalStorage):
    """Stores a fit to unordered labels. The reference is kept with the model's equations, under `by_label`."""

    def from_stored(self, stored: Any) -> FittedResponse:
        """Rebuild the fit with its reference label. The file's equations must be for the same labels."""
        fitted = FittedMultinomial(**self.shared_fields(stored, MultinomialResponse))
        require(stored.by_label and stored.by_label.labels == fitted.kind.classes, "by_label")
        return replace(fitted, kind=replace(fitted.kind, reference=stored.by_label.reference))


class MultinomialDiagnostics(CategoricalDiagnostics):
    """Checks a fit to unordered labels. Influence is not available for it."""

    def loss_and_eta(
        self, observed: Observed, eta: Floats, sample_weights: Floats | float
    ) -> tuple[DpdLoss[Any], Floats]:
        """Raise `NotImplementedError`: only the rows' influence needs this, and it is refused for this kind."""
        raise NotImplementedError("Its model has no sandwich, which is all that asks for this.")


class MultinomialWording(CategoricalWording):
    """The wording of a fit to labels with no order."""

    @property
    def sentences(self) -> Sentences:
        return words.MULTINOMIAL_SENTENCES

    def assumption_fields(self, is_linear: bool, predicts: bool) -> Fields:
        """Return the sentence on how the labels' equations were fitted, which depends on the goal."""
        return {"estimation": words.STACKED_FITS if predicts else words.SHARED_COLUMNS}


def simulator(family: str) -> Simulator:
    """Return the simulator of four labels."""
    return Simulator(draw=_draw_labels, contaminators=label_contaminators(mislabel))


def _draw_labels(eta: Floats, sigma: float, rng: np.random.Generator) -> Floats:
    """Draw each row's label from the multinomial logit, as the one with the largest slope × η plus Gumbel noise."""
    eta_by_label = np.outer(eta, SIMULATED_LABEL_SLOPES)
    utilities = eta_by_label + rng.gumbel(size=eta_by_label.shape)
    return utilities.argmax(axis=1).astype(float)


KIND = Kind(
    response=MultinomialResponse,
    reader=MultinomialReader,
    family_builder=MultinomialFamilyBuilder,
    scorer=CategoricalScorer,
    forecaster=CategoricalForecaster,
    diagnostics=MultinomialDiagnostics,
    storage=MultinomialStorage,
    wording=MultinomialWording,
    simulator=simulator,
)
