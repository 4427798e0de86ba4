"""What the posterior says of each selected column: which others could take its place, and whether it is needed at all.

The *core* is the set of selected columns beside which each one is judged, and `fit` is the mixture's fit on it.
"""

from __future__ import annotations

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.basis.groups import NO_GROUP
from dpdncv_cli.core.posterior.build import MIN_CORRELATION, choose_pool, make_model_of_swaps, make_pooled_model
from dpdncv_cli.core.posterior.evidence import corrected_problems
from dpdncv_cli.core.posterior.model import SLAB_VARIANCES, HeldSet
from dpdncv_cli.core.posterior.sampler import QUICK
from dpdncv_cli.core.search.mixture import MixtureFit, OutlierMixture

# A term and its stand-ins hold this share of the probability of all the columns that could take its place. It is high
# because a model has several terms, and the sets of all of them should hold together.
STAND_IN_COVERAGE = 0.99
# Other sets that could do without a term are sought among this many columns.
REPLACEMENT_POOL_SIZE = 100


def find_stand_ins(mixture: OutlierMixture, fit: MixtureFit, cols: Indices) -> dict[int, Indices]:
    """The stand-ins, likeliest first, of each of the selected `cols` that is in no group and has any.

    Each column off the core that is correlated with the term has the posterior probability of the core with it in the
    term's place, at the likeliest slab variance. That is one visit of the sampler, so nothing is drawn.
    """
    sample = mixture.sample
    if sample.groups:
        cols = cols[sample.groups.group_of_column[cols] == NO_GROUP]
    is_available = sample.is_candidate.copy()
    is_available[fit.cols] = False
    is_correlated = (sample.screening.abs_correlations(cols) >= MIN_CORRELATION) & is_available  # (len(cols), p)
    is_correlated[np.arange(len(cols)), cols] = False
    if sample.structure.signs is not None:
        is_correlated &= _has_allowed_sign_in_place_of(mixture, fit, cols, sample.structure.signs)
    if not is_correlated.any():
        return {}

    others = np.union1d(np.flatnonzero(is_correlated.any(axis=0)), np.setdiff1d(cols, fit.cols))
    pooled = make_model_of_swaps(sample, mixture.weighted_problems(fit), fit.cols, others)
    model = pooled.model
    slab_variance = SLAB_VARIANCES[model.log_posteriors(pooled.held_blocks).argmax()]
    core = HeldSet(model, pooled.held_blocks, slab_variance)
    position_of_col = {col: position for position, col in enumerate(model.cols.tolist())}
    stand_ins = {}
    for col, is_correlated_with_col in zip(cols.tolist(), is_correlated, strict=True):
        if is_correlated_with_col.any():
            position = position_of_col[col]
            log_odds = core.successors(position if position in pooled.held_blocks else None).log_odds
            contenders = np.append(position, np.flatnonzero(is_correlated_with_col[model.cols]))
            stand_ins[col] = model.cols[contenders[1:][_needed_beside_first(log_odds[contenders])]]
    return stand_ins


def _has_allowed_sign_in_place_of(mixture: OutlierMixture, fit: MixtureFit, cols: Indices, signs: Floats) -> Mask:
    """Whether each of the p columns may take the sign that it would need in place of each of `cols`: (len(cols), p)."""
    columns = mixture.standardisation.columns
    slope_of_col = dict(zip(fit.cols.tolist(), fit.beta[len(fit.beta) - len(fit.cols) :], strict=True))
    weights = mixture.sample_weights * fit.inlier_probability
    is_allowed = np.ones((len(cols), len(signs)), dtype=bool)
    for i, values in enumerate(columns.take(cols)):
        covariances = columns.inner_products(weights * (values - np.average(values, weights=weights)))
        is_allowed[i] = slope_of_col.get(int(cols[i]), 0.0) * covariances * signs >= 0
    return is_allowed


def _needed_beside_first(log_odds: Floats) -> Indices:
    """The fewest contenders, likeliest first, that together with the first one hold `STAND_IN_COVERAGE` of the odds.

    The result counts among those after the first.
    """
    odds = np.exp(log_odds - log_odds.max())
    best_first = np.argsort(-odds[1:], kind="stable")
    odds_from_here_on = np.cumsum(odds[1:][best_first][::-1])[::-1]
    return best_first[odds_from_here_on > (1 - STAND_IN_COVERAGE) * odds.sum()]


def replacement_probabilities(mixture: OutlierMixture, fit: MixtureFit, terms: list[Indices]) -> Floats:
    """For each term of the core, how much likelier it is to be absent than the core alone would say: (len(terms),).

    A term is given as its column and then its stand-ins, and is absent from a set that has none of them. Beside the
    rest of the core, that is for want of evidence, which its p-value measures. Any more is because other columns do
    its job.
    """
    sample = mixture.sample
    problems = corrected_problems(mixture, fit)
    pool = np.union1d(choose_pool(sample, problems, fit.cols, REPLACEMENT_POOL_SIZE), np.concatenate(terms))
    pooled = make_pooled_model(sample, problems, fit.cols, sample.groups.with_whole_groups(pool))
    posterior = pooled.sample(sample.seed, QUICK).of_blocks
    slab_variance = SLAB_VARIANCES[pooled.model.log_posteriors(pooled.held_blocks).argmax()]
    core = HeldSet(pooled.model, pooled.held_blocks, slab_variance)

    probabilities = []
    for cols in terms:
        blocks = pooled.blocks_of(cols)
        (own_block,) = pooled.blocks_of(cols[:1]).tolist()
        log_odds = np.logaddexp.reduce(core.successors(own_block).log_odds[blocks])
        absent_beside_core = np.exp(-np.logaddexp(0, log_odds))
        present = posterior.among(blocks).probability_of_any(np.ones(len(blocks), dtype=bool))
        probabilities.append(1 - present - absent_beside_core)
    return np.maximum(probabilities, 0)
