"""The estimate of a DPD fit's sandwich covariance S⁻¹KS⁻¹/n, and the check that the fit is a strict local minimum.

S is the Hessian of the penalised objective Q, and K the covariance of the gradients ψ of the rows' losses. The fit has
n rows and d terms, with the design A, (d, n). Its d + 1 parameters are the coefficients and the nuisance parameter.
`Sandwich` holds the result, and says in which units. A row stands for as many cases as its frequency. Its relative
precision is its information on the linear predictor η, over that of a typical row.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import TINY, Floats, Indices, large_row_chunks, weighted_gram
from dpdncv_cli.core.cases import CaseWeights
from dpdncv_cli.core.cluster_variance import (
    INTERCEPT_COLUMN,
    MAX_LEVERAGE,
    RowInformation,
    cluster_covariance_absorbed,
    drop_singleton_clusters,
    model_variance_factor,
    weighted_df_share,
)
from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.inference.sandwich import Sandwich, case_gradients, mahalanobis_cutoff, mahalanobis_distances
from dpdncv_cli.core.objective import AnyDpdLoss, dpd_loss_of
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.tuning.path import PathFit

# The Hessian can be inverted usefully only if its least relative eigenvalue is over this.
MIN_HESSIAN_EIGENVALUE = 1e-8
# The terms are collinear unless the least eigenvalue of their correlations is over this.
MIN_CORRELATION_EIGENVALUE = 1e-12
# For the Mahalanobis distance, distant rows are trimmed at most this many times.
MAX_TRIMMING_ROUNDS = 5
# They are never trimmed down to under this share of the weight.
MIN_UNTRIMMED_SHARE = 0.75
# A row with no more robustness weight than this adds nothing to the model-based variance.
NEGLIGIBLE_ROBUSTNESS_WEIGHT = 1e-3
# Guards against division by the norm of a term that is 0 in every row. Its square is still over 0.
TINY_NORM = 1e-100


def sandwich_covariance(estimator: DpdEstimator, fit: PathFit) -> tuple[float, Sandwich | None]:
    """The least eigenvalue of Q's Hessian relative to its expected value, and the sandwich if that is safely over 0.

    The eigenvalue is about 1 at a well-determined minimum, and 0 or less where the fit is no strict minimum or its
    terms are collinear. The sandwich is None unless it is over `MIN_HESSIAN_EIGENVALUE`.

    The covariance is the empirical one of `_estimate_variances`, with each variance raised to at least its model-based
    floor. A nuisance parameter that the fit kept fixed, or that the loss takes as known, gets no variance. A plain
    survey regression, which has sampling weights, α = 0 and no search, gets the linearised covariance that is usual for
    it. A kept column that its limit holds at 0 is no parameter, and has no variance either.
    """
    solver = estimator.solver_at(fit)
    signs = solver.penalty_sum.allowed_signs
    is_free = np.ones(len(solver.beta), dtype=bool) if signs is None else (signs == 0) | (solver.beta != 0)
    loss = dpd_loss_of(fit.problem)
    cases = estimator.sample.cases
    problem = solver.problem
    standardisation = problem.standardisation
    A = solver.design if is_free.all() else solver.design[:, :][is_free]
    eta = solver.eta
    d = len(A)
    all_cols = np.concatenate([standardisation.unpenalised_cols, solver.cols])
    is_free_col = is_free[int(standardisation.has_intercept) :]
    cols = all_cols[is_free_col]

    hessian = np.zeros((d + 1, d + 1))
    hessian[:d, :d] = solver.hessian(loss.inference_curvatures(eta))[is_free][:, is_free]
    penalty_slopes = solver.gradient_and_penalty_slopes()[1]  # p′_λ for each term
    penalty_gradient = solver.ridge_diagonal * solver.beta + penalty_slopes * solver.penalty_sum.directions(solver.beta)
    del solver  # it holds derivatives for every row

    estimated = slice(d)
    nuisance_row = None if fit.is_nuisance_fixed else _nuisance_row_of_hessian(loss, A, eta)
    if nuisance_row is not None:
        hessian[d] = nuisance_row
        hessian[:, d] = nuisance_row
        estimated = slice(d + 1)

    case_loss = _loss_of_single_cases(loss, cases)
    weights = loss.fitted_robustness_weights(eta) * cases.frequencies
    weight_sum = float(weights.sum())
    relative_precisions = case_loss.row_precisions(eta) / case_loss.typical_precision(eta)
    gram = weighted_gram(A, weights * relative_precisions) / weight_sum
    # So scaled, the Hessian is expected to be about that Gram matrix.
    scaled_hessian = hessian[estimated, estimated] * (np.mean(relative_precisions) / problem.curvature)
    least_eigenvalue = _least_relative_eigenvalue(scaled_hessian, gram)
    if not least_eigenvalue > MIN_HESSIAN_EIGENVALUE:
        return least_eigenvalue, None

    # This takes a gradient of Q to the units of `case_gradients`. A Hessian needs one more factor of `eta_scale`.
    gradient_factor = loss.eta_scale ** (loss.alpha + 1) / loss.loss_scale
    inverse_hessian = np.zeros_like(hessian)
    inverse_hessian[estimated, estimated] = np.linalg.inv(hessian[estimated, estimated])
    inverse_hessian[estimated, estimated] /= gradient_factor * loss.eta_scale
    sandwich = Sandwich(
        centre=standardisation.columns.centre[cols],
        scale=standardisation.columns.scale[cols],
        inverse_hessian=inverse_hessian,
        penalty_gradient=np.append(penalty_gradient[is_free], 0) * gradient_factor,
        covariance=np.zeros_like(hessian),  # it is worked out below, from the other fields
        gram=gram,
        core_gram=_trimmed_gram(A, weights, standardisation.has_intercept, cases.total_frequency),
        weight_sum=weight_sum,
        df=_degrees_of_freedom(n_inliers=weight_sum / loss.expected_robustness_weight, n_terms=d, cases=cases),
    )

    variances = _estimate_variances(sandwich, case_loss, A, eta, relative_precisions, cases)
    splines = [int(sandwich.has_intercept) + positions for positions in _spline_positions(estimator.sample, cols)]
    covariance = _raise_variances(variances.covariance, variances.floor, splines)
    if is_survey_regression(estimator):
        squared_ratios = covariance.diagonal()[:d] / (variances.linearised.diagonal()[:d] + TINY)
        sandwich = replace(sandwich, jackknife_ratio=float(np.sqrt(squared_ratios.max(initial=1.0))))
        covariance = variances.linearised
    col_of_term = cols.tolist()
    if sandwich.has_intercept:
        col_of_term.insert(0, INTERCEPT_COLUMN)
    deciding_clusters = {col_of_term[term]: cluster for term, cluster in variances.deciding_clusters.items()}
    sandwich = replace(sandwich, covariance=covariance, deciding_clusters=deciding_clusters)
    if is_free.all():
        return least_eigenvalue, sandwich
    free_first = np.argsort(~is_free_col, kind="stable")
    sandwich = sandwich.with_zero_terms(len(all_cols) - len(cols)).reordered(free_first.argsort())
    columns = standardisation.columns
    return least_eigenvalue, replace(sandwich, centre=columns.centre[all_cols], scale=columns.scale[all_cols])


def is_survey_regression(estimator: DpdEstimator) -> bool:
    """Whether the fit is the plain weighted regression of a survey: at α = 0, with no column left to a search."""
    sample = estimator.sample
    is_searched = estimator.options.lam != 0 and sample.n_candidate_blocks > 0
    return sample.cases.sampling_weights is not None and not estimator.options.alpha and not is_searched


def dfbeta(estimator: DpdEstimator, fit: PathFit, sandwich: Sandwich, positions: Indices) -> Floats:
    """-S⁻¹ψ/(number of cases): how far one case of each row moves some coefficients, in the data's units.

    To first order, that is the estimate with the case less the estimate without it. Unlike `Sandwich.influence`, it
    leaves out the penalty's gradient. `positions` are among the fit's columns. Returns (len(positions), n).
    """
    cases = estimator.sample.cases
    standardisation = estimator.standardisation
    eta = estimator.sample.linear_predictor(fit.coefficients)
    loss = _loss_of_single_cases(dpd_loss_of(fit.problem), cases)
    terms = int(sandwich.has_intercept) + positions

    def influences_of(rows: slice) -> Floats:
        """-S⁻¹ψ for a chunk of the rows, in the sandwich's units."""
        A = standardisation.subset_rows(rows).design(estimator.selected_cols(fit))
        gradients = case_gradients(loss.subset_rows(rows), A, eta[rows], cases.frequencies[rows])
        return -sandwich.inverse_hessian[terms] @ gradients

    influences = np.hstack([influences_of(rows) for rows in loss.row_chunks(len(eta))])
    unit = loss.eta_scale * standardisation.response_scale
    return influences * (unit / cases.total_frequency / sandwich.scale[positions, None])


def absorbed_df_correction(cases: CaseWeights) -> float:
    """N/(N - m), the factor on a variance for m absorbed intercepts among N cases.

    Levels that lie within a cluster take nothing from its total, and are not counted in m. N - m is at least 1.
    """
    return cases.total_frequency / max(cases.total_frequency - cases.dependence.n_absorbed_not_nested, 1)


def _loss_of_single_cases(loss: AnyDpdLoss, cases: CaseWeights) -> AnyDpdLoss:
    """The loss as a sum with one case for each row and no `loss_scale`, which a model file can rebuild for new rows."""
    return replace(loss, sample_weights=loss.sample_weights * cases.total_frequency / cases.frequencies, loss_scale=1.0)


def _nuisance_row_of_hessian(loss: AnyDpdLoss, A: Floats, eta: Floats) -> Floats | None:
    """The loss's second derivatives in the nuisance parameter and each parameter: (d + 1,).

    None if the loss takes its nuisance parameter as known.
    """
    row = np.zeros(len(A) + 1)
    is_estimated = False
    for rows in large_row_chunks(len(eta)):
        derivatives = loss.subset_rows(rows).nuisance_derivatives(eta[rows])
        if derivatives is not None:
            row += np.append(A[:, rows] @ derivatives.cross_derivatives, derivatives.curvature)
            is_estimated = True
    return row if is_estimated else None


def _degrees_of_freedom(n_inliers: float, n_terms: int, cases: CaseWeights) -> float:
    """The degrees of freedom of tests: the inlying cases less the terms and absorbed intercepts, and at least 1.

    `n_inliers` is the sum of the robustness weights over an inlier's expected weight, and counts as at most all cases.
    With clusters or periods, the result is at most their own degrees of freedom. With replicates, it is at most the
    number s of inlying samples less the terms, or (s - 1)/2 if that is more. Sampling weights leave fewer.
    """
    df = min(n_inliers, cases.total_frequency) - n_terms - cases.dependence.n_absorbed
    df *= weighted_df_share(cases)
    if cases.dependence:
        df = min(df, cases.dependence.df)
    elif cases.replicate_ids is not None:
        n_samples = (df + n_terms) * cases.n_effective / cases.total_frequency
        # A term that varies within the samples uses up less than one of them, so about half of them always remain.
        df_of_samples = max(n_samples - n_terms, (n_samples - 1) / 2)
        df = min(df_of_samples, df)
    return max(df, 1.0)


def _trimmed_gram(A: Floats, weights: Floats, has_intercept: bool, n_cases: float) -> Floats:
    """The weighted mean of zz′ over the rows z within `mahalanobis_cutoff` of the others: (d, d). weights: (n,).

    The distant rows are left out and the distances measured again, up to `MAX_TRIMMING_ROUNDS` times. A round is not
    taken if it would leave under `MIN_UNTRIMMED_SHARE` of the weight, or make the terms collinear.
    """
    gram = weighted_gram(A, weights) / weights.sum()
    cutoff = mahalanobis_cutoff(len(A) - int(has_intercept), n_cases)
    was_near = np.ones(len(weights), dtype=bool)
    for _ in range(MAX_TRIMMING_ROUNDS):
        is_near = mahalanobis_distances(gram, A, has_intercept) <= cutoff
        if np.array_equal(was_near, is_near):
            break
        near_weight = weights @ is_near
        if near_weight < MIN_UNTRIMMED_SHARE * weights.sum():
            break
        trimmed_gram = weighted_gram(A, weights * is_near) / near_weight
        if _least_relative_eigenvalue(gram, trimmed_gram) <= 0:
            break
        gram = trimmed_gram
        was_near = is_near
    return gram


def _least_relative_eigenvalue(S: Floats, gram: Floats) -> float:
    """The least eigenvalue of S once the terms are made orthonormal under `gram`, (d, d).

    It is near 1 where S is about `gram`, and 0 if the terms are collinear or a matrix is not finite. S is (d, d), or
    has one more row and column for the nuisance parameter, which keeps its scale.
    """
    norms = np.sqrt(gram.diagonal()) + TINY_NORM
    if not (np.isfinite(S).all() and np.isfinite(gram).all()):
        return 0.0
    eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(norms, norms))
    if not eigenvalues.min(initial=1.0) > MIN_CORRELATION_EIGENVALUE:
        return 0.0
    whitening = np.eye(len(S))
    whitening[: len(gram), : len(gram)] = eigenvectors / np.sqrt(eigenvalues) / norms[:, None]
    return float(np.linalg.eigvalsh(whitening.T @ S @ whitening).min(initial=np.inf))


class _Variances(NamedTuple):
    """The estimates of the parameters' uncertainty."""

    covariance: Floats
    """The empirical sandwich S⁻¹KS⁻¹/n, with its corrections for leverage or shared errors: (d + 1, d + 1)."""
    linearised: Floats
    """That sandwich with one factor for the degrees of freedom in place of those for leverage (Binder, 1983)."""
    floor: Floats
    """The variances if the response's distribution is right: (d + 1,). They are 0 for a continuous response."""
    deciding_clusters: dict[int, int]
    """For the position of each term that one cluster decides, that cluster."""


def _estimate_variances(
    sandwich: Sandwich,
    case_loss: AnyDpdLoss,
    A: Floats,
    eta: Floats,
    relative_precisions: Floats | float,
    cases: CaseWeights,
) -> _Variances:
    """The empirical and the model-based variances, from a `sandwich` that lacks only its covariance.

    With N cases, independent rows add Σ frequency × IF IF′ / (N (1 - leverage))² to the covariance. That enlarges each
    term as the jackknife does (HC3), since a fit leans towards its own rows. Rows that share errors get the variance
    of `cluster_variance.py`. IF is a case's influence function, and its leverage counts as at most `MAX_LEVERAGE`. A
    row that reaches that limit adds its model-based variance too.

    The model-based variances are the diagonal of the same sandwich with the K that the response's distribution implies.
    With shared errors they are multiplied by `model_variance_factor`. A loss that knows its K exactly has only that
    sandwich, unless there are clusters or weights. relative_precisions: (n,).
    """
    n = len(eta)
    n_parameters = len(sandwich.covariance)
    covariance = np.zeros((n_parameters, n_parameters))
    linearised = np.zeros((n_parameters, n_parameters))
    model_variances = np.zeros(n_parameters)
    deciding_clusters: dict[int, int] = {}
    precisions = np.broadcast_to(relative_precisions, n)
    # A row's influence, over N, is about bread @ z × its score × score_factor.
    bread = sandwich.inverse_hessian[:, :-1]
    score_factor = case_loss.eta_scale ** (case_loss.alpha + 1) / cases.total_frequency

    score_covariance = None if cases.has_design_effects else case_loss.exact_score_covariance(A, eta)
    if score_covariance is not None:
        covariance = bread @ score_covariance @ bread.T * score_factor**2
        return _Variances(covariance, covariance, model_variances, deciding_clusters)

    # Rows that share errors are summed before they are squared, so they are taken all at once.
    row_chunks = [slice(None)] if cases.error_dependence else case_loss.row_chunks(n)
    for rows in row_chunks:
        loss = case_loss.subset_rows(rows)
        Z = A[:, rows]
        frequencies = cases.frequencies[rows]
        robustness_weights = loss.fitted_robustness_weights(eta[rows])
        weights = robustness_weights * precisions[rows]
        leverage = np.minimum(weights * sandwich.leverage(Z), MAX_LEVERAGE)
        influences = sandwich.influence(case_gradients(loss, Z, eta[rows], frequencies)) / cases.total_frequency
        if cases.error_dependence:
            derivatives = loss.evaluate(eta)
            scores = derivatives.score
            curvatures = derivatives.curvature
            del derivatives
            # Where the loss is convex in every row, its own curvature makes the step without a cluster Newton's.
            is_convex = curvatures.min() >= 0 and loss.inference_curvatures(eta) is None
            information = RowInformation(Z, (curvatures if is_convex else weights) * frequencies)
            scores = scores * score_factor * frequencies
            root, deciding_clusters = cluster_covariance_absorbed(
                cases.error_dependence, influences * frequencies, information, scores, bread
            )
            linearised_root = cases.error_dependence.cluster_sums(influences * frequencies)
        else:
            linearised_root = influences * np.sqrt(frequencies)
            root = linearised_root / (1 - leverage)

        # Each row's score has this expected slope in η and this variance, if the row follows the distribution.
        score_slopes, score_variances, _ = loss.weighted_score_moments(eta[rows]) * frequencies
        score_variances *= score_factor**2
        # A row that a term fits alone has no residual to show its variance, so the distribution's is added.
        is_fitted_alone = leverage >= MAX_LEVERAGE
        unseen_covariance = bread @ weighted_gram(Z[:, is_fitted_alone], score_variances[is_fitted_alone]) @ bread.T
        covariance += root @ root.T + unseen_covariance
        linearised += linearised_root @ linearised_root.T + unseen_covariance

        if not case_loss.is_row_separable:
            # With a baseline profiled out, K is taken as S times the ratio of the scores' variance to their slope.
            inverse_diagonal = sandwich.inverse_hessian.diagonal()
            model_variances += inverse_diagonal * cases.total_frequency * score_variances.sum() / score_slopes.sum()
        elif not case_loss.distribution.is_continuous:
            has_weight = robustness_weights > NEGLIGIBLE_ROBUSTNESS_WEIGHT
            model_variances += (bread @ weighted_gram(Z, score_variances * has_weight) @ bread.T).diagonal()

    if cases.dependence.clusters is None:  # the jackknife over clusters has allowed for absorbed levels itself
        covariance *= absorbed_df_correction(cases)
    if cases.error_dependence or cases.sampling_weights is not None:
        scores = case_loss.evaluate(eta).score
        model_variances *= model_variance_factor(cases, scores, case_loss.distribution.response_shares)
    linearised *= _linearisation_factor(cases, len(A))
    return _Variances(covariance, linearised, model_variances, drop_singleton_clusters(deciding_clusters, cases))


def _linearisation_factor(cases: CaseWeights, n_terms: int) -> float:
    """G/(G - 1) × (N - 1)/(N - the terms and absorbed intercepts), for N cases in G clusters. Without any, G is N."""
    n = cases.total_frequency
    df = min(cases.error_dependence.df, n - 1)
    residual_df = max(n - n_terms - cases.dependence.n_absorbed_not_nested, 1)
    return (df + 1) / df * (n - 1) / residual_df


def _spline_positions(sample: Sample, cols: Indices) -> list[Indices]:
    """For each spline among `cols`, the positions there of its functions."""
    if not sample.structure.spline_cols:
        return []
    group_positions = sample.groups.member_positions(cols).values()
    return [positions for positions in group_positions if cols[positions[0]] in sample.structure.parents]


def _raise_variances(covariance: Floats, floor: Floats, splines: list[Indices]) -> Floats:
    """The covariance with the same correlations, and its variances raised to the model-based `floor`: (d + 1,).

    A few labels or small counts say little of their own spread. The functions of a spline, whose positions are one of
    `splines`, are one basis among many, so they are all raised by one factor: the sum of their floors over the sum of
    their variances. No variance is lowered.
    """
    variances = covariance.diagonal() + TINY
    ratios = floor / variances
    for positions in splines:
        ratios[positions] = floor[positions].sum() / variances[positions].sum()
    sd_factors = np.sqrt(np.maximum(ratios, 1))
    return covariance * np.outer(sd_factors, sd_factors)
