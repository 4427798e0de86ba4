"""An exposure's effect in the response's own units, such as a risk difference, by standardisation.

Each row is predicted with the exposure and without it, and the differences are averaged over the rows. "With" is one
unit more of a number, the higher of two values, or one level against the reference. Standard errors are the delta
method's, and take the rows as given, as those of R's marginaleffects do.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, matrix_root
from dpdncv_cli.core.families.multinomial import label_contrasts
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.objective import dpd_loss_of
from dpdncv_cli.design import Design
from dpdncv_cli.draws import draw_rows
from dpdncv_cli.model.making.explaining import fitted_response_of
from dpdncv_cli.responses.chances import EquationUncertainty, Linearised, mean_difference
from dpdncv_cli.responses.observed import COMPETING_ETA, Observed
from dpdncv_cli.responses.registry import forecaster_for
from dpdncv_cli.responses.response import FittedResponse, Response

# A mean over so many random rows is that over all, to a small part of its standard error.
MAX_AVERAGED_ROWS = 20_000
# The half-width of the finite difference that gives a mean's derivative in η, in the unit of the sandwich.
ETA_STEP = 1e-5
# A row with less robustness weight than this is none of those that a robust fit describes.
MIN_ROBUSTNESS_WEIGHT = 0.01


class Differences(NamedTuple):
    """The mean difference for each estimate of an exposure, with its standard error."""

    values: Floats
    std_errors: Floats


class _Scenario(NamedTuple):
    """One fit's view of some rows, with the exposure set to given values."""

    eta: Floats
    uncertainty: EquationUncertainty


def has_differences(kind: Response) -> bool:
    """Whether this response's effects are not differences already, as those of plain numbers are."""
    return kind.vocabulary.ratio_name is not None or kind.is_logged or kind.event is not None


def why_no_difference(kind: Response, horizon: float | None) -> str | None:
    """The sentence on why an effect on this response cannot be had as a difference, or None if it can."""
    if kind.matching_columns:
        return "Matched sets fix the share of cases, so they give no risk difference."
    if kind.event and horizon is None:
        return "For the difference in risk by a time, add --at T."
    return None


def estimate_differences(
    design: Design, terms: Indices, tuned: TunedPath, competing: TunedPath | None, horizon: float | None
) -> Differences:
    """The differences for the exposure's `terms` in a fit of the `design`, and in that of any `competing` endings."""
    fit = tuned.chosen_fit
    sample = tuned.method.sample
    robustness_weights = dpd_loss_of(fit.problem).fitted_robustness_weights(sample.linear_predictor(fit.coefficients))
    described_rows = np.flatnonzero(robustness_weights >= MIN_ROBUSTNESS_WEIGHT)
    rows = described_rows[draw_rows(len(described_rows), MAX_AVERAGED_ROWS, shuffle=True)]
    changes = list(_exposure_changes(design, terms, rows))
    if design.kind.has_equation_per_label:
        return _probability_differences(design, terms, tuned, rows, changes)

    equations = [_Equation(tuned, design, terms, rows)]
    fitted = equations[0].fitted
    competing_design = design.of_competing_endings()
    if competing is not None and competing_design is not None:
        equations.append(_Equation(competing, competing_design, terms, rows))
        fitted = fitted.with_competing(equations[1].fitted)
    observed = design.observed.take(rows)

    def predict(change: Floats) -> Linearised:
        """Each row's risk or mean response after this change of the exposure's terms, with its loadings."""
        scenarios = [equation.after(change) for equation in equations]
        if horizon is None:
            return _expected_response(fitted, observed, scenarios[0])
        with_competing = replace(observed, auxiliary=observed.auxiliary | {COMPETING_ETA: scenarios[-1].eta})
        uncertainties = [scenario.uncertainty for scenario in scenarios]
        return forecaster_for(fitted).chances(with_competing, scenarios[0].eta, horizon, uncertainties).risk

    results = np.array(
        [mean_difference(predict(without), predict(with_it), observed.weights) for without, with_it in changes]
    )
    if design.kind.is_logged and design.kind.has_meaningful_total:
        # Duan's smearing: errors on the log scale need not be normal, so the means are scaled to the observed total.
        means = predict(np.zeros((len(terms), len(rows)))).value
        results *= observed.weights @ observed.y / (observed.weights @ means)
    return Differences(*results.T)


def _exposure_changes(design: Design, terms: Indices, rows: Indices) -> Iterator[tuple[Floats, Floats]]:
    """Yield, for each term, how the exposure's terms must change to be without it and with it: (terms, rows) each."""
    values = design.encoded.X.columns(terms)
    is_factor = design.features(terms)[0].level is not None
    if is_factor:
        to_baseline = -values[rows].T
    elif np.isin(values, (values.min(), values.max())).all():
        to_baseline = values.min() - values[rows].T
    else:
        to_baseline = np.zeros((1, len(rows)))
    for one_unit in np.eye(len(terms)):
        yield to_baseline, to_baseline + one_unit[:, None]


class _Equation:
    """A fit with one linear predictor, at some of its own rows."""

    def __init__(self, tuned: TunedPath, design: Design, terms: Indices, rows: Indices) -> None:
        coefficients = tuned.chosen_fit.coefficients
        _, sandwich = tuned.eigenvalue_and_sandwich
        assert sandwich is not None
        X = tuned.method.sample.X
        eta = coefficients.predict(X)
        standardised_terms = sandwich.design(X.columns(coefficients.cols))
        self.fitted = fitted_response_of(tuned, design, eta, standardised_terms)

        positions = tuned.method.sample.unpenalised_cols.searchsorted(terms)
        self._eta = eta[rows]
        self._slopes = coefficients.coef[positions]
        self._terms = standardised_terms[:, rows]
        self._exposure_terms = int(sandwich.has_intercept) + positions
        self._exposure_scales = sandwich.scale[positions, None]
        self._covariance_root = matrix_root(sandwich.covariance)
        if sandwich.has_intercept and not design.kind.has_meaningful_intercept:
            self._covariance_root[0] = 0  # cutpoints or a baseline hazard take its place

    def after(self, change: Floats) -> _Scenario:
        """The rows after a change of the exposure's terms: (terms, rows)."""
        terms = self._terms.copy()
        terms[self._exposure_terms] += change / self._exposure_scales
        return _Scenario(self._eta + self._slopes @ change, EquationUncertainty(terms, self._covariance_root))


def _expected_response(fitted: FittedResponse, observed: Observed, scenario: _Scenario) -> Linearised:
    """Each row's mean response in a scenario, with its loadings on the coefficients."""
    forecaster = forecaster_for(fitted)
    step = ETA_STEP * fitted.eta_unit
    below, means, above = (forecaster.expected_responses(observed, scenario.eta + shift) for shift in (-step, 0, step))
    slopes = (above - below) / (2 * ETA_STEP)
    return Linearised(means, scenario.uncertainty.loadings(scenario.uncertainty.terms * slopes))


def _probability_differences(
    design: Design, terms: Indices, tuned: TunedPath, rows: Indices, changes: list[tuple[Floats, Floats]]
) -> Differences:
    """For several labels, the difference in each label's probability but the reference's, term after term."""
    sandwich = tuned.multinomial_sandwich
    assert sandwich is not None and tuned.estimator is not None
    solver = sandwich.solver
    contrasts = label_contrasts(len(design.kind.levels))
    exposure_terms = 1 + tuned.method.sample.unpenalised_cols.searchsorted(terms)  # the intercept is first
    scales = tuned.estimator.standardisation.columns.scale[terms, None]
    weights = design.observed.weights[rows]
    shares = weights / weights.sum()

    def mean_probabilities(change: Floats) -> tuple[Floats, Floats]:
        """Each label's mean probability after a change, (K,), and its derivatives in the coefficients: (K, d)."""
        A = np.array(solver.design[:, :][:, rows])
        A[exposure_terms] += change / scales
        probabilities = tuned.chosen_fit.distribution.class_probabilities(solver.beta.T @ A)
        mean_contrasts = contrasts @ probabilities
        slopes = [
            (A * shares * of_label) @ (contrasts[:, [k]] - mean_contrasts).T for k, of_label in enumerate(probabilities)
        ]
        return probabilities @ shares, np.reshape(slopes, (len(probabilities), -1))

    results = []
    for without, with_it in changes:
        first, first_slopes = mean_probabilities(without)
        second, second_slopes = mean_probabilities(with_it)
        slopes = second_slopes - first_slopes
        std_errors = np.sqrt(((slopes @ sandwich.covariance) * slopes).sum(axis=1))
        results.append(np.delete([second - first, std_errors], design.kind.reference, axis=1))
    return Differences(*np.hstack(results))
