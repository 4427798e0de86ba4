"""The distribution of a shrunken fit's errors, estimated from the leave-one-out predictions.

A row's own fitted value may be exact, so σ, the dispersion and the outliers all come from its prediction by the other
rows. They are estimated with the robust start's mixture of inliers and outliers, while η is held at those predictions.
The start is the default fit's robust first fit, and η is the linear predictor. No coefficient is estimated here, so the
mixture's steps are told of 0 terms. The search rows are all rows of a short table, and a draw from a long one.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats
from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.families.loss import RowAssessment
from dpdncv_cli.core.objective import AnyDpdLoss
from dpdncv_cli.core.search.mixture import MAX_EM_STEPS, MixtureFit, OutlierMixture, em_should_stop
from dpdncv_cli.core.shrinkage.learner import ShrinkageFit

# The inliers must be this share of the rows that the fit used. A distribution with fewer has only found a tight core.
MIN_INLIER_SHARE = 0.85
# The mixture is fitted on the search rows. This many E steps then give every row its probability of being an inlier.
N_E_STEPS_ON_ALL_ROWS = 2


class _FixedEtaMixture(OutlierMixture):
    """The mixture of inliers and outliers about a linear predictor that does not move."""

    def run_em(self, initial: MixtureFit, design: Floats | None = None, rival_deviance: float = math.inf) -> MixtureFit:
        """The fit after EM on the nuisance parameters alone, which may give up on beating `rival_deviance`.

        The `design` is not used, and the criterion has no penalty for columns, since no coefficient is estimated.
        Both `deviance` and `criterion` are the mixture's -2 log-likelihood, with its priors and complexity penalty.
        """
        family = initial.family
        inlier_probability = initial.inlier_probability
        deviance = math.inf
        for _ in range(MAX_EM_STEPS):
            family = family.with_nuisance_step(initial.eta, self.sample_weights * inlier_probability, n_terms=0)
            previous_deviance = deviance
            deviance, inlier_probability = self.e_step(family, initial.eta, inlier_probability, n_terms=0)
            if em_should_stop(previous_deviance, deviance, n_terms=0, rival_deviance=rival_deviance):
                break
        criterion = float(deviance + self.complexity_penalty(family, inlier_probability, size=0))
        return replace(
            initial, family=family, inlier_probability=inlier_probability, deviance=criterion, criterion=criterion
        )


def fit_error_distribution_loss(estimator: DpdEstimator, shrunken: ShrinkageFit) -> AnyDpdLoss:
    """A DPD loss like the default fit's, whose distribution is that of the inliers' leave-one-out errors.

    The inliers are the rows with a probability over 1/2 in the mixture. If the mixture has no valid fit, or its inliers
    are not over `MIN_INLIER_SHARE` of the rows that the shrunken fit used, all of those rows are the inliers.
    """
    sample = estimator.sample
    start = estimator.start
    eta = shrunken.loo_eta
    sample_weights = sample.cases.weights

    mixture_fit = _fit_mixture_on_search_rows(estimator, shrunken)
    family = mixture_fit.family.transferred_to(sample.family, eta)
    mixture = OutlierMixture(sample, start.mixture.is_x_outlier if start.mixture.is_robust else None)
    inlier_probability: Floats = shrunken.has_weight.astype(float)
    for _ in range(N_E_STEPS_ON_ALL_ROWS):
        inlier_probability = mixture.e_step(family, eta, inlier_probability, n_terms=0).inlier_probability

    is_inlier = inlier_probability > 0.5
    fitted_weights = sample_weights * shrunken.has_weight
    if mixture_fit.criterion < math.inf and fitted_weights @ is_inlier > MIN_INLIER_SHARE * fitted_weights.sum():
        inlier_weights = sample_weights * is_inlier
    else:
        # The mixture failed, so the start's distribution is fitted to all rows that the shrunken fit used.
        family = start.fit.family.with_nuisance_step(eta, fitted_weights, n_terms=0)
        inlier_weights = fitted_weights

    is_bad_leverage = start.mixture.is_x_outlier & ~shrunken.has_weight
    assessment = RowAssessment(
        eta=eta,
        sample_weights=sample_weights,
        inlier_weights=inlier_weights,
        is_bad_leverage=is_bad_leverage,
        total_weight=sample.cases.total_weight,
        inlier_probability=inlier_probability,
    )
    alpha = float(estimator.options.alpha or 0)
    loss = family.loss_class.from_start(family.distribution, alpha, assessment)
    return loss.with_inlier_nuisance(eta, inlier_weights, n_terms=0)


def _fit_mixture_on_search_rows(estimator: DpdEstimator, shrunken: ShrinkageFit) -> MixtureFit:
    """The best variant of the start's mixture about the leave-one-out predictions, on the rows that a search uses."""
    sample = estimator.sample
    start = estimator.start
    rows = sample.screening.search_rows
    is_x_outlier = start.mixture.is_x_outlier[rows] if start.mixture.is_robust else None
    mixture = _FixedEtaMixture(sample.search_subsample, is_x_outlier)
    family = start.fit.family.subset_rows(rows).with_case_counts(mixture.sample.cases.independent_weights)
    inlier_probability = shrunken.has_weight[rows].astype(float)
    initial = MixtureFit(NO_INDICES, np.empty(0), shrunken.loo_eta[rows], family, inlier_probability)
    return mixture.select_distribution(mixture.run_em(initial))
