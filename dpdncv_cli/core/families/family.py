"""A response's family, which is all that the rest of the core knows of the response."""

from __future__ import annotations

from typing import Any, NamedTuple

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.families.distribution import Distribution
from dpdncv_cli.core.families.loss import DpdLoss
from dpdncv_cli.core.families.outliers import OutlierModel


class Family(NamedTuple):
    """The distribution of the inliers, that of the outliers, and the loss that a fit minimises.

    The first two hold the responses of the same n rows. The arrays that the methods take have shape (n,).
    """

    distribution: Distribution
    outlier_model: OutlierModel[Any]
    loss_class: type[DpdLoss[Any]] = DpdLoss

    def subset_rows(self, rows: Indices | slice) -> Family:
        """The family of only these rows."""
        return Family(self.distribution.subset_rows(rows), self.outlier_model.subset_rows(rows), self.loss_class)

    def with_case_counts(self, case_counts: Floats) -> Family:
        """The family of rows that stand for so many cases each."""
        return self._replace(distribution=self.distribution.with_case_counts(case_counts))

    def given_only(self, has_weight: Mask) -> Family:
        """The family in which no row depends on those that have no weight."""
        distribution = self.distribution.given_only(has_weight)
        return self if distribution is self.distribution else self._replace(distribution=distribution)

    def with_shares(self, weights: Floats) -> Family:
        """The family in which the classes' overall shares, or a null fit, are those of rows with these weights."""
        distribution = self.distribution.with_shares(weights)
        return Family(distribution, self.outlier_model.with_shares_of(distribution), self.loss_class)

    def transferred_to(self, other: Family, eta: Floats) -> Family:
        """The family with these parameters and the rows of `other`, whose linear predictor is `eta`."""
        distribution = self.distribution.transferred_to(other.distribution, eta)
        outlier_model = self.outlier_model.with_rows_of(other.outlier_model)
        return Family(distribution, outlier_model, self.loss_class)

    def with_nuisance_step(self, eta: Floats, weights: Floats, n_terms: Any) -> Family:
        """The family after one step of the nuisance parameters towards the weighted rows' maximum likelihood."""
        distribution = self.distribution.with_nuisance_step(eta, weights, n_terms)
        return Family(distribution, self.outlier_model, self.loss_class)

    def mixture_densities(
        self, eta: Floats, inlier_probability: Floats, leverage: float
    ) -> tuple[Floats, Floats, Floats]:
        """Each row's density as an inlier, that density under a fit without the row, and its density as an outlier.

        `leverage` is the rows' mean leverage in the fit. Only a continuous response uses it: for others the second
        density is the first. Some outlier models shrink the third to 0 for a row whose residual is small.
        """
        return self.outlier_model.mixture_densities(self.distribution, eta, inlier_probability, leverage)

    def complexity_penalty(self, weights: Floats, inlier_probability: Floats) -> Any:
        """The sum of the distribution's and the outlier model's complexity penalties, in -2 log-likelihood."""
        distribution_penalty = self.distribution.complexity_penalty()
        outlier_penalty = self.outlier_model.complexity_penalty(self.distribution, weights, inlier_probability)
        return distribution_penalty + outlier_penalty
