"""Standard errors and tests for a fit of K labels.

With m = K - 1 contrasts of the labels, the coefficients are (n_terms, m). Matrices over them are in the order of
`ravel`, and have d = n_terms × m rows. A block is a group of columns, or a single column that is in no group.

A row stands for as many identical *cases* as its frequency. The *objective* is the density power divergence (DPD) loss
with the parameter α, plus the penalty, any ridge and a normal prior. A *score* is minus a derivative of that loss, or a
derivative of the log-likelihood. The *majorising* Hessian is a positive semi-definite stand-in for the loss's own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtrc, chdtri

from dpdncv_cli.core.arrays import (
    TINY,
    Floats,
    Indices,
    add_jitter,
    invert_gram,
    small_row_chunks,
    solve_gram,
    solve_positive_definite,
)
from dpdncv_cli.core.cases import CaseWeights
from dpdncv_cli.core.cluster_variance import (
    INTERCEPT_COLUMN,
    MAX_LEVERAGE,
    cluster_covariance,
    drop_singleton_clusters,
    model_variance_factor,
    weighted_df_share,
)
from dpdncv_cli.core.joint.curvature import coefficient_positions, label_contrasts
from dpdncv_cli.core.joint.mixture import MultinomialMixture
from dpdncv_cli.core.joint.solver import MultinomialSolver
from dpdncv_cli.core.search.cluster_selection import ClusterTests
from dpdncv_cli.core.search.mixture import MixtureFit
from dpdncv_cli.core.search.start import RobustStart

# The covariance's time grows as the cube of the coefficients. So many take some seconds, and more get none.
MAX_COEFFICIENTS = 4000
# Up to so many blocks are each tested by a fit without it, since Wald's test loses its power where labels separate.
MAX_REFITTED_BLOCKS = 40
# A test is not refined by a refit once Wald's p-value is under this.
MIN_P_VALUE_TO_REFIT = 1e-30


@dataclass(frozen=True, eq=False)
class MultinomialSandwich:
    """The sandwich covariance of the coefficients at which a solver stands."""

    solver: MultinomialSolver
    inverse_hessian: Floats
    """H⁻¹, for the objective's Hessian H: (d, d)."""
    covariance: Floats
    """In the solver's standardised units: (d, d)."""
    df: float
    """The degrees of freedom of that covariance, for intervals."""
    deciding_clusters: dict[int, int]
    """For each column of the sample whose coefficients cannot be estimated without one cluster, that cluster."""

    def coefficient_positions(self, terms: Indices) -> Indices:
        """The rows of the covariance that belong to some `terms`: m for each."""
        return coefficient_positions(terms, self.solver.beta.shape[1])

    def wald_statistic(self, terms: Indices) -> float:
        """Wald's χ² statistic for some `terms` having no effect on any label."""
        return _wald_statistic(self.solver.beta, self.covariance, terms)

    def dfbeta(self, terms: Indices, frequencies: Floats) -> Floats:
        """How far one case of each row moves the coefficients of some `terms`, H⁻¹ × its score: (len(terms) m, n)."""
        design = self.solver.design
        case_scores = self.solver.loss_derivatives.score / frequencies
        inverse_rows = self.inverse_hessian[self.coefficient_positions(terms)]
        chunks = [
            inverse_rows @ _coefficient_scores(design[:, rows], case_scores[:, rows])
            for rows in small_row_chunks(design.shape[1])
        ]
        return np.hstack(chunks)


def multinomial_sandwich(solver: MultinomialSolver, cases: CaseWeights) -> MultinomialSandwich | None:
    """H⁻¹VH⁻¹, with H the objective's Hessian and V the variance of the summed scores, as the rows show it.

    Where rows share errors, the jackknife over clusters or, over time, Newey and West's covariance takes its place. In
    no direction is the variance under a floor, which is the same sandwich with the V that the model implies. With
    clusters that floor is scaled to the share of the cases that are alone in theirs, over time it is 0, and for
    replicates it is times their design effect.

    The degrees of freedom are the cases less the terms, or those of the clusters or periods if they are fewer. Returns
    None if there are over `MAX_COEFFICIENTS` coefficients, or if no Hessian is positive definite.
    """
    if solver.beta.size > MAX_COEFFICIENTS:
        return None
    inverse = _inverse_hessian(solver)
    if inverse is None:
        return None
    scores = solver.loss_derivatives.score
    df = max((cases.n_effective - len(solver.design)) * weighted_df_share(cases), 1.0)
    df = min(df, cases.dependence.df)
    model_based = inverse @ _model_score_variance(solver, cases) @ inverse
    cluster_by_coefficient: dict[int, int] = {}
    if cases.error_dependence:
        information = solver.loss_hessian(solver.loss_derivatives.majorising_weights)
        root, cluster_by_coefficient = cluster_covariance(
            cases.error_dependence, inverse @ _coefficient_scores(solver.design, scores), information
        )
        empirical = root @ root.T
    else:
        empirical = inverse @ _empirical_score_variance(solver, cases) @ inverse
    model_based = model_based * model_variance_factor(cases, scores / cases.frequencies)

    kept_cols = solver.problem.standardisation.unpenalised_cols
    column_of_term = [INTERCEPT_COLUMN, *kept_cols.tolist(), *solver.cols.tolist()]
    m = len(scores)
    deciding_clusters = {
        column_of_term[position // m]: cluster
        for position, cluster in drop_singleton_clusters(cluster_by_coefficient, cases).items()
    }
    covariance = _larger_covariance(empirical, model_based)
    return MultinomialSandwich(
        solver, inverse_hessian=inverse, covariance=covariance, df=df, deciding_clusters=deciding_clusters
    )


def _inverse_hessian(solver: MultinomialSolver) -> Floats | None:
    """The inverse of the objective's Hessian or, if that is not positive definite, of the majorising one; or None."""
    identity = np.eye(solver.beta.size)
    inverse = solve_positive_definite(add_jitter(solver.hessian()), identity)
    if inverse is not None:
        return inverse
    return solve_positive_definite(add_jitter(solver.hessian(solver.loss_derivatives.majorising_weights)), identity)


def _coefficient_scores(design: Floats, contrast_scores: Floats) -> Floats:
    """Each row's score in every coefficient (d, n), from its terms (n_terms, n) and its scores in η (m, n)."""
    return (design[:, None] * contrast_scores).reshape(len(design) * len(contrast_scores), -1)


def _wald_statistic(beta: Floats, covariance: Floats, terms: Indices) -> float:
    """b′V⁻¹b, where b holds all coefficients of some `terms` and V is their part of the covariance."""
    positions = coefficient_positions(terms, beta.shape[1])
    tested = beta.ravel()[positions]
    return float(abs(tested @ solve_gram(covariance[np.ix_(positions, positions)], tested)))


def _empirical_score_variance(solver: MultinomialSolver, cases: CaseWeights) -> Floats:
    """Σ ss′ over independent cases, where s is a case's score in the coefficients: (d, d)."""
    variance = np.zeros((solver.beta.size, solver.beta.size))
    for rows in small_row_chunks(solver.design.shape[1]):
        # A row's score is the sum over its f cases, which add f (score / f)².
        contrast_scores = solver.loss_derivatives.score[:, rows] / np.sqrt(cases.frequencies[rows])
        scores = _coefficient_scores(solver.design[:, rows], contrast_scores)
        variance += scores @ scores.T
    return variance


def _model_score_variance(solver: MultinomialSolver, cases: CaseWeights) -> Floats:
    """The variance of the summed scores if the rows are independent and follow the model, plus the prior's: (d, d).

    Let p be a row's probabilities, and e_k the indicator of label k. The DPD score of label k in the log odds is
    proportional to p_k^α (e_k - p), less its mean. So its variance is Σ_k p_k^(1+2α) (e_k - p)(e_k - p)′ - μμ′, with
    μ = Σ_k p_k^(1+α) (e_k - p). At α = 0, μ is 0.

    Each row adds that, taken to the coefficients, times ((1 + α) × its factor in the loss)² / its frequency. The prior
    adds to the diagonal its precision × the rows' total score variance / their total expected curvature.
    """
    loss: Any = solver.problem.loss
    probabilities = loss.distribution.class_probabilities(solver.eta)
    powers = probabilities ** (1 + loss.alpha)
    row_factors = ((1 + loss.alpha) * loss.row_multipliers) ** 2 / cases.frequencies
    variance = solver.loss_hessian(powers**2 / probabilities * row_factors).matrix()
    if loss.alpha:
        contrasts = label_contrasts(len(probabilities))
        means = contrasts @ (powers - powers.sum(axis=0) * probabilities) * np.sqrt(row_factors)
        for rows in small_row_chunks(len(row_factors)):
            mean_scores = _coefficient_scores(solver.design[:, rows], means[:, rows])
            variance -= mean_scores @ mean_scores.T

    # A prior that holds the fit counts as further rows, whose ratio of variance to curvature is that of the real ones.
    # The ridge that the user asked for is no such prior.
    expected_curvatures, score_variances, _ = loss.weighted_score_moments(solver.eta)
    prior_precisions = solver.ridge_diagonal.copy()
    prior_precisions[solver.n_unpenalised :] -= solver.problem.ridge
    total_variance = (score_variances / cases.frequencies).sum()
    prior_variances = prior_precisions.repeat(solver.beta.shape[1]) * total_variance / expected_curvatures.sum()
    variance.flat[:: len(variance) + 1] += prior_variances
    return variance


def _larger_covariance(first: Floats, second: Floats) -> Floats:
    """The covariance that has the larger of two covariances' variances along each axis that diagonalises them both.

    If those axes cannot be found, it is their sum.
    """
    if not second.any():
        return first
    total = add_jitter(first + second)
    try:
        shares_of_first, eigenvectors = eigh(first, total)
    except np.linalg.LinAlgError:
        return total
    axes = total @ eigenvectors
    return axes * np.maximum(shares_of_first, 1 - shares_of_first) @ axes.T


def multinomial_cluster_tests(mixture: MultinomialMixture, fit: MixtureFit) -> ClusterTests:
    """The test of each of a fit's columns having no effect on any label, where rows share errors.

    Each statistic is Wald's χ² on m degrees of freedom, from the inliers' likelihood with the prior. A design effect is
    the column's variance under shared errors, over the larger of the model-based variance and that of the jackknife on
    single cases, in which sampling weights are frequencies, and at least 1. Each variance is a sum over the column's m
    coefficients.

    A column that is steady within clusters or over time has m × max(the clusters' or periods' df - the number of such
    columns, 2) degrees of freedom for its variance, and any other has infinitely many.
    """
    cases = mixture.sample.cases
    dependence = cases.dependence
    m = fit.distribution.n_linear_predictors
    n_unpenalised = len(mixture.standardisation.unpenalised_design)
    information = mixture.likelihood_hessian(fit)
    design = information.design
    inverse = invert_gram(information.matrix() + np.eye(fit.beta.size) * fit.distribution.prior_sd**-2)
    contrast_scores = fit.distribution.derivatives(fit.eta).score * (mixture.sample_weights * fit.inlier_probability)
    influences = inverse @ _coefficient_scores(design, contrast_scores)
    leverages = np.minimum(information.leverages(inverse) / m / cases.frequencies, MAX_LEVERAGE)

    def sum_by_column(variances: Floats) -> Floats:
        """For each selected column, the sum of the variances (d,) of its coefficients."""
        return variances.reshape(-1, m).sum(axis=1)[n_unpenalised:]

    squared_moves = (influences / (1 - leverages)) ** 2
    if dependence:
        cluster_variances = sum_by_column(
            (cluster_covariance(dependence, influences, information).root ** 2).sum(axis=1)
        )
    else:
        cluster_variances = sum_by_column(squared_moves @ (1 / cases.frequencies))
    case_variances = sum_by_column(squared_moves @ (1 / (cases.frequencies * cases.calibrated_weights)))
    model_variances = sum_by_column(inverse.diagonal())
    design_effects = np.maximum(cluster_variances / np.maximum(case_variances, model_variances), 1)

    # A persistent column is one that is steady within clusters or over time. Each takes one degree of freedom.
    is_persistent = np.array([dependence.is_persistent(z - z.mean()) for z in design[n_unpenalised:]], dtype=bool)
    df = np.where(is_persistent, m * max(dependence.df - is_persistent.sum(), 2), np.inf)
    statistics = [_wald_statistic(fit.beta, inverse, np.array([term])) for term in range(n_unpenalised, len(design))]
    return ClusterTests(wald_statistics=np.array(statistics), design_effects=design_effects, df=df)


def block_p_values(start: RobustStart, cols: Indices, sandwich: MultinomialSandwich | None) -> dict[int, float]:
    """For each of the selected `cols`, the p-value of its block having no effect on any label. Empty with no sandwich.

    It is a χ² test with m degrees of freedom for each column, from the likelihood ratio of the start's mixture of right
    and wrong labels, without the penalty. The sandwich's Wald statistic serves instead if it is decisive, or if the
    blocks are many. Where rows share errors, either is then adjusted for that.

    Noise columns that were selected together vouch for each other. So the ratio tests a block beside the core, which is
    those of `cols` that the start selected too.
    """
    mixture = start.mixture
    assert isinstance(mixture, MultinomialMixture)
    if sandwich is None:
        return {}
    sample = mixture.sample
    core = start.fit_on_columns(np.intersect1d(start.fit.cols, cols))
    first_positions = np.flatnonzero(sample.groups.first_in_block(cols))
    blocks = [sample.groups.with_whole_groups(cols[[position]]) for position in first_positions]
    term_of_column = {j: sandwich.solver.n_unpenalised + k for k, j in enumerate(sandwich.solver.cols.tolist())}

    p_values: dict[int, float] = {}
    for whole_block in blocks:
        block = np.intersect1d(whole_block, cols)
        df = len(block) * sample.distribution.n_linear_predictors
        terms = np.array([term_of_column[j] for j in block.tolist()])
        p_value = float(chdtrc(df, sandwich.wald_statistic(terms)))
        is_in_core = np.isin(block, core.cols).all()
        n_to_refit = len(core.cols) if is_in_core else len(blocks)
        if p_value > MIN_P_VALUE_TO_REFIT and n_to_refit <= MAX_REFITTED_BLOCKS:
            if is_in_core:
                with_block = core
                without_block = mixture.refit_on_columns(core, np.setdiff1d(core.cols, block))
            else:
                with_block = mixture.refit_on_columns(core, np.union1d(core.cols, block))
                without_block = core
            p_value = float(chdtrc(df, max(without_block.deviance - with_block.deviance, 0.0)))
        p_values |= dict.fromkeys(block.tolist(), p_value)

    if sample.cases.has_design_effects:
        return _adjust_p_values_for_dependence(mixture, start.fit_on_columns(cols), blocks, p_values)
    return p_values


def _adjust_p_values_for_dependence(
    mixture: MultinomialMixture, fit: MixtureFit, blocks: list[Indices], p_values: dict[int, float]
) -> dict[int, float]:
    """The `p_values` of a fit's columns once shared errors are allowed for.

    Each block's p-value is turned back into a χ², which is shared equally among its columns. Each share is adjusted by
    its column's design effect, and their sum gives the new p-value.
    """
    tests = multinomial_cluster_tests(mixture, fit)
    adjusted: dict[int, float] = {}
    for block in blocks:
        is_member = np.isin(fit.cols, block)
        df = is_member.sum() * fit.distribution.n_linear_predictors
        chi_squared_per_column = chdtri(df, max(p_values[int(block[0])], TINY)) / is_member.sum()
        chi_squared = tests.adjust_for_dependence(np.full(len(fit.cols), chi_squared_per_column))[is_member].sum()
        adjusted |= dict.fromkeys(fit.cols[is_member].tolist(), float(chdtrc(df, chi_squared)))
    return adjusted
