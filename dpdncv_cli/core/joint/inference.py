"""Standard errors and tests for a fit of several labels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtrc, chdtri

from dpdncv_cli.core.arrays import Floats, Indices, invert_gram, jittered, runs, solve_definite, solve_grams
from dpdncv_cli.core.cases import Cases
from dpdncv_cli.core.clustered import INTERCEPT_COLUMN, MOST_LEVERAGE, law_share, of_whole_clusters, shared_variance
from dpdncv_cli.core.joint.curvature import LabelCurvature
from dpdncv_cli.core.joint.descent import JointDescent
from dpdncv_cli.core.joint.mixture import JointMixture
from dpdncv_cli.core.search.dependent import ColumnTests
from dpdncv_cli.core.search.mixture import MixtureFit
from dpdncv_cli.core.search.start import Start

# The covariance's time grows as the cube of the coefficients. So many take some seconds, and more get none.
MOST_COEFFICIENTS = 4000
# Up to so many blocks are each tested by a fit without it, since Wald's test fades where labels separate.
MOST_REFITTED = 40
# A test is not refined by a refit once Wald's p-value is under this.
SURE = 1e-30


@dataclass(frozen=True, eq=False)
class JointSandwich:
    """For the coefficients of a descent, as `ravel` orders them."""

    descent: JointDescent
    inverse_hessian: Floats
    covariance: Floats
    df: float
    deciding_clusters: dict[int, int]
    """For each column of the sample that one cluster decides, that cluster."""

    def places(self, terms: Indices) -> Indices:
        """Of the coefficients of some terms."""
        return coefficient_places(terms, self.descent.b.shape[1])

    def wald(self, terms: Indices) -> float:
        """The statistic for some terms having no effect on any label."""
        return _wald(self.descent.b, self.covariance, terms)

    def pulls(self, terms: Indices, frequencies: Floats) -> Floats:
        """By how much one case of each row moves the coefficients of some terms."""
        A, scores, inverse = (
            self.descent.A,
            self.descent.at.score / frequencies,
            self.inverse_hessian[self.places(terms)],
        )
        return np.hstack([inverse @ _row_scores(A[:, run], scores[:, run]) for run in runs(A.shape[1])])


def coefficient_places(terms: Indices, equations: int) -> Indices:
    return (equations * terms[:, None] + np.arange(equations)).ravel()


def _wald(b: Floats, covariance: Floats, terms: Indices) -> float:
    places = coefficient_places(terms, b.shape[1])
    own = b.ravel()[places]
    return float(abs(own @ solve_grams(covariance[np.ix_(places, places)], own)))


def _row_scores(A: Floats, scores: Floats) -> Floats:
    """Each row's score in every coefficient, from that in every contrast."""
    return (A[:, None] * scores).reshape(len(A) * len(scores), -1)


def joint_sandwich(descent: JointDescent, cases: Cases) -> JointSandwich | None:
    """H⁻¹KH⁻¹, with no variance in any direction under the law's. None if there are too many coefficients for it."""
    if descent.b.size > MOST_COEFFICIENTS:
        return None
    identity = np.eye(descent.b.size)
    inverse = solve_definite(jittered(descent.hessian()), identity)
    if inverse is None:
        inverse = solve_definite(jittered(descent.hessian(descent.at.bound)), identity)
    if inverse is None:
        return None
    A, scores, deciders = descent.A, descent.at.score, dict[int, int]()
    df = max(cases.count - len(A), 1.0)
    by_law = inverse @ _score_variance_by_law(descent, cases) @ inverse
    if cases.together:
        information = descent.curvature(descent.at.bound)
        root, deciders = shared_variance(cases.together, inverse @ _row_scores(A, scores), information)
        shown, by_law = root @ root.T, by_law * law_share(cases, scores / cases.frequencies)
        df = min(df, cases.dependence.freedom) if cases.dependence else df
    else:
        parts = (_row_scores(A[:, run], scores[:, run] / np.sqrt(cases.frequencies[run])) for run in runs(A.shape[1]))
        shown = inverse @ sum((part @ part.T for part in parts), 0 * inverse) @ inverse
    terms = [INTERCEPT_COLUMN, *descent.problem.units.keep.tolist(), *descent.cols.tolist()]
    deciders = {terms[place // len(scores)]: cluster for place, cluster in of_whole_clusters(deciders, cases).items()}
    return JointSandwich(descent, inverse, _larger_of(shown, by_law), df, deciders)


def _score_variance_by_law(descent: JointDescent, cases: Cases) -> Floats:
    """Of the sum of independent rows' scores, with that of any prior which holds the fit."""
    loss: Any = descent.problem.loss
    chances, factors = loss.law.chances(descent.eta), (1 + loss.alpha) * loss.factors
    each, powers = factors**2 / cases.frequencies, chances ** (1 + loss.alpha)
    variance = descent.curvature(powers**2 / chances * each).total()
    means = descent.curvature(powers).contrasts @ (powers - powers.sum(axis=0) * chances) * np.sqrt(each)
    for run in runs(len(each)) if loss.alpha else ():
        part = _row_scores(descent.A[:, run], means[:, run])
        variance -= part @ part.T
    slope, spread, _ = loss.moments(descent.eta)
    priors = descent.ridges.copy()
    priors[descent.first :] -= descent.problem.ridge
    variance.flat[:: len(variance) + 1] += priors.repeat(len(means)) * (spread / cases.frequencies).sum() / slope.sum()
    return variance


def _larger_of(first: Floats, second: Floats) -> Floats:
    """The covariance that has, in each of the directions that two share, the larger of their variances."""
    if not second.any():
        return first
    whole = jittered(first + second)
    try:
        shares, directions = eigh(first, whole)
    except np.linalg.LinAlgError:
        return whole
    axes = whole @ directions
    return axes * np.maximum(shares, 1 - shares) @ axes.T


def joint_tests(mixture: JointMixture, fit: MixtureFit) -> ColumnTests:
    """Of each of a fit's columns having no effect on any label, where rows share errors."""
    cases, dependence, m = mixture.sample.cases, mixture.sample.cases.dependence, fit.law.equations
    information: LabelCurvature = mixture.curvature(fit)
    terms, first = information.terms, len(mixture.units.fixed)
    inverse = invert_gram(information.total() + np.eye(fit.b.size) * fit.law.prior_scale**-2)
    influences = inverse @ _row_scores(terms, fit.law.local(fit.eta).score * (mixture.weights * fit.inlier))
    leverages = np.minimum(information.leverages(inverse) / m / cases.frequencies, MOST_LEVERAGE)

    def by_column(variances: Floats) -> Floats:
        return variances.reshape(-1, m).sum(axis=1)[first:]

    shared = by_column((shared_variance(dependence, influences, information).root ** 2).sum(axis=1))
    by_case = by_column((influences / (1 - leverages)) ** 2 @ (1 / cases.frequencies))
    design_effects = np.maximum(shared / np.maximum(by_case, by_column(inverse.diagonal())), 1)
    persistent = np.array([dependence.persists(z - z.mean()) for z in terms[first:]], dtype=bool)
    freedom = np.where(persistent, m * max(dependence.freedom - persistent.sum(), 2), np.inf)
    wald = np.array([_wald(fit.b, inverse, np.array([k])) for k in range(first, len(terms))])
    return ColumnTests(wald, design_effects, freedom)


def block_p_values(start: Start, cols: Indices, sandwich: JointSandwich | None) -> dict[int, float]:
    """For each selected column, the test of its block having no effect on any label, without shrinkage.

    Noise columns that were selected together vouch for each other, so a block is tested beside the start's own.
    """
    mixture, sample = start.mixture, start.mixture.sample
    assert isinstance(mixture, JointMixture)
    if sandwich is None:
        return {}
    core = start.on(np.intersect1d(start.fit.cols, cols))
    blocks = [sample.groups.complete(cols[[k]]) for k in np.flatnonzero(sample.groups.leaders(cols))]
    places = {j: sandwich.descent.first + k for k, j in enumerate(sandwich.descent.cols.tolist())}
    p_values: dict[int, float] = {}
    for block in (np.intersect1d(block, cols) for block in blocks):
        width = len(block) * sample.law.equations
        p = float(chdtrc(width, sandwich.wald(np.array([places[j] for j in block.tolist()]))))
        in_core = np.isin(block, core.cols).all()
        if p > SURE and (len(core.cols) if in_core else len(blocks)) <= MOST_REFITTED:
            wider = core if in_core else mixture.moved(core, np.union1d(core.cols, block))
            narrower = mixture.moved(core, np.setdiff1d(core.cols, block)) if in_core else core
            p = float(chdtrc(width, max(narrower.deviance - wider.deviance, 0.0)))
        p_values |= dict.fromkeys(block.tolist(), p)
    return _allowing_for_dependence(mixture, start.on(cols), blocks, p_values) if sample.cases.dependence else p_values


def _allowing_for_dependence(
    mixture: JointMixture, fit: MixtureFit, blocks: list[Indices], p_values: dict[int, float]
) -> dict[int, float]:
    tests, allowed = joint_tests(mixture, fit), dict[int, float]()
    for block in blocks:
        members = np.isin(fit.cols, block)
        width = members.sum() * fit.law.equations
        evidence = chdtri(width, max(p_values[int(block[0])], 1e-300)) / members.sum()
        gain = tests.allowing(np.full(len(members), evidence))[members].sum()
        allowed |= dict.fromkeys(fit.cols[members].tolist(), float(chdtrc(width, gain)))
    return allowed
