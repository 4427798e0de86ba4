"""The design effect of sampling weights, by which a weighted likelihood would overstate its evidence.

With the weights s and the rows' scores u, the score Σ s u z of a noise column z has the variance Σ s²u², where the
likelihood takes it for Σ s u². Their ratio is the mean design effect of Rao and Scott (1981):

    δ = Σ s²u² / Σ s u²

It is Kish's Σ s² / Σ s if the weights have nothing to do with the response. It is about 1 if they are precisions, and
far under 1 if rare cases were oversampled. Under the weights s/δ, a noise column gains about 1 in -2 log-likelihood,
as it does without weights. So every criterion, prior and test of the search applies as it stands. What a single
column's design effect adds to δ is left to `cluster_selection.py`.
"""

from __future__ import annotations

from typing import TypeVar

import numpy as np

from dpdncv_cli.core.search.mixture import MixtureFit, OutlierMixture

# The calibrated weights add up to at least so many cases for each term, so that σ keeps some degrees of freedom.
MIN_WEIGHT_PER_TERM = 3

MixtureT = TypeVar("MixtureT", bound=OutlierMixture)


def calibrate_weights(mixture: MixtureT, fit: MixtureFit, n_terms: int = 0) -> MixtureT:
    """The mixture whose sampling weights are divided by their design effect at `fit`. Without any, it is unchanged.

    `n_terms` is the size of the fit that is to follow, if that is larger.
    """
    cases = mixture.sample.cases
    if cases.sampling_weights is None:
        return mixture
    scores = np.atleast_2d(fit.distribution.derivatives(fit.eta).score)  # a row for each linear predictor
    squared_scores = np.nan_to_num(((scores * fit.inlier_probability) ** 2).sum(axis=0))
    weighted_squares = mixture.sample_weights * squared_scores
    if not weighted_squares.any():  # an exact fit
        weighted_squares = mixture.sample_weights
    design_effect = float(np.average(cases.sampling_weights, weights=weighted_squares))

    min_total_weight = MIN_WEIGHT_PER_TERM * max(n_terms, len(fit.beta), 1)
    design_effect = min(design_effect, max(cases.n_effective / min_total_weight, 1.0))
    return type(mixture)(
        mixture.sample.with_design_effect(design_effect),
        mixture.is_x_outlier if mixture.is_robust else None,
        mixture.sample_weights * (cases.design_effect / design_effect),
    )
