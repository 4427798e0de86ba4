"""An exposure's robust and average effects by double selection, their controls, and the test of their difference.

An exposure is a column whose own effect is asked for. Its robust effect is that of the DPD fit, and its average effect
that of the fit at α = 0. Double selection takes as controls the columns that predict the response and those that
predict the exposure. A row's dfbeta is by how much it moves an estimate.
"""

from __future__ import annotations

import shlex
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc, ndtr, stdtr, stdtrit

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.basis.screening import ScreeningData
from dpdncv_cli.core.effect import CollinearExposureError, DoubleSelection, fit_double_selection
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.covariance import dfbeta
from dpdncv_cli.core.inference.deletion import find_deciding_rows
from dpdncv_cli.core.inference.sandwich import Sandwich
from dpdncv_cli.core.joint.curvature import label_contrasts
from dpdncv_cli.core.joint.inference import MultinomialSandwich
from dpdncv_cli.core.objective import dpd_loss_of
from dpdncv_cli.core.sample import ColumnStructure, Sample
from dpdncv_cli.data.levels import find_control_level
from dpdncv_cli.design import Design
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.checks.overlap import Comparability, check_comparability
from dpdncv_cli.model.making.prepare import make_sample, make_screen
from dpdncv_cli.model.tables import CONFIDENCE_LEVEL, SIGNIFICANCE_LEVEL
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import examples, quote
from dpdncv_cli.responses.registry import gaussian_family
from dpdncv_cli.responses.scores import variance_from_influence

# The reasons for a control to be in the fit.
KEPT = "kept"  # by --keep
BOTH = "both"  # it predicts the response and the exposure
RESPONSE = "response"  # it predicts only the response
EXPOSURE = "exposure"  # it predicts only the exposure
SPARE = "spare"  # neither selection asked for it
# A row under this robustness weight counts as downweighted.
LOW_WEIGHT = 0.5
# So many of the rows that tell the estimands apart are recorded.
MAX_RECORDED_ROWS = 50
# An exposure whose correlation with the response exceeds this is a copy of it.
COPY_CORRELATION = 1 - 1e-12


def _with_intervals(estimates: Floats, std_errors: Floats, df: float) -> Floats:
    """Each estimate with the two ends of its confidence interval, by Student's t: (estimates, 3)."""
    margins = std_errors * stdtrit(df, (1 + CONFIDENCE_LEVEL) / 2)
    return np.column_stack([estimates, estimates - margins, estimates + margins])


@dataclass(frozen=True)
class ExposureEstimates:
    """The coefficients of an exposure's terms, in the data's units."""

    estimates: Floats
    std_errors: Floats
    correlations: Floats
    """Those of the estimates: (terms, terms)."""
    df: float
    joint_p_value: float
    """The p-value of Wald's test of all of them being 0. NaN if one cluster decides any of them."""

    @property
    def estimates_with_intervals(self) -> Floats:
        """For each term, its estimate and the two ends of its confidence interval: (terms, 3)."""
        return _with_intervals(self.estimates, self.std_errors, self.df)

    @property
    def p_values(self) -> Floats:
        """Each term's two-sided p-value, from Student's t."""
        return 2 * stdtr(self.df, -np.abs(self.estimates / self.std_errors))


@dataclass(frozen=True)
class EstimandResult:
    """The estimate of one effect of an exposure, the robust or the average one, and what it rests on."""

    slopes: ExposureEstimates
    controls: dict[str, str]
    """Each control's term, with the reason that it was chosen."""
    unexplained_share: float
    """The least share of its variance that the controls leave of any of the exposure's terms."""
    excluded_rows: Indices
    """The design's rows that were left out, as outlying in the exposure or in the candidate controls."""
    is_separated: bool
    """Whether the exposure separates the responses, so that its estimate would run to infinity."""
    decided_by: dict[str, int]
    """The exposure's terms that one row decides, each with that row of the input."""
    deciding_clusters: dict[str, str]
    """The terms that have no standard error, each with the one cluster that decides it."""
    differences: Floats | None = None
    """Each estimate in the response's own units, with the ends of its interval: (estimates, 3). None if it has none."""
    cluster_moves: dict[int, Floats] | None = None
    """In a subgroup with clusters or periods: how far each of those, by its code, moves the estimates."""

    def with_differences(self, values: Floats, std_errors: Floats) -> EstimandResult:
        """The result with these differences. One whose slope has no standard error has no interval."""
        std_errors = np.where(np.isnan(self.slopes.std_errors), np.nan, std_errors)
        return replace(self, differences=_with_intervals(values, std_errors, self.slopes.df))


@dataclass(frozen=True)
class HausmanTest:
    """The test of the average effect less the robust one, in the term where that difference is clearest."""

    term_index: int
    p_value: float
    n_downweighted: int
    """The number of cases to which the robust fit gives a weight under `LOW_WEIGHT`, or which it leaves out."""
    downweighted_share: float
    """The share of the difference that those rows account for."""
    share_above_fit: float
    """The share above the robust fit, of those that it did not leave out. NaN if none, or for several labels."""
    influential_rows: Indices
    """The design's rows that pull the average effect away most, the strongest first."""
    dfbeta: Floats
    """By how much each of those rows moves the average effect."""


@dataclass(frozen=True)
class Exposure:
    """A column whose effect was asked for, with its estimates."""

    column: str
    terms: list[str]
    """The term of each estimate. With several labels, each term is there once for each label but the reference."""
    estimands: dict[str, EstimandResult]
    """The results for `robust` and `average`, in that order."""
    hausman_test: HausmanTest | None
    """None if the two estimands come from one fit, or if some standard error is not known."""
    labels: list[str]
    """For several labels, the one that each of the `terms` sets against the reference. Otherwise it is empty."""
    comparability: Comparability
    subgroup: str | None = None
    """The level of --by within which it was estimated."""

    @property
    def estimate_names(self) -> list[str]:
        """The name of each estimate: its term, and any label."""
        if not self.labels:
            return self.terms
        return [f"{term} for {label}" for term, label in zip(self.terms, self.labels, strict=True)]


def terms_of_column(design: Design, column: int) -> Indices:
    """The design's terms that come from one column of the table: one for a number, or the indicators of a factor."""
    return np.flatnonzero(design.encoded.source_columns == column)


def fit_adjusted(column: int, design: Design, options: FitOptions, screen: ScreeningData) -> DoubleSelection:
    """The fit of the response on the exposure `column` and on controls that double selection chooses."""
    terms = terms_of_column(design, column)
    name = quote(design.encoded.column_names[column])
    values = design.encoded.X.columns(terms)
    lacks_reference = design.features(terms)[0].level is not None and values.any(axis=1).all()
    if lacks_reference or not np.ptp(values, axis=0).all():  # as only a subgroup can
        raise InputError(f"it lacks an arm of {name}, so there is nothing to compare.")
    if np.isin(terms, design.excluded).any():
        raise InputError(f"--of: {name} does not change within the absorbed levels, so nothing is left of it.")
    if abs(np.corrcoef(design.X.column(terms[0]), design.observed.y)[0, 1]) > COPY_CORRELATION:
        raise InputError(f"--of: {name} is a copy of the response {quote(design.response_name)}. Name another column.")
    sample = make_sample(replace(design, keep=np.union1d(design.keep, terms)), options, screen)
    sample = Sample(screen, sample.family, _structure_for_exposure(sample, terms))
    try:
        return fit_double_selection(sample, terms, options, gaussian_family)
    except CollinearExposureError as error:
        raise InputError(_collinear_exposure_message(design, terms, error.cols)) from None


def _structure_for_exposure(sample: Sample, terms: Indices) -> ColumnStructure:
    """The sample's structure, with the exposure's `terms` unpenalised and in no group, and their derived terms barred.

    An exposure has one slope, so none of its curves or products may be a control.
    """
    structure = sample.structure
    derived_cols = np.array(
        [col for col, parents in structure.parents.items() if np.isin(parents, terms).any()], dtype=np.intp
    )
    # Excluding the exposure's terms takes them out of their groups. The two fields then let them back into the fit.
    return replace(
        structure.with_excluded(np.append(terms, derived_cols)),
        unpenalised_cols=sample.unpenalised_cols,
        excluded_cols=np.union1d(structure.excluded_cols, derived_cols),
    )


def _collinear_exposure_message(design: Design, terms: Indices, other_terms: Indices) -> str:
    """The message for an exposure, with these `terms`, that is a linear function of the `other_terms`."""
    name = quote(design.features(terms)[0].column)
    columns = list(dict.fromkeys(feature.column for feature in design.features(other_terms)))
    cause = f"{name} is determined by {examples(columns) or 'the intercept'}"
    underived_terms = np.intersect1d([*terms, *other_terms], np.arange(len(design.encoded.names)))
    values = design.encoded.X.columns(underived_terms)
    are_one_hot = len(columns) > 1 and np.isin(values, (0, 1)).all() and (values.sum(axis=1) == 1).all()
    if are_one_hot:
        reference = find_control_level(columns) or columns[0]
        return (
            f"{cause}: they are the indicators of one factor's levels. Leave out only the level to compare with, as in "
            f"--drop {shlex.quote(reference)}. The others must stay."
        )
    fix = "the one that is no confounder" if len(columns) > 1 else "what is no confounder"
    return f"{cause}, so its own effect cannot be told from theirs. Leave out with --drop {fix}."


def fit_unadjusted(design: Design, column: int, options: FitOptions) -> ExposureEstimates:
    """The exposure's estimates in a fit with no controls at all."""
    terms = terms_of_column(design, column)
    screen = make_screen(design, options, terms)
    family = design.family_builder.make_family(design.observed, options)
    all_cols = np.arange(len(terms))
    sample = Sample(screen, family, ColumnStructure(unpenalised_cols=all_cols))
    selection = fit_double_selection(sample, all_cols, options, gaussian_family)
    return _exposure_estimates(selection.tuned, all_cols, design.terms[terms[0]], design.kind.reference)


def summarise_exposure(design: Design, column: int, robust: DoubleSelection, average: DoubleSelection) -> Exposure:
    """The results for the exposure `column`, from the fits for its robust and its average effect."""
    terms = terms_of_column(design, column)
    robust_result = _estimand_result(design, terms, robust)
    average_result = _estimand_result(design, terms, average)
    has_std_errors = np.isfinite([robust_result.slopes.std_errors, average_result.slopes.std_errors]).all()
    test = None
    if robust is not average and has_std_errors:
        test = _hausman_test(design, terms, robust, average, robust_result.slopes, average_result.slopes)
    names = [design.terms[j] for j in terms]
    labels: list[str] = []
    if design.kind.has_equation_per_label:
        other_labels = [label for k, label in enumerate(design.kind.levels) if k != design.kind.reference]
        labels = other_labels * len(names)
        names = [name for name in names for _ in other_labels]
    estimands = {"robust": robust_result, "average": average_result}
    controls = np.union1d(robust.tuned.chosen_fit.coefficients.cols, average.tuned.chosen_fit.coefficients.cols)
    comparability = check_comparability(design, terms, np.setdiff1d(controls, terms))
    return Exposure(design.encoded.column_names[column], names, estimands, test, labels, comparability)


def _positions_in_fit(tuned: TunedPath, terms: Indices) -> Indices:
    """Where the exposure's `terms` stand among the fit's slopes, of which the unpenalised ones are the first."""
    return tuned.method.sample.unpenalised_cols.searchsorted(terms)


def _sandwich_of(tuned: TunedPath) -> Sandwich | MultinomialSandwich | None:
    """The sandwich covariance of the chosen fit, or None if it has none."""
    if tuned.chosen_fit.distribution.is_multinomial:
        return tuned.multinomial_sandwich
    _, sandwich = tuned.eigenvalue_and_sandwich
    return sandwich


def _to_log_odds_ratios(tuned: TunedPath, terms: Indices, reference: int) -> Floats:
    """The matrix that takes the multinomial working coefficients of some `terms` to log odds ratios.

    The working coefficients are those of standardised columns, K - 1 contrasts of the K labels for each term. The
    ratios are in the data's units, and of each other label against the label `reference`.
    """
    assert tuned.estimator is not None
    contrasts = label_contrasts(tuned.chosen_fit.distribution.n_linear_predictors + 1)
    against_reference = np.delete(contrasts - contrasts[:, [reference]], reference, axis=1).T
    return np.kron(np.diag(1 / tuned.estimator.standardisation.columns.scale[terms]), against_reference)


def _multinomial_estimates(
    tuned: TunedPath, sandwich: MultinomialSandwich, terms: Indices, reference: int
) -> ExposureEstimates:
    """The exposure's log odds ratios: those of its first term for each label, then those of the next term."""
    term_positions = 1 + _positions_in_fit(tuned, terms)  # the intercept is first
    to_ratios = _to_log_odds_ratios(tuned, terms, reference)
    positions = sandwich.coefficient_positions(term_positions)
    covariance = to_ratios @ sandwich.covariance[np.ix_(positions, positions)] @ to_ratios.T
    std_errors = np.sqrt(covariance.diagonal())
    f_statistic = sandwich.wald_statistic(term_positions) / len(positions)
    joint_p_value = float(fdtrc(len(positions), sandwich.df, f_statistic))
    if np.isin(terms, list(sandwich.deciding_clusters)).any():
        std_errors = np.full(len(std_errors), np.nan)
        joint_p_value = np.nan
    estimates = to_ratios @ sandwich.solver.beta[term_positions].ravel()
    return ExposureEstimates(estimates, std_errors, _correlations(covariance), sandwich.df, joint_p_value)


def _exposure_estimates(tuned: TunedPath, terms: Indices, name: str, reference: int) -> ExposureEstimates:
    """The estimates of the exposure's `terms` in a fit. Raises an `InputError` about `name` if it has no sandwich."""
    fit = tuned.chosen_fit
    sandwich = _sandwich_of(tuned)
    if sandwich is None or fit.distribution.is_exact_fit:
        raise InputError(
            f"The effect of {quote(name)} has no standard error: the fit is exact, or its terms are collinear in the "
            "rows that have weight. Keep fewer columns, or try --alpha 0."
        )
    if isinstance(sandwich, MultinomialSandwich):
        return _multinomial_estimates(tuned, sandwich, terms, reference)
    slope_positions = _positions_in_fit(tuned, terms)
    n_intercepts = int(sandwich.has_intercept)
    sandwich_positions = n_intercepts + slope_positions
    eta_unit = dpd_loss_of(fit.problem).eta_scale * fit.distribution.centre_and_scale[1]
    is_untestable = np.isin(terms, list(sandwich.deciding_clusters))
    std_errors = np.where(is_untestable, np.nan, sandwich.std_errors(eta_unit)[sandwich_positions])
    if is_untestable.any():
        joint_p_value = np.nan
    else:
        # The intercept is not tested, so any value will do for it.
        standardised_coef = np.append(np.zeros(n_intercepts), fit.coefficients.coef * sandwich.scale / eta_unit)
        joint_p_value = sandwich.wald_p_value(standardised_coef, sandwich_positions)
    correlations = _correlations(sandwich.covariance[np.ix_(sandwich_positions, sandwich_positions)])
    return ExposureEstimates(
        fit.coefficients.coef[slope_positions], std_errors, correlations, sandwich.df, joint_p_value
    )


def _correlations(covariance: Floats) -> Floats:
    """The correlation matrix of a covariance matrix."""
    deviations = np.sqrt(covariance.diagonal())
    return covariance / np.outer(deviations, deviations)


def _estimand_result(design: Design, terms: Indices, selection: DoubleSelection) -> EstimandResult:
    """The result of one double selection for the exposure's `terms`, with names in place of the indices."""
    tuned = selection.tuned
    slopes = _exposure_estimates(tuned, terms, design.terms[terms[0]], design.kind.reference)
    control_cols = np.setdiff1d(tuned.chosen_fit.coefficients.cols, terms).tolist()
    separation = tuned.chosen_fit.separation_direction
    is_separated = False
    if separation is not None:
        is_separated = bool(np.isin(separation.large_effect_columns(tuned.method.sample.X), terms).any())
    return EstimandResult(
        slopes=slopes,
        controls={design.terms[col]: _reason_for_control(design, selection, col) for col in control_cols},
        unexplained_share=float(selection.unexplained_shares.min()),
        excluded_rows=np.flatnonzero(~selection.is_fitted_row),
        is_separated=is_separated,
        decided_by=_deciding_rows(design, terms, selection),
        deciding_clusters=_deciding_clusters(design, terms, selection),
    )


def _reason_for_control(design: Design, selection: DoubleSelection, col: int) -> str:
    """Why the column `col` is a control: `KEPT`, `BOTH`, `RESPONSE`, `EXPOSURE` or `SPARE`."""
    if col in design.keep:
        return KEPT
    predicts_exposure = col in selection.exposure_controls
    if col in selection.response_controls:
        return BOTH if predicts_exposure else RESPONSE
    return EXPOSURE if predicts_exposure else SPARE


def _deciding_rows(design: Design, terms: Indices, selection: DoubleSelection) -> dict[str, int]:
    """The exposure's terms that one row decides, each with that row of the input. Not sought for several labels."""
    tuned = selection.tuned
    assert tuned.estimator is not None
    if design.kind.has_equation_per_label:
        return {}
    row_numbers = design.row_numbers[selection.is_fitted_row]
    rows = find_deciding_rows(tuned.estimator, tuned.chosen_fit, SIGNIFICANCE_LEVEL)
    return {design.terms[col]: int(row_numbers[row]) for col, row in rows.items() if col in terms}


def _deciding_clusters(design: Design, terms: Indices, selection: DoubleSelection) -> dict[str, str]:
    """The exposure's terms that one cluster decides, each with that cluster's name."""
    sandwich = _sandwich_of(selection.tuned)
    clusters = design.row_structure.cluster
    if sandwich is None or clusters is None:
        return {}
    names = clusters.subset_rows(selection.is_fitted_row).levels
    return {design.terms[col]: str(names[code]) for col, code in sandwich.deciding_clusters.items() if col in terms}


def _dfbeta_of_all_rows(selection: DoubleSelection, terms: Indices, reference: int) -> Floats:
    """By how much one case of each of the design's rows moves each estimate of the exposure: (estimates, n).

    It is 0 for a row that was left out of the fit.
    """
    tuned = selection.tuned
    sandwich = _sandwich_of(tuned)
    positions = _positions_in_fit(tuned, terms)
    assert tuned.estimator is not None and sandwich is not None
    of_fitted_rows: Floats
    if isinstance(sandwich, MultinomialSandwich):
        frequencies = tuned.method.sample.cases.frequencies
        of_fitted_rows = _to_log_odds_ratios(tuned, terms, reference) @ sandwich.dfbeta(1 + positions, frequencies)
    else:
        of_fitted_rows = dfbeta(tuned.estimator, tuned.chosen_fit, sandwich, positions)
    of_all_rows = np.zeros((len(of_fitted_rows), len(selection.is_fitted_row)))
    of_all_rows[:, selection.is_fitted_row] = of_fitted_rows
    return of_all_rows


def moves_by_cluster(design: Design, terms: Indices, selection: DoubleSelection) -> dict[int, Floats] | None:
    """By how much each cluster or run of periods moves each estimate of the exposure. None if there are none."""
    if design.observed.cluster_codes is None:
        return None
    codes, cluster_of_row = np.unique(design.observed.cluster_codes, return_inverse=True)
    row_moves = _dfbeta_of_all_rows(selection, terms, design.kind.reference) * design.frequencies
    cluster_moves = np.transpose([np.bincount(cluster_of_row, moves) for moves in row_moves])
    return dict(zip(codes.tolist(), cluster_moves, strict=True))


def _weights_and_sides(selection: DoubleSelection) -> tuple[Floats, Mask]:
    """Each of the design's rows' robustness weight, and whether it is above the fit. 0 and False if it was left out."""
    fit = selection.tuned.chosen_fit
    loss = dpd_loss_of(fit.problem)
    eta = selection.tuned.method.sample.linear_predictor(fit.coefficients)
    weights = np.zeros(len(selection.is_fitted_row))
    weights[selection.is_fitted_row] = loss.fitted_robustness_weights(eta)
    is_above = np.zeros(len(selection.is_fitted_row), dtype=bool)
    is_above[selection.is_fitted_row] = loss.distribution.residuals(eta) > 0
    return weights, is_above


def _hausman_test(
    design: Design,
    terms: Indices,
    robust: DoubleSelection,
    average: DoubleSelection,
    robust_slopes: ExposureEstimates,
    average_slopes: ExposureEstimates,
) -> HausmanTest:
    """Hausman's (1978) test of the average effect against the robust one, with the rows that set them apart.

    The variance of the difference comes from the difference between each row's dfbeta in the two fits, but its root is
    at least half the average effect's standard error. The p-value is the two-sided normal one of the estimate with the
    largest z-score, times the number of estimates, and at most 1. The influential rows are those that widen that
    difference, ranked by how much they do times 1 - their robustness weight.
    """
    average_dfbeta = _dfbeta_of_all_rows(average, terms, design.kind.reference)
    robust_dfbeta = _dfbeta_of_all_rows(robust, terms, design.kind.reference)
    differences = average_slopes.estimates - robust_slopes.estimates
    variances = [variance_from_influence(design.observed, of_rows) for of_rows in average_dfbeta - robust_dfbeta]
    # Where the two fits hardly differ, their controls may still do so, which no row's dfbeta shows.
    std_errors = np.maximum(np.sqrt(variances), average_slopes.std_errors / 2)
    z_scores = np.abs(differences) / std_errors
    k = int(z_scores.argmax())

    frequencies = design.frequencies
    weights, is_above = _weights_and_sides(robust)
    is_downweighted = weights < LOW_WEIGHT
    row_dfbeta = frequencies * average_dfbeta[k]
    # This is positive for a row that moves the average effect away from the robust one.
    widening = row_dfbeta * np.sign(differences[k])
    influential_rows = np.argsort(-widening * (1 - weights), kind="stable")[:MAX_RECORDED_ROWS]
    influential_rows = influential_rows[widening[influential_rows] > 0]

    is_fitted_and_downweighted = is_downweighted & robust.is_fitted_row
    downweighted_cases = frequencies * is_fitted_and_downweighted
    share_above_fit = np.nan
    if downweighted_cases.any() and not design.kind.has_equation_per_label:
        share_above_fit = float(downweighted_cases @ is_above / downweighted_cases.sum())
    difference_size = abs(differences[k]) or np.inf  # no row has a share in a difference of 0
    return HausmanTest(
        term_index=k,
        p_value=min(2 * len(differences) * float(ndtr(-z_scores[k])), 1.0),
        n_downweighted=round(frequencies @ is_downweighted),
        downweighted_share=float(widening @ is_downweighted / difference_size),
        share_above_fit=share_above_fit,
        influential_rows=influential_rows,
        dfbeta=row_dfbeta[influential_rows],
    )
