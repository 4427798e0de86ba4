"""Which checks each kind of fit gets, and in which order their warnings are given."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.fit import AT_FULLEST_FIT, AT_SPARSEST_FIT, TunedPath
from dpdncv_cli.core.inference.covariance import MIN_HESSIAN_EIGENVALUE
from dpdncv_cli.core.joint.inference import MAX_COEFFICIENTS
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.shrinkage.learner import ShrinkageFit
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.design import Design
from dpdncv_cli.model.checks.degeneracy import (
    MIN_RELIABLE_ROWS,
    collinearity_warning,
    duplicate_column_warning,
    exact_fit_warning,
    response_copy_warning,
    separation_warning,
)
from dpdncv_cli.model.checks.dependence import (
    autocorrelation_warnings,
    dominant_cluster_warnings,
    linearisation_warnings,
    untestable_term_warnings,
)
from dpdncv_cli.model.checks.nonlinearity import nonlinear_control_warning, nonlinearity_warning
from dpdncv_cli.model.checks.proportionality import ProportionalityTest, nonproportional_warnings, proportionality_test
from dpdncv_cli.model.checks.residuals import (
    MANY_OUTLIERS_MIN_COUNT,
    MANY_OUTLIERS_SHARE,
    lack_of_fit_warnings,
    many_outliers_warning,
    no_column_warning,
    point_mass_warning,
)
from dpdncv_cli.model.checks.signals import fdr_warnings
from dpdncv_cli.model.checks.staggered import staggered_adoption_warnings
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.phrases import count, quote, rounded
from dpdncv_cli.responses.estimate import DiagnosticInputs
from dpdncv_cli.responses.registry import suggest_family, wording_for
from dpdncv_cli.responses.response import FittedResponse

# No estimator can tell good rows from bad at one half; from this share on, the search often cannot.
BREAKDOWN_SHARE = 0.4
# A well-determined fit has a relative curvature of about 0.5 in its flattest direction.
MIN_STABLE_CURVATURE = 0.05
# Noise alone seldom gains this much in -2 log-likelihood on rows that were left out.
MIN_HELD_OUT_GAIN = 4.0
# The predictions' total is said to miss the response's if it is off by more than this share.
TOTAL_TOLERANCE = 0.15
# A row under this robustness weight counts as downweighted.
LOW_WEIGHT = 0.5

NOT_CONVERGED_WARNING = "The fit did not converge. Raise --max-iter, or loosen --tol."
INFLATED_SCALE_WARNING = (
    "σ is measured without the outliers, since estimating it on all rows gave them their weight back. "
    "A larger --alpha resists them better."
)


def diagnose(
    tuned: TunedPath, design: Design, model: ModelData, proportionality: ProportionalityTest | None
) -> Iterator[str]:
    """The warnings about a fit under the goal `explain`. Raises `InputError` if it is exact for want of rows.

    A copy of the response, an exact fit or a wrong family ends the checks, but for that of the predictions' total.
    """
    assert model.rows is not None
    fit = tuned.chosen_fit
    sample = tuned.method.sample
    options = tuned.method.options
    n = round(design.frequencies.sum())
    n_outliers = round(design.frequencies @ model.rows["outlier"])
    inputs = _diagnostic_inputs(tuned, design, model.rows)
    exact_fit = exact_fit_warning(tuned, design, n - n_outliers) if fit.distribution.is_exact_fit else None
    gives_advice = sample.n_effective >= MIN_RELIABLE_ROWS and options.method == "dpd"
    if not fit.converged:
        yield NOT_CONVERGED_WARNING
    yield from fdr_warnings(tuned)

    # Each of these explains whatever else is amiss, and other advice would lead away from it.
    root_cause = response_copy_warning(tuned, design) or exact_fit
    if not root_cause and gives_advice:
        root_cause = suggest_family(design.kind, design.observed)
    if root_cause:
        yield root_cause
        yield from _total_mismatch_warnings(model.details.fitted_response, inputs, with_advice=False)
        return

    is_robust = options.alpha != 0 and options.method != "ls"
    is_near_breakdown = is_robust and n_outliers >= BREAKDOWN_SHARE * n and options.cutoff is None
    if is_near_breakdown:
        yield (
            f"{n_outliers} of {n} rows were set aside. So near to half, the fit may have broken down: check those rows."
        )
    elif isinstance(tuned.method, DpdEstimator) and options.alpha and tuned.method.start.has_rival_fit:
        yield "A fit that trusts other rows explains the data about as well. This one may have broken down."
    if sample.n_effective < MIN_RELIABLE_ROWS:
        yield _few_rows_warning(
            sample, "the selection nor the outliers" if model.searched else "the intervals nor the outliers"
        )
    yield from model.details.diagnostics.warnings(inputs)
    yield from _residual_autocorrelation_warnings(design, model)
    yield from untestable_term_warnings(model, design)
    yield from dominant_cluster_warnings(tuned, design, fit.coefficients.cols)
    yield from linearisation_warnings(tuned)
    if fit.separation_direction:
        yield separation_warning(fit.separation_direction, design)
    yield from nonproportional_warnings(proportionality, design)
    if gives_advice:
        for warning in lack_of_fit_warnings(tuned, design, model.rows, model.cutoff):
            repeats_breakdown = is_near_breakdown and warning == many_outliers_warning(n_outliers, n)
            if not repeats_breakdown:
                yield warning
    yield from _total_mismatch_warnings(model.details.fitted_response, inputs)
    if fit.has_inflated_scale:
        yield INFLATED_SCALE_WARNING
    yield from _present(
        _grid_edge_warning(tuned), _curvature_warning(tuned, design), duplicate_column_warning(tuned, design)
    )


def diagnose_exposure_fit(
    tuned: TunedPath, design: Design, model: ModelData, column: int, arms_overlap: bool
) -> Iterator[str]:
    """The warnings about the fit of the exposure `column` and its controls.

    Unless the `arms_overlap`, another family would only extrapolate in another way, and none is suggested.
    """
    assert model.rows is not None
    sample = tuned.method.sample
    terms = np.flatnonzero(design.encoded.source_columns == column)
    yield from model.details.diagnostics.warnings(_diagnostic_inputs(tuned, design, model.rows))
    if not tuned.chosen_fit.converged:
        yield NOT_CONVERGED_WARNING
    if design.kind.has_equation_per_label:  # the other checks need one residual for each row
        yield from staggered_adoption_warnings(design, terms)
        return
    yield from _residual_autocorrelation_warnings(design, model)
    yield from dominant_cluster_warnings(tuned, design, terms)
    if sample.n_effective < MIN_RELIABLE_ROWS:
        yield _few_rows_warning(sample, "the controls nor the outliers")
    else:
        exposure = design.encoded.column_names[column]
        other_family = suggest_family(design.kind, design.observed) if arms_overlap else None
        yield from _present(
            other_family
            or nonlinear_control_warning(tuned, design, terms)
            or nonlinearity_warning(tuned, design, ~model.rows["outlier"], exposure)
        )
    yield from nonproportional_warnings(proportionality_test(tuned), design)
    yield from staggered_adoption_warnings(design, terms)
    yield from _present(response_copy_warning(tuned, design))


def diagnose_multinomial(tuned: TunedPath, design: Design, model: ModelData) -> Iterator[str]:
    """The warnings about a model of several labels, under either goal."""
    assert model.rows is not None
    fit = tuned.chosen_fit
    yield from model.details.diagnostics.warnings(_diagnostic_inputs(tuned, design, model.rows))
    if model.goal == "explain":
        yield from untestable_term_warnings(model, design)
        if fit.separation_direction:
            yield separation_warning(fit.separation_direction, design)
        yield from _present(_grid_edge_warning(tuned))
        n_slopes = fit.coefficients.coef.size
        if n_slopes > MAX_COEFFICIENTS:
            yield (
                f"{n_slopes:,} coefficients are too many for standard errors, which take at most {MAX_COEFFICIENTS:,}."
            )
    if not model.converged:
        yield NOT_CONVERGED_WARNING
    yield from fdr_warnings(tuned)
    if not model.coefficients and tuned.method.options.lam is None:
        yield no_column_warning(design)


def diagnose_predictive(tuned: TunedPath, design: Design, model: ModelData, shrunken: ShrinkageFit) -> Iterator[str]:
    """The warnings about a fit under the goal `predict`, which began from the default fit `tuned`."""
    assert model.rows is not None
    sample = tuned.method.sample
    inputs = _diagnostic_inputs(tuned, design, model.rows)
    wrong_family = suggest_family(design.kind, design.observed)
    yield from _present(response_copy_warning(tuned, design), wrong_family or point_mass_warning(tuned, design))
    yield from model.details.diagnostics.warnings(inputs)
    yield from _residual_autocorrelation_warnings(design, model)
    yield from _total_mismatch_warnings(model.details.fitted_response, inputs, with_advice=not wrong_family)
    n_outliers = round(design.frequencies @ model.rows["outlier"])
    has_many_outliers = n_outliers > MANY_OUTLIERS_SHARE * model.n and n_outliers >= MANY_OUTLIERS_MIN_COUNT
    if sample.n_effective < MIN_RELIABLE_ROWS:
        yield _few_rows_warning(sample, "predictions nor outliers")
    elif has_many_outliers and tuned.method.options.cutoff is None:
        yield many_outliers_warning(n_outliers, model.n)
    if shrunken.has_second_population and tuned.estimator:
        n_default_outliers = design.frequencies @ (tuned.estimator.inlier_weights == 0)
        yield (
            f"A straight fit sets {n_default_outliers:,.0f} of {model.n:,} rows aside, but the columns predict them, "
            "so they are fitted too. If they are errors, which --goal explain lists, remove them."
        )
    if shrunken.deviance_drop < MIN_HELD_OUT_GAIN:
        yield (
            "The columns predict rows that were left out hardly better than a constant does, so their ranking may "
            "be chance. dpdncv evaluate measures by how much."
        )


def _present(*warnings: str | None) -> list[str]:
    """The warnings of those checks that gave one."""
    return [warning for warning in warnings if warning]


def _diagnostic_inputs(tuned: TunedPath, design: Design, weight_table: ResultTable) -> DiagnosticInputs:
    """What the checks that belong to a kind of response look at."""
    method = tuned.method
    start = None
    start_distribution = None
    if isinstance(method, DpdEstimator):
        start = method.start.row_assessment
        start_distribution = method.start.fit.distribution
    n_terms = len(tuned.chosen_fit.coefficients.cols)
    return DiagnosticInputs(
        observed=design.observed,
        weight_table=weight_table,
        options=method.options,
        start=start,
        start_distribution=start_distribution,
        n_terms=n_terms,
    )


def _few_rows_warning(sample: Sample, unreliable: str) -> str:
    """The warning for very few independent cases. `unreliable` is the text between "neither" and "are reliable"."""
    return f"{sample.n_effective} {sample.cases.case_noun}s are very few: neither {unreliable} are reliable."


def _residual_autocorrelation_warnings(design: Design, model: ModelData) -> list[str]:
    """A warning if the model's standardised residuals, with 0 for each outlier, are autocorrelated."""
    assert model.rows is not None
    is_inlier = ~model.rows["outlier"]
    return autocorrelation_warnings(design, model.rows["std_residual"] * is_inlier, len(model.details.features))


def _total_mismatch_warnings(
    fitted_response: FittedResponse, inputs: DiagnosticInputs, with_advice: bool = True
) -> list[str]:
    """A warning if a response is never negative, and the predictions do not add up to its total."""
    observed = inputs.observed
    table = inputs.weight_table
    kind = fitted_response.kind
    if observed.y.min() < 0 or not kind.has_meaningful_total:
        return []
    total = observed.weights @ observed.y
    ratio = observed.weighted_trials @ kind.to_original_scale(table["fitted"]) / total
    is_off = abs(ratio - 1) > TOTAL_TOLERANCE
    if not is_off:
        return []
    warning = f"The predictions add up to {rounded(100 * ratio, 2)}% of the total of {quote(kind.name)}"
    is_high_and_downweighted = (table["weight"] < LOW_WEIGHT) & (table["residual"] > 0)
    downweighted_total = (observed.weights * is_high_and_downweighted) @ observed.y
    if ratio < 1 and downweighted_total > TOTAL_TOLERANCE / 2 * total:
        rows = count(round(observed.frequencies @ is_high_and_downweighted), "row")
        warning += f"; {downweighted_total / total:.0%} of that is in {rows} of little weight"
    warning += "."
    if with_advice:
        warning += f" {wording_for(fitted_response).total_mismatch_advice(inputs)}"
    return [warning]


def _grid_edge_warning(tuned: TunedPath) -> str | None:
    """A warning if the chosen λ is at an end of its grid, beyond which there may be a better fit."""
    fit = tuned.chosen_fit
    sample = tuned.method.sample
    if fit.lam is None or not fit.n_selected:
        return None
    if tuned.boundary_side == AT_SPARSEST_FIT:
        return "λ is at the high edge of the grid: a sparser model may be as good. Try a larger --lambda."
    if tuned.boundary_side != AT_FULLEST_FIT:
        return None
    # One of the levels of each factor is the reference, which no fit selects.
    n_selectable = sample.is_candidate.sum() - len(sample.structure.factor_columns)
    if fit.n_selected >= n_selectable:
        return None
    warning = "λ is at the low edge of the grid, since fuller fits collapse. Its weakest columns are doubtful."
    if tuned.method.options.selector == "hbic":
        warning += " --select auto is stricter."
    return warning


def _curvature_warning(tuned: TunedPath, design: Design) -> str | None:
    """A warning if the objective is flat, or nearly so, in some direction from the fit.

    The measure is the least eigenvalue of the objective's Hessian, relative to the expected Hessian. Terms that are
    collinear to within rounding get a warning of their own.
    """
    least_eigenvalue, _ = tuned.eigenvalue_and_sandwich
    if least_eigenvalue is not None and least_eigenvalue <= MIN_HESSIAN_EIGENVALUE:
        return (
            "The fit is not a strict local minimum, so there are no standard errors. "
            "Its terms may be collinear, or shrunk hard."
        )
    collinearity = collinearity_warning(tuned, design)
    if collinearity:
        return collinearity
    if least_eigenvalue is not None and least_eigenvalue < MIN_STABLE_CURVATURE:
        return "The fit is barely stable, so its intervals are wide and a few rows could change it much."
    return None
