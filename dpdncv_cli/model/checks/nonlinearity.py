"""The curves and the products that a fit's residuals show, with the flags that fit them."""

from __future__ import annotations

import shlex
from collections.abc import Iterable

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.basis.screening import ScreeningData
from dpdncv_cli.core.cases import CaseWeights
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.curved_controls import find_curved_controls
from dpdncv_cli.core.inference.nonlinearity import FITTED_VALUE_COLUMN, find_nonlinear_terms
from dpdncv_cli.core.matrix import DenseMatrix
from dpdncv_cli.core.objective import dpd_loss_of
from dpdncv_cli.design import Design
from dpdncv_cli.options.combinations import PREDICT
from dpdncv_cli.phrases import examples, quote

# A curve or a product matters if it takes up this share of the residuals' variance.
MIN_VARIANCE_SHARE = 0.1
# Most of a discrete response's variance is chance, so there a smaller share matters.
MIN_VARIANCE_SHARE_DISCRETE = 0.01
# A log is advised if it leaves under this share of the nonlinearity.
MAX_SHARE_LEFT_BY_LOG = 1 / 3
# The logs of all selected columns are tried together up to this many.
MAX_LOGGED_COLUMNS = 4
# Added to the weight of each row that is used, so that it is never 0.
MIN_WEIGHT = 1e-300


def nonlinearity_warning(
    tuned: TunedPath, design: Design, is_near_fit: Mask, exposure: str | None = None
) -> str | None:
    """A warning if the residuals show a curve or a product that the fit lacks, with the flags that would fit it.

    Only the rows that are near the fit, and among those that the search used, are looked at. `exposure` names a column
    whose effect is asked for as one figure, so that it can be given no curve or product.
    """
    sample = tuned.method.sample
    is_near_fit = is_near_fit[sample.screening.search_rows]
    if not is_near_fit.any() or design.is_demeaned:
        return None
    response, weights = _working_response(tuned, is_near_fit)
    min_share = MIN_VARIANCE_SHARE if sample.distribution.is_continuous else MIN_VARIANCE_SHARE_DISCRETE
    # Each pair of columns stands for their product, or for a curve if the two are the same.
    share_of_pair = find_nonlinear_terms(
        sample.search_subsample.screening, tuned.chosen_fit.coefficients.cols, response, weights, min_share
    )
    if share_of_pair and sample.distribution.is_continuous and not sample.structure.parents:
        first_pair, first_share = next(iter(share_of_pair.items()))
        warning = _transformation_warning(tuned, design, first_pair, first_share, weights)
        if warning:
            return warning
    pairs = _addable_pairs(design, share_of_pair, set(sample.structure.parents))
    for pair in pairs:
        if exposure is not None and exposure in pair:
            return _nonlinear_exposure_warning(exposure, pair)
    return _missing_terms_warning(pairs, sample.has_intercept)


def _working_response(tuned: TunedPath, is_used: Mask) -> tuple[Floats, Floats]:
    """The response and the weights of a least-squares problem that stands for the fit, in the search's rows.

    The rows that are not used have the weight 0.
    """
    fit = tuned.chosen_fit
    sample = tuned.method.sample
    eta = sample.linear_predictor(fit.coefficients, sample.search_subsample.X)
    loss = dpd_loss_of(fit.problem).subset_rows(sample.screening.search_rows)
    working = loss.diagnostic_working_response(eta, is_used.astype(float))
    weights = np.where(is_used, np.nan_to_num(working.weights, posinf=0) + MIN_WEIGHT, 0)
    return np.nan_to_num(working.response), weights


def _transformation_warning(
    tuned: TunedPath, design: Design, pair: tuple[int, int], share: float, weights: Floats
) -> str | None:
    """A warning if a transformation is the remedy for the strongest nonlinearity, which has this `share`.

    That is so if some logs remove it, or if it is a curve in the fitted value.
    """
    col, other_col = pair
    if col == other_col and col != FITTED_VALUE_COLUMN:
        where = quote(design.features([col])[0].column)
    else:
        where = "the fitted value"
    finding = f"The residuals bend with {where}, so the relation is not straight."
    log_flag = _straightening_logs(tuned, design, col, weights, MAX_SHARE_LEFT_BY_LOG * share)
    if log_flag:
        return f"{finding} {log_flag} straightens it."
    if col == FITTED_VALUE_COLUMN:
        other_goal = ", or use --goal predict" if design.requested.could_add(PREDICT) else ""
        return f"{finding} Transform the response{other_goal}."
    return None


def _addable_pairs(design: Design, pairs: Iterable[tuple[int, int]], derived_cols: set[int]) -> list[tuple[str, str]]:
    """The column names of those `pairs` that --curve or --cross could add, and that were not asked for already."""
    requested = {(col, col) for col in design.spline_terms}
    for a, b in design.interaction_pairs:
        requested |= {(a, b), (b, a)}
    addable = []
    for pair in pairs:
        if FITTED_VALUE_COLUMN not in pair and pair not in requested and derived_cols.isdisjoint(pair):
            first, second = design.features(pair)
            addable.append((first.column, second.column))
    return addable


def _nonlinear_exposure_warning(exposure: str, pair: tuple[str, str]) -> str:
    """The warning for an exposure that is in the curve or the product of this `pair` of columns."""
    first, second = pair
    if first == second:
        finding = "is not straight"
        flag = f"--curve {shlex.quote(first)}"
    else:
        finding = f"depends on {quote(second if first == exposure else first)}"
        flag = f"--cross {shlex.quote(','.join(pair))}"
    return (
        f"The effect of {quote(exposure)} {finding}, so one figure only sums it up. "
        f"To see how, use fit --keep {shlex.quote(exposure)} {flag}."
    )


def _missing_terms_warning(pairs: list[tuple[str, str]], has_intercept: bool) -> str | None:
    """The warning that names the curves and the products of these `pairs` of columns, if there are any.

    Without an intercept, what looks like a curve may be that intercept, so then there is no warning of one.
    """
    curves = list(dict.fromkeys(a for a, b in pairs if a == b))
    products = list(dict.fromkeys((a, b) for a, b in pairs if a != b))
    if not pairs or (curves and not has_intercept):
        return None
    findings = []
    if curves:
        findings.append(f"bend with {' and '.join(map(quote, curves))}")
    if products:
        crossed = ", and of ".join(f"{quote(a)} and {quote(b)}" for a, b in products)
        findings.append(f"follow the product of {crossed}")
    flags = [f"--curve {shlex.quote(name)}" for name in curves]
    flags += [f"--cross {shlex.quote(','.join(pair))}" for pair in products]
    return f"The residuals {' and '.join(findings)}, which this fit leaves out. Add {' '.join(flags)} to fit that."


def nonlinear_control_warning(tuned: TunedPath, design: Design, exposure: Indices) -> str | None:
    """A warning if curves in some controls, which the fit has as straight lines, would move an exposure's effect.

    `exposure` has the design's columns for the terms whose effect is asked for.
    """
    estimator = tuned.estimator
    if estimator is None or design.is_demeaned or not estimator.sample.has_intercept:
        return None
    cols = tuned.chosen_fit.coefficients.cols
    underived_cols = cols[cols < len(design.encoded.names)]
    straight_controls = np.setdiff1d(underived_cols, [*exposure, *design.spline_terms]).astype(np.intp)
    curved_controls = find_curved_controls(estimator, tuned.chosen_fit, exposure, straight_controls)
    if not curved_controls:
        return None
    names = [feature.column for feature in design.features(curved_controls)]
    return (
        f"The response is curved in {examples(names, len(names))}, and a straight line for such a control leaves some "
        f"of its confounding in the effect. Add --curve {shlex.quote(','.join(names))}."
    )


def _straightening_logs(
    tuned: TunedPath, design: Design, curved_col: int, weights: Floats, min_share: float
) -> str | None:
    """The flag --log under which the selected terms leave no curve or product of `min_share`, if there is one.

    The logs that are tried, in turn, are those of the curved column, of the response, of both, and of the response and
    all the selected columns if they are few. Only what is positive and not logged yet is tried, and the response only
    if it has no offset. Each trial is a weighted least-squares fit.
    """
    cols = tuned.chosen_fit.coefficients.cols
    rows = tuned.method.sample.screening.search_rows
    features = design.features(cols)
    X = design.X.read(rows)[:, cols]
    y = design.y[rows]
    loggable = [
        k
        for k, feature in enumerate(features)
        if feature.level is None and not feature.log and design.X.column(cols[k]).min() > 0
    ]
    curved = [k for k in loggable if cols[k] == curved_col]
    # Each trial says whether to take the log of the response, and of which of the selected terms.
    trials = [(False, curved)] if curved else []
    if len(cols) and not design.kind.is_logged and design.y.min() > 0 and "offset" not in design.kind.auxiliary:
        all_terms = loggable if len(loggable) <= MAX_LOGGED_COLUMNS else []
        trials += [(True, []), (True, curved), (True, all_terms)]

    for logs_response, logged_terms in trials:
        trial_X = X.copy()
        trial_X[:, logged_terms] = np.log(X[:, logged_terms])
        screen = ScreeningData(
            DenseMatrix(trial_X), has_intercept=True, seed=0, cases=CaseWeights(np.ones(len(y)), None)
        )
        trial_y = np.log(y) if logs_response else y
        # The weights are precisions on the response's own scale, which say nothing of its log.
        trial_weights = (weights > 0).astype(float) if logs_response else weights
        if not find_nonlinear_terms(screen, np.arange(len(cols)), trial_y, trial_weights, min_share, max_terms=1):
            names = [features[k].column for k in logged_terms]
            if logs_response:
                names.insert(0, design.response_name)
            return f"--log {shlex.quote(','.join(names))}"
    return None
