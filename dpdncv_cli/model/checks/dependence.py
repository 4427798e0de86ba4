"""Warnings about rows that are not independent."""

from __future__ import annotations

import shlex

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, invert_gram, robust_scale, weighted_gram
from dpdncv_cli.core.basis.streamed import low_memory_design
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.design import Design
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.phrases import examples, quote
from dpdncv_cli.responses.events import CENSORED

# Residuals are called autocorrelated from this correlation on,
MIN_AUTOCORRELATION = 0.2
# if that is also so many standard errors, as it is by chance in 1 table in 700.
MIN_AUTOCORRELATION_Z = 3.0
# Among fewer rows than this, autocorrelation is not looked for.
MIN_ROWS_FOR_AUTOCORRELATION = 20
# A series is clipped at so many robust standard deviations, so that no run of outliers makes it look correlated.
SERIES_CLIP_LIMIT = 2.5
# Residuals with a lower autocorrelation than this are not called a random walk, however short their series.
MIN_RANDOM_WALK_AUTOCORRELATION = 0.5
# A series of T periods with the autocorrelation ρ may be a random walk unless T(1 - ρ) is over this: about Dickey and
# Fuller's (1979) 1% point.
UNIT_ROOT_CRITICAL_VALUE = 25.0
# For residuals, each term that was fitted adds so much to that (Phillips and Ouliaris, 1990).
UNIT_ROOT_SHIFT_PER_TERM = 8.0
# Values are sorted if they step back at most this share as often as shuffled ones would,
MAX_SORTED_REVERSAL_SHARE = 0.06
# or at most so many times, as they do in a table of a few sorted parts.
MAX_SORTED_REVERSALS = 2
# That can only be told if shuffled values would step back at least so many times.
MIN_EXPECTED_REVERSALS = 5
# A cluster dominates a term if it holds this share of what the other terms leave of it.
DOMINANT_CLUSTER_SHARE = 0.75
# So many terms are checked for such a cluster.
MAX_CHECKED_TERMS = 30
# Added to a divisor that can be 0.
ZERO_GUARD = 1e-300
# Linearised standard errors get a warning if the jackknife's are this many times as large: a 95% interval then covers
# 88%.
MAX_JACKKNIFE_RATIO = 1.25


def _lag_correlation(series: Floats) -> float:
    """The lag-1 autocorrelation of a series, clipped at `SERIES_CLIP_LIMIT` robust deviations from its median."""
    series = series - np.median(series)
    limit = SERIES_CLIP_LIMIT * robust_scale(series)
    series = np.clip(series, -limit, limit) / (limit or 1)  # scaled, so that its squares cannot overflow
    series -= series.mean()
    return float(series[1:] @ series[:-1] / (series @ series + ZERO_GUARD))


def autocorrelation_warnings(design: Design, residuals: Floats, terms: int = 0, held_out: bool = False) -> list[str]:
    """A warning if the residuals are more correlated from row to row than the fit allows for.

    With clusters, replicates or frequencies there is none. Under --time, only a random walk is warned of.

    `terms` is the number of terms that were fitted. `held_out` says that the residuals are from cross-validation.
    """
    structure = design.row_structure
    # The noun is "case" where rows have frequencies.
    has_known_groups = structure.cluster or design.replicates is not None or design.cases.case_noun == "case"
    if has_known_groups or len(residuals) < MIN_ROWS_FOR_AUTOCORRELATION:
        return []
    residuals = np.nan_to_num(residuals)
    if structure.time:
        # --time allows for autocorrelation, as long as it dies away.
        if held_out:
            return []
        return _random_walk_warnings(design.y, residuals, structure.time.codes, structure.time.name, terms)
    return _undeclared_order_warnings(design, residuals, held_out)


def _random_walk_warnings(y: Floats, residuals: Floats, periods: Indices, time_name: str, n_terms: int) -> list[str]:
    """A warning if the periods' means of both the response and the residuals may be random walks."""
    rows_in_period = np.bincount(periods)
    n_periods = len(rows_in_period)
    rho = _lag_correlation(np.bincount(periods, residuals) / rows_in_period)
    if rho < MIN_RANDOM_WALK_AUTOCORRELATION:
        return []
    response_rho = _lag_correlation(np.bincount(periods, y) / rows_in_period)
    if n_periods * (1 - response_rho) > UNIT_ROOT_CRITICAL_VALUE:
        return []
    if n_periods * (1 - rho) > UNIT_ROOT_CRITICAL_VALUE + UNIT_ROOT_SHIFT_PER_TERM * n_terms:
        return []
    return [
        f"The residuals wander over {quote(time_name)} like a random walk (each keeps {rho:.0%} of the last), so "
        "the terms and their intervals are not to be trusted. Fit the changes from one period to the next instead."
    ]


def _undeclared_order_warnings(design: Design, residuals: Floats, held_out: bool) -> list[str]:
    """A warning if the residuals are autocorrelated in the order of a column of dates, or in the table's order."""
    orders: list[tuple[Indices, str | None]] = []
    date = design.row_structure.date
    if date:
        orders.append((np.argsort(date.codes, kind="stable"), date.name))
    orders.append((np.arange(len(residuals)), None))
    for order, name in orders:
        min_correlation = max(MIN_AUTOCORRELATION, MIN_AUTOCORRELATION_Z / len(order) ** 0.5)
        rho = _lag_correlation(residuals[order])
        if rho > min_correlation and not _is_sorted_by_response(design, order):
            return [_autocorrelation_warning(rho, name, held_out)]
    return []


def _autocorrelation_warning(rho: float, date_name: str | None, held_out: bool) -> str:
    """The warning for residuals with the autocorrelation `rho`, in the order of a column or else of the table."""
    where = f"the order of {quote(date_name)}" if date_name else "the table's order"
    column = shlex.quote(date_name) if date_name else "COL"
    harm = "held-out accuracy looks too good" if held_out else "p-values are too small and intervals too narrow"
    return (
        f"The residuals follow each other in {where} (correlation {rho:.2f}), so {harm}. If the rows are in "
        f"time order, add --time {column}; if neighbours belong to one unit, --cluster COL."
    )


def _is_sorted_by_response(design: Design, order: Indices) -> bool:
    """Whether this `order` about sorts the response, which makes the residuals of independent rows look correlated.

    It also counts if the order only sets apart the rows at the least response, or the censored rows.
    """
    y = design.y
    is_above_least = (y > y.min()).astype(float)
    for values in (y, is_above_least, design.observed.auxiliary_or(CENSORED, 0.0)):
        steps = np.diff(values[order])
        n_reversals = min((steps > 0).sum(), (steps < 0).sum())
        _, ties = np.unique(values, return_counts=True)
        # In a shuffled order, half of the steps between unequal values go down.
        expected_reversals = (len(y) - ties @ ties / len(y)) / 2
        max_reversals = max(MAX_SORTED_REVERSAL_SHARE * expected_reversals, MAX_SORTED_REVERSALS)
        if expected_reversals >= MIN_EXPECTED_REVERSALS and n_reversals <= max_reversals:
            return True
    return False


def linearisation_warnings(tuned: TunedPath) -> list[str]:
    """A warning if a survey regression's linearised standard errors are far under the jackknife's."""
    _, sandwich = tuned.eigenvalue_and_sandwich
    if sandwich is None or sandwich.jackknife_ratio is None or sandwich.jackknife_ratio <= MAX_JACKKNIFE_RATIO:
        return []
    return [
        "The standard errors are linearised, as is usual for a survey. Here a few heavy rows or clusters make them too "
        f"small: the jackknife's are up to {sandwich.jackknife_ratio:.2g} times as large. dpdncv effect gives those."
    ]


def dominant_cluster_warnings(tuned: TunedPath, design: Design, terms: Indices) -> list[str]:
    """A warning if one cluster holds most of the evidence on some of these terms, though not all of it.

    The evidence on a term is the weighted sum of squares of what the fit's other terms leave of it.
    """
    clusters = design.row_structure.cluster
    estimator = tuned.estimator
    _, sandwich = tuned.eigenvalue_and_sandwich
    if not clusters or not estimator or not sandwich or len(clusters.levels) <= 2:
        return []
    A = low_memory_design(estimator.sample.robust_standardisation, estimator.selected_cols(tuned.chosen_fit))
    weights = estimator.inlier_weights
    inverse_gram = invert_gram(weighted_gram(A, weights))
    rows_in_cluster = np.bincount(clusters.codes)
    checked_cols = tuned.chosen_fit.coefficients.cols[:MAX_CHECKED_TERMS].tolist()
    cluster_of_term = {}
    for k, col in enumerate(checked_cols, start=int(estimator.sample.has_intercept)):
        if col not in terms or col in sandwich.deciding_clusters:
            continue
        # With G the weighted Gram matrix of the terms A, row k of G⁻¹A is in proportion to the residuals of term k on
        # the others. The shares add up to 1.
        shares = np.bincount(clusters.codes, weights * (inverse_gram[k] @ A) ** 2) / inverse_gram[k, k]
        if shares.max() > DOMINANT_CLUSTER_SHARE and rows_in_cluster[shares.argmax()] > 1:
            cluster_of_term[design.terms[col]] = clusters.levels[shares.argmax()]
    if not cluster_of_term:
        return []
    first_cluster = quote(next(iter(cluster_of_term.values())))
    names = examples(list(cluster_of_term))
    return [f"One cluster ({first_cluster}) holds most of the evidence on {names}, so the interval is rough."]


def untestable_term_warnings(model: ModelData, design: Design) -> list[str]:
    """A warning if some of a model's terms have no standard error, since one cluster decides them."""
    if not model.details.deciding_clusters:
        return []
    return [no_standard_error_warning(model.details.deciding_clusters, design)]


def no_standard_error_warning(deciding_clusters: dict[str, str], design: Design) -> str:
    """The warning for terms that cannot be estimated without one cluster, which `deciding_clusters` names for each."""
    assert design.row_structure.cluster is not None
    terms = examples(list(deciding_clusters))
    if len(design.row_structure.cluster.levels) == 2:
        cause = f"Two clusters cannot test {terms}: without either, nothing is left to estimate it from."
    else:
        first_cluster = quote(next(iter(deciding_clusters.values())))
        cause = f"One cluster decides {terms} ({first_cluster}): without it, nothing is left to estimate it from."
    return f"{cause} A cluster's own error cannot be told from the effect, so there is no interval and no p-value."
