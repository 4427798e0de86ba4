"""The method of `--goal predict` on one page.

The default fit is sparse and unshrunk: it drops every effect that is not sure, and all that is not straight. This fit
keeps them, each shrunk as far as the data ask. With u_j the centred column j, clipped at 3 standard deviations,

    η = β₀ + Σ β_j x_j + Σ f_j(x_j) + Σ β_jk u_j u_k,        the coefficients of block b ~ N(0, φ v_b).

A block is a column, a group of columns, a spline f_j or a product, and φ is the dispersion. The prior variances v_b are
learned from the data (empirical Bayes), so there is no λ and no cross-validation.

1. Begin at the default fit. Its outliers are suspect rows, which have no weight until the other rows predict them.
2. Fit the linear terms (`terms.py`). If the table is surely sparse, they are the average over the sets of columns that
   the data allow (`averaging.py`). Otherwise they are all columns.
3. Add splines, and then products, for the largest columns and for those that the residuals point to (`proposals.py`).
4. If the table may be sparse, move the linear terms towards that average by the probability that it is.
5. Drop the terms that add next to nothing, and reweight the rows until the fit converges, within any limits on the
   columns' signs (`limits.py`).
6. If many rows of a continuous response still have no weight, try them as a second population.

Each step of the learner (`learner.py`) weights the rows by their leave-one-out errors, updates the prior variances
(`priors.py`) and solves a Bayesian weighted least-squares problem (`regression.py`). The distribution of the errors is
fitted afterwards, to the leave-one-out errors too (`error_distribution.py`).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dpdncv_cli.core.arrays import MAX_STANDARDISED_X, Floats, Indices, Mask, clip_in_place
from dpdncv_cli.core.basis.derived import DerivedTerm
from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.objective import dpd_loss_of
from dpdncv_cli.core.sample import ColumnStructure, Sample
from dpdncv_cli.core.shrinkage.averaging import SetAverager, could_be_sparse
from dpdncv_cli.core.shrinkage.learner import RowState, ShrinkageFit, ShrinkageLearner
from dpdncv_cli.core.shrinkage.proposals import propose_products, propose_splines
from dpdncv_cli.core.shrinkage.terms import MAX_IN_MEMORY_ROWS, PRODUCT, SPLINE, linear_basis
from dpdncv_cli.core.tuning.path import PathFit
from dpdncv_cli.draws import draw_rows

# The rows are reweighted until a step moves the fit by under this many standard errors.
TOLERANCE_IN_STD_ERRORS = 0.1
# The limit on those steps.
MAX_REWEIGHTING_STEPS = 8
# Terms are chosen on `MAX_IN_MEMORY_ROWS` rows, or on as many more as hold this many cases of the rarest class.
MIN_RARE_CLASS_CASES = 1000
# Outliers are tried as a second population from this share of the rows on. Fewer are more likely a cluster of errors.
MIN_SECOND_POPULATION_SHARE = 0.22
# They are a second population if fitting them leaves under this share of the absolute leave-one-out error.
MAX_SECOND_POPULATION_ERROR = 0.75


def fit_shrinkage(estimator: DpdEstimator, default_fit: PathFit, is_suspect: Mask | None = None) -> ShrinkageFit:
    """The shrunken fit that goes on from the default fit: steps 1 to 6 above.

    is_suspect: (n,), the rows that begin with no weight. By default they are the outliers of the robust start,
    which is the mixture of inliers and outliers that the default fit began from.
    """
    sample = estimator.sample
    start = estimator.start
    if is_suspect is None:
        is_suspect = start.inlier_weights == 0
    robust_fit = _learn_terms_and_weights(estimator, default_fit, is_suspect)
    if not sample.distribution.is_continuous:
        return robust_fit

    # Rows of bad leverage are never taken for a second population, and have no say in whether there is one.
    judging_weights = sample.cases.weights * ~start.is_bad_leverage
    n_outliers = judging_weights @ ~robust_fit.has_weight
    if n_outliers < MIN_SECOND_POPULATION_SHARE * sample.cases.weights.sum():
        return robust_fit

    # Bad rows cannot be predicted. A second population can be, though not from the first alone.
    inclusive_fit = _learn_terms_and_weights(estimator, default_fit, start.is_bad_leverage, may_average=False)
    response = sample.distribution.initial_eta()  # y on the scale of η
    inclusive_error = judging_weights @ np.abs(response - inclusive_fit.loo_eta)
    robust_error = judging_weights @ np.abs(response - robust_fit.loo_eta)
    if inclusive_error < MAX_SECOND_POPULATION_ERROR * robust_error:
        return replace(inclusive_fit, has_second_population=True)
    return robust_fit


def _learn_terms_and_weights(
    estimator: DpdEstimator, default_fit: PathFit, is_suspect: Mask, may_average: bool = True
) -> ShrinkageFit:
    """The shrunken fit in which the rows of `is_suspect`, (n,), begin with no weight: steps 1 to 5 above.

    The average over sparse sets rests on the start's inliers, so it is left out unless `may_average`.
    """
    sample = estimator.sample
    cases = sample.cases
    eta = clip_in_place(sample.linear_predictor(default_fit.coefficients), MAX_STANDARDISED_X)
    all_rows = RowState(dpd_loss_of(default_fit.problem), cases, is_suspect, eta=eta, loo_eta=eta)
    basis = linear_basis(sample, cases.weights * ~is_suspect)

    # The end of a curve may be among the suspect rows, and needs knots. A code for missing, far out in X, does not.
    is_suspect_and_far = is_suspect & sample.screening.has_high_leverage
    knot_weights = cases.weights * ~is_suspect_and_far

    subsample = _draw_learning_rows(sample)
    averager = None
    selected = sample.groups.with_whole_groups(estimator.selected_cols(default_fit))
    if may_average and could_be_sparse(sample, basis, selected):
        averager = SetAverager(estimator.start, selected, is_suspect, subsample)
    if subsample is None:
        learner = ShrinkageLearner(basis, all_rows, estimator, default_fit, averager)
    else:
        learner = ShrinkageLearner(
            basis.subset_rows(subsample), all_rows.subset_rows(subsample), estimator, default_fit, averager
        )
        knot_weights = knot_weights[subsample]
    learner.step()

    # Once absorbed intercepts are taken out of the columns, their splines and products are not those of the table's.
    if not cases.dependence.n_absorbed:
        _add_splines_and_products(learner, knot_weights, sample.structure)
    learner.step()
    learner.blend_with_average()

    if subsample is not None:
        learner.prune(keep_linear_terms=True)
        learner.extend_to_all_rows(basis.columns, all_rows)
    learner.prune()

    for _ in range(MAX_REWEIGHTING_STEPS):
        step_length = learner.step(update_priors=False)
        if step_length < TOLERANCE_IN_STD_ERRORS:
            break
    return learner.result()


def _add_splines_and_products(learner: ShrinkageLearner, row_weights: Floats, structure: ColumnStructure) -> None:
    """Give the learner splines and refit it, and then products. row_weights: one for each of the learner's rows."""
    proposers: dict[int, Callable[..., list[DerivedTerm]]] = {
        SPLINE: propose_splines,
        PRODUCT: partial(propose_products, may_be_sparse=learner.may_be_sparse),
    }
    for kind, propose in proposers.items():
        basis = learner.basis
        beta = learner.posterior.beta
        if learner.main_cols is not None:
            is_main = np.ones(basis.n_terms, dtype=bool)
            is_main[: len(basis.cols)] = np.isin(basis.cols, learner.main_cols)
            basis = basis.subset_terms(is_main)
            beta = beta[is_main]
        if not len(basis.cols):
            return
        learner.add_terms(kind, propose(basis, beta, row_weights, learner.loo_scores(), structure))
        learner.step()


def _draw_learning_rows(sample: Sample) -> Indices | None:
    """The sorted random rows of a long table on which the terms are chosen, or None if all rows are used.

    A term that so many rows cannot show is worth under a thousandth of the error.
    """
    n_in_rarest_class = sample.distribution.rarest_class_count(sample.cases.frequencies)
    n_rows_for_rarest_class = sample.n * MIN_RARE_CLASS_CASES / max(n_in_rarest_class, 1)
    n_rows = round(max(MAX_IN_MEMORY_ROWS, n_rows_for_rarest_class))
    if n_rows >= sample.n:
        return None
    rows = draw_rows(sample.n, n_rows, sample.seed)
    canonical_order = sample.screening.canonical_order
    if canonical_order is None:
        return rows
    # That order comes from the rows' values, so sorting the table does not change which rows are drawn.
    return np.sort(canonical_order[rows])
