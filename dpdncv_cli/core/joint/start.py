"""The start for several labels: each label against the rest proposes columns, and their joint likelihood chooses.

A *start* is the robust fit from which the path of λ begins: its columns, and each row's probability of being an inlier.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dpdncv_cli.core.arrays import Indices, Mask
from dpdncv_cli.core.joint.inference import multinomial_cluster_tests
from dpdncv_cli.core.joint.mixture import MultinomialMixture, multinomial_stepwise
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.cluster_selection import ClusterTests, prune_under_dependence
from dpdncv_cli.core.search.design_effect import calibrate_weights
from dpdncv_cli.core.search.mixture import MixtureFit
from dpdncv_cli.core.search.start import RobustStart, find_start


@dataclass(frozen=True)
class MultinomialStart(RobustStart):
    """The start of a joint fit of several labels, with the binary starts that it was made from."""

    one_vs_rest_starts: dict[int, RobustStart] = field(default_factory=dict)
    """The start of each label against the rest, by the label's code. A label with no rows has none."""

    @cached_property
    def is_saturated(self) -> Mask:
        """The rows whose outlying x gives any label a fitted probability of 0 or 1 against the rest: (n,)."""
        return np.any([start.is_saturated for start in self.one_vs_rest_starts.values()], axis=0)


def one_vs_rest_samples(sample: Sample) -> dict[int, Sample]:
    """For each label's code, the sample whose binary response is that label against the rest."""
    families = sample.distribution.one_vs_rest_families(sample.cases.weighted(sample.cases.frequencies))
    return {code: Sample(sample.screening, family, sample.structure) for code, family in families.items()}


def find_multinomial_start(sample: Sample, robust: bool) -> MultinomialStart:
    """Search each label against the rest, and then the joint likelihood from the union of their columns.

    One label's columns show against the rest even where it is rare. A joint search from none would pass them by. Each
    row begins with its least inlier probability in any label's search, and has no weight if its own label's search
    found it to be a bad leverage point. Unless the search is `robust`, no row is an outlier.
    """
    starts = {code: find_start(binary_sample, robust) for code, binary_sample in one_vs_rest_samples(sample).items()}

    # Only the search of a row's own label can leave it out. Another label's search may find a row far out in X unlike
    # the others only because it has its own label.
    labels = sample.distribution.y
    is_bad_leverage = np.any([start.is_bad_leverage & (labels == code) for code, start in starts.items()], axis=0)
    is_x_outlier = sample.screening.has_high_leverage if robust else None
    mixture = MultinomialMixture(sample, is_x_outlier, sample.cases.weights * ~is_bad_leverage)

    inlier_probability = np.min([start.fit.inlier_probability for start in starts.values()], axis=0)
    # Rows whose outlying x makes their label certain would stall a solver that begins at 0, so they join later.
    is_saturated = np.any([start.is_saturated for start in starts.values()], axis=0)
    proposed_cols = np.unique(np.concatenate([start.fit.cols for start in starts.values()]))
    proposed_cols = drop_reference_levels(sample, proposed_cols)
    fit = mixture.initial_fit(proposed_cols, inlier_probability * ~is_saturated)
    if sample.cases.sampling_weights is not None:
        mixture = calibrate_weights(mixture, fit)
        fit = mixture.run_em(fit)
    fit = multinomial_stepwise(mixture, fit, _addable_columns(sample, proposed_cols))
    if sample.cases.has_design_effects:
        fit = _allow_for_dependence(mixture, fit)
    return MultinomialStart(mixture, fit, one_vs_rest_starts=starts)


def drop_reference_levels(sample: Sample, cols: Indices) -> Indices:
    """`cols`, sorted, without the first level of any factor that has the indicators of all its levels among them."""
    redundant = [levels[0] for levels in sample.structure.factor_columns if np.isin(levels, cols).all()]
    return np.setdiff1d(cols, redundant).astype(np.intp)


def _addable_columns(sample: Sample, proposed_cols: Indices) -> Indices:
    """The candidates that the joint search may add.

    It counts rows as independent. So if they share errors, it may add no column that is steady within clusters or over
    time, unless that is among the `proposed_cols`.
    """
    is_addable = sample.is_candidate.copy()
    dependence = sample.cases.dependence
    if dependence:
        for j in np.flatnonzero(is_addable).tolist():
            values = sample.robust_standardisation.columns.take(np.array([j]))[0]
            is_addable[j] = j in proposed_cols or not dependence.is_persistent(values - values.mean())
    return np.flatnonzero(is_addable)


def _allow_for_dependence(mixture: MultinomialMixture, fit: MixtureFit) -> MixtureFit:
    """The fit without the columns that do not earn their penalty once shared errors are allowed for."""

    def test_all(cols: Indices) -> ClusterTests:
        """The test of each of `cols`, in the fit on them alone."""
        return multinomial_cluster_tests(mixture, mixture.refit_on_columns(fit, cols))

    return prune_under_dependence(mixture, fit, fit.cols, test_all)
