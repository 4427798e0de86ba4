"""A fitted model: all that is needed to predict, and nothing of the columns that were not selected.

A feature is a term that is read from a table: a number, or the indicator of a level. A derived term is a curve (a
spline of one feature, with several functions) or a product of two features. The sandwich is the estimates' sandwich
covariance, with the standardisation of the terms that it refers to.

`ModelData` declares the public fields and `Details` the others. These declarations also define the model file: a field
is saved and restored under its own name, or the key given with it, unless it is marked `Converted` or `NotSaved`. So a
new field is one line here. Give it a default, which is its value in the files that lack it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Annotated, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.basis.derived import DerivedTerm, evaluate_derived_terms
from dpdncv_cli.core.cells.model import Cells
from dpdncv_cli.core.inference.domain import TrainingDomain
from dpdncv_cli.core.inference.sandwich import Sandwich
from dpdncv_cli.core.matrix import DenseMatrix
from dpdncv_cli.data import Feature, TableFormat
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.design.cell_repair import CellRepairStep
from dpdncv_cli.errors import InputError, require
from dpdncv_cli.model.field_types import (
    Converted,
    Count,
    Matrix,
    NotNegative,
    NotSaved,
    Position,
    Positive,
    PositiveVector,
    Share,
    Vector,
    about,
)
from dpdncv_cli.options import (
    AboveLimit,
    BelowLimit,
    ErrorDistribution,
    FamilyName,
    Goal,
    MethodName,
    PenaltyName,
    RequestedFeatures,
)
from dpdncv_cli.responses.jobs.diagnosing import Diagnostics
from dpdncv_cli.responses.jobs.predicting import Forecaster
from dpdncv_cli.responses.jobs.scoring import Scorer
from dpdncv_cli.responses.jobs.wording import Wording
from dpdncv_cli.responses.registry import diagnostics_for, forecaster_for, scorer_for, wording_for
from dpdncv_cli.responses.response import FittedResponse, Response

# Without a sandwich, the degrees of freedom take at most this share of the rows for outliers.
MAX_OUTLIER_SHARE = 0.5
# However many terms such a fit has, it is left a degree of freedom for every so many inliers.
MAX_INLIERS_PER_DF = 10

SelectionRule = Literal["auto", "hbic", "ebic", "bic", "cv", "fixed", "evidence"]
LevelPair = tuple[tuple[str, str], tuple[str, str]]
"""Two factors' columns, each with one of its levels."""


@dataclass(frozen=True)
class TermInference:
    """What is known of a selected term beyond its standard error."""

    p_adjusted: float | None = None
    """A p-value that allows for the search that selected the term."""
    more_stand_ins: int = 0
    """How many columns could take the term's place, beyond those that the model's `stand_ins` lists."""
    group: str | None = None
    """The label of the group that the term entered with."""
    group_p_value: float | None = None
    """The p-value of that group as a whole, or of all the functions of a spline term, given the selection."""


class Optimality(Struct, frozen=True):
    """How near the fit is to a strict local minimum."""

    kkt_violation: Annotated[float | None, about("The largest breach of the first-order conditions, in sigma.")] = (
        msgspec.field(name="violation")
    )
    min_eigenvalue: Annotated[
        float | None, about("The least eigenvalue of the Hessian, relative to the expected Hessian.")
    ] = msgspec.field(name="least_eigenvalue")


class AbsorbedFactor(Struct, frozen=True):
    """A factor whose levels each add their own effect to the intercept."""

    column: str
    is_optional: Annotated[bool, about("Whether new data may lack it, since it was given as values.")] = msgspec.field(
        name="optional"
    )
    levels: Annotated[list[str], Meta(min_length=1)]
    effects: Annotated[Vector, about("What each level adds to the model's intercept. Their weighted mean is 0.")]
    n_cases: Annotated[PositiveVector, about("The number of cases that each effect rests on.")] = msgspec.field(
        name="cases"
    )

    @property
    def feature(self) -> Feature:
        """How to read the factor's levels from a new table."""
        return Feature(self.column, self.column, self.levels[0], tuple(self.levels))

    def effects_and_variances(self, codes: Indices, typical_sd: float) -> tuple[Floats, Floats]:
        """The effect of each row's level and that effect's variance, from the rows' level `codes`.

        A fitted level's effect has the variance typical_sd² / n_cases. A new level has the code -1. It may be like any
        of the L fitted levels, so its effect is 0, and its variance is (1 + 2/L) times the mean square of their
        effects, weighted by `n_cases`.
        """
        new_level_variance = np.average(self.effects**2, weights=self.n_cases) * (1 + 2 / len(self.levels))
        effects = np.append(self.effects, 0)
        variances = np.append(typical_sd**2 / self.n_cases, new_level_variance)
        return effects[codes], variances[codes]

    def restored(self) -> AbsorbedFactor:
        """This factor, just read from a file, with its lengths checked and its lists of numbers as arrays."""
        require(len(set(self.levels)) == len(self.levels) == len(self.effects) == len(self.n_cases), "absorbed")
        return msgspec.structs.replace(self, effects=np.array(self.effects), n_cases=np.array(self.n_cases))


class Limit(Struct, frozen=True):
    """The limit on one column's effect."""

    sign: Annotated[int, about("1 if the effect may only rise, and -1 if it may only fall.")]
    state: Annotated[
        Literal["free", "binding", "contradicted"],
        about("Whether the limit holds some term at 0, and whether the data clearly disagree with it."),
    ]


class LabelEquations(Struct, frozen=True):
    """The equations of a response that has one for each label. `coefficients` then has only each term's size."""

    labels: list[str]
    reference: Annotated[Position, about("The place in `labels` of the label that the others are set against.")]
    coef: Annotated[
        Matrix, about("A row for each label: the intercept, `terms`, each function of `curves`, and `products`.")
    ]
    std_errors: Annotated[Matrix | None, about("The standard errors of `coef`, if the fit has any.")]
    df: Annotated[Positive, about("The residual degrees of freedom.")]

    def restored(self, n_slopes: int) -> LabelEquations:
        """These equations, just read from a file, with their shapes checked and their matrices as arrays."""
        row_lengths = [1 + n_slopes] * len(self.labels)
        require(self.coef and [len(row) for row in self.coef] == row_lengths, "by_label")
        std_errors = None
        if self.std_errors:
            require([len(row) for row in self.std_errors] == row_lengths, "by_label")
            std_errors = np.array(self.std_errors)
        require(self.reference < len(self.labels), "reference")
        return msgspec.structs.replace(self, coef=np.array(self.coef), std_errors=std_errors)


class Details(Struct, frozen=True, kw_only=True):
    """The part of a model that is not public."""

    # The response.
    fitted_response: Converted[FittedResponse]

    # The terms.
    has_intercept: bool
    features: Converted[list[Feature]]
    """The terms that are read from a table."""
    positions: Converted[list[int]]
    """Where each of `features` stands among all the terms that were read."""
    derived: Converted[list[DerivedTerm]] = []
    """The spline terms and then the products, made from `features`. In the coefficients they follow those."""
    kept: Converted[tuple[str, ...]] = ()
    """The terms of --keep."""
    full_width: Annotated[Position, about("The number of terms, with the constant columns that were left out.")] = (
        msgspec.field(name="width")
    )
    array_width: Annotated[int | None, about("The columns of the array that was fitted; null for named data.")]
    label_equations: LabelEquations | None = msgspec.field(default=None, name="by_label")
    """With these, a term's entry in `coefficients` is only its size: the most that it sets two labels apart.

    For a curve that is a root mean square over its knots.
    """
    absorbed: list[AbsorbedFactor] = []
    absorbed_terms: Annotated[
        list[str],
        about(
            "Terms that do not change within the absorbed levels. They only make products, and have a coefficient 0."
        ),
    ] = []

    limits: Annotated[
        dict[str, Limit], about("By column, the limits of the model's own and any others that bind.")
    ] = {}

    competing: Converted[ModelData | None] = None
    """The model of the hazard of the competing endings."""

    # How the terms were chosen, and how far they can be relied on.
    select: Annotated[SelectionRule, about("How lambda or the size was chosen.")]
    fdr: Annotated[Share | None, about("The false discovery rate of --fdr, if that chose the terms.")] = None
    optimality: Optimality
    sandwich: Converted[Sandwich | None]
    term_inference: Converted[dict[str, TermInference]] = {}
    """For each term that was selected, and not kept. It is empty if nothing of the kind is known."""
    deciding_rows: Annotated[
        dict[str, Count], about("The terms that one row decides, each with that row of the input.")
    ] = msgspec.field(default_factory=dict, name="decided_by")
    deciding_clusters: Annotated[
        dict[str, str], about("The terms that have no standard error, each with the one cluster that decides it.")
    ] = {}
    proportionality_p_values: Annotated[
        dict[str, Share], about("For each term, the p-value of the test of proportional hazards or odds.")
    ] = msgspec.field(default_factory=dict, name="constancy")

    # The rows that were fitted.
    n_independent_samples: Annotated[
        Count | None, about("The number of independent samples, if some rows are replicates.")
    ] = msgspec.field(name="samples")
    cluster: Annotated[tuple[str, Count] | None, about("The column of --cluster, and the number of clusters.")] = None
    time: Annotated[tuple[str, Count] | None, about("The column of --time, and the number of periods.")] = None
    weights: Annotated[
        tuple[str, Count] | None, about("The column of --weights, and Kish's effective number of cases.")
    ] = None
    is_linearised: Annotated[bool, about("Whether the standard errors are a survey's, and not the jackknife's.")] = (
        msgspec.field(default=False, name="linearised")
    )
    id_column: Annotated[str | None, about("The column that labelled the rows, which predict carries.")] = (
        msgspec.field(default=None, name="id")
    )
    domain: Converted[TrainingDomain | None] = None
    """Where the fitted rows lie in `features`. Older files have none."""
    eta_limits: Annotated[
        tuple[float, float] | None,
        about(
            "A prediction's linear predictor, less any offset and absorbed effects or the labels' mean, stays within."
        ),
    ] = None
    empty_pairs: Annotated[list[LevelPair], about("Levels of crossed columns that no fitted row had together.")] = []

    # How new data is read.
    na: Annotated[tuple[str, ...], about("The spellings that --na made missing, which hold in new data too.")]
    below_limit: Annotated[BelowLimit | None, about("What a cell such as <4.5 stands for, in new data too.")] = None
    above_limit: Annotated[AboveLimit | None, about("What a cell such as >750 stands for, in new data too.")] = None
    table_format: Converted[TableFormat | None] = None
    """How the fit read its table. Older files do not say."""
    cell_repair_step: Converted[CellRepairStep | None] = None
    """What finds and imputes the outlying cells of new rows. Older files have none."""

    @property
    def kind(self) -> Response:
        """The kind of response, without its fitted parameters."""
        return self.fitted_response.kind

    @property
    def scorer(self) -> Scorer:
        """The part of the response's kind that scores predictions of the response."""
        return scorer_for(self.kind)

    @property
    def forecaster(self) -> Forecaster:
        """The part of the response's kind that turns the linear predictor of new rows into predictions."""
        return forecaster_for(self.fitted_response)

    @property
    def diagnostics(self) -> Diagnostics:
        """The part of the response's kind that checks the fit and measures its rows."""
        return diagnostics_for(self.fitted_response)

    @property
    def wording(self) -> Wording:
        """The sentences that reports use for this fit's kind of response."""
        return wording_for(self.fitted_response)

    @property
    def competing_features(self) -> list[Feature]:
        """The terms that the hazard of any competing endings reads from a table."""
        return self.competing.details.features if self.competing else []

    @property
    def has_standard_errors(self) -> bool:
        """Whether the estimates have standard errors."""
        if self.sandwich is not None:
            return True
        return self.label_equations is not None and self.label_equations.std_errors is not None

    @property
    def reported_indices(self) -> Indices:
        """The indices, among the sandwich's parameters, of the intercept if any, of each of `coefficients`, and of σ.

        A spline term has several parameters. Only the first is reported: the others are the further ways in which
        the curve could differ.

        Every sandwich has that last place, for its nuisance parameter, though the family may have no σ.
        """
        n_single = int(self.has_intercept) + len(self.features)
        widths = [1] * n_single + [term.n_functions for term in self.derived]
        return np.cumsum([0, *widths])


@dataclass(frozen=True, eq=False)
class ModelData:
    """The contents of a model. `details`, `rows`, `searched` and `freedom` are not part of the public API."""

    response: Annotated[str, about("The response column.")]
    method: MethodName
    penalty: PenaltyName | None
    alpha: Annotated[Annotated[float, Meta(ge=0, le=2)] | None, about("Null for a method without one.")]
    lam: Annotated[NotNegative | None, about("Null for a method without one.")] = field(metadata={"key": "lambda"})
    gamma: Annotated[float | None, about("The shape parameter of SCAD or MCP.")]
    ridge: NotNegative
    errors: ErrorDistribution
    df: Annotated[Annotated[float, Meta(gt=2, le=1e6)] | None, about("The degrees of freedom of t errors.")]
    intercept: float
    coefficients: Annotated[dict[str, float], about("The selected and kept terms, in the data's units.")]
    sigma: Converted[float]
    """The errors' standard deviation: the typical row's or, with case weights, that of a row of weight 1.

    NaN where the family has none.
    """
    sigma_held: Annotated[bool, about("Whether sigma was held in the descent, and measured afterwards.")]
    hbic: Converted[float]
    """NaN under the goal `predict`."""
    n: Annotated[Count, about("The number of rows that were fitted.")]
    p: Annotated[Count, about("The number of candidate terms.")]
    converged: bool
    cutoff: Annotated[Positive, about("The size of a standardised residual beyond which a row is an outlier.")]
    outlier_rows: Annotated[list[Count], about("Rows of the input, counted from 1.")]
    warnings: list[str]
    stand_ins: Annotated[
        dict[str, list[str]],
        about("For each term that has any, the columns that could take its place, the likeliest first."),
    ]
    family: FamilyName
    dispersion: Annotated[NotNegative | None, about("The phi in the variance of a family that has one.")]
    goal: Goal = field(metadata={"default_in_file": "explain"})
    details: Converted[Details] = field(repr=False)
    rows: NotSaved[ResultTable | None] = field(default=None, repr=False)
    """The weight table of the rows that were fitted."""

    @property
    def spread(self) -> str:
        """What σ changes with: `fitted` (the fitted value, and any of `spread_by`), `columns`, or `constant`."""
        return str(self.details.fitted_response.nuisance.get("spread", "constant"))

    @property
    def spread_by(self) -> list[str]:
        """The columns that σ depends on."""
        return list(self.details.fitted_response.nuisance.get("spread_by", ()))

    @property
    def estimator(self) -> str:
        """The `method`, or what stood in for its loss: `quasi-likelihood`, or Cox's `partial likelihood`."""
        return self.details.fitted_response.estimator

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters of the response's distribution that have no field of their own, by name."""
        return dict(self.details.fitted_response.nuisance.get("parameters", {}))

    @property
    def classes(self) -> list[str] | None:
        """The labels or grades in order. Two count as 0 and as 1."""
        return self.details.kind.classes

    @property
    def coef(self) -> Floats:
        """One coefficient per column of a numeric X, 0 where it was not selected. Curves, products and gaps have none.

        With an equation for each label it is (labels, columns), against the reference label.
        """
        details = self.details
        if details.label_equations:
            slopes = details.label_equations.coef[:, 1:]
        else:
            slopes = np.array(list(self.coefficients.values()))
        # A reference level that has a term stands after all the columns.
        n_columns = max([details.full_width, *(position + 1 for position in details.positions)])
        coef = np.zeros((*slopes.shape[:-1], n_columns))
        own = [k for k, feature in enumerate(details.features) if not feature.is_gap]
        coef[..., [details.positions[k] for k in own]] = slopes[..., own]
        return coef

    @property
    def searched(self) -> bool:
        """Whether any term was left for the fit to select."""
        return self.lam != 0 and self.p > len(self.details.kept)

    @property
    def freedom(self) -> float:
        """The residual degrees of freedom: the sandwich's, if there is one.

        Otherwise they are m - terms - intercept, but at least m / 10 and at least 1. Here m is the number of
        independent cases times the share of inliers, which is taken to be at least a half. Under the goal `predict`,
        the terms are not subtracted.
        """
        details = self.details
        if details.sandwich:
            return details.sandwich.df
        outlier_share = min(len(self.outlier_rows) / self.n, MAX_OUTLIER_SHARE)
        n_independent = details.n_independent_samples or self.n
        n_inliers = n_independent * (1 - outlier_share)
        # Under the goal `predict`, σ is measured on rows that were left out, so the terms use up nothing.
        n_terms = len(self.coefficients) if self.goal == "explain" else 0
        return max(n_inliers - n_terms - int(details.has_intercept), n_inliers / MAX_INLIERS_PER_DF, 1.0)


def terms_at_limit(model: ModelData) -> set[str]:
    """The terms that a limit holds at 0, which have no ordinary interval."""
    limited_terms = (feature.term for feature in model.details.features if feature.column in model.details.limits)
    return {term for term in limited_terms if model.coefficients[term] == 0}


def sum_terms(intercept: float, columns: Iterable[Floats], coefficients: Iterable[float], n: int) -> Floats:
    """The intercept plus each column times its coefficient, for `n` rows.

    The terms are added one by one. A matrix product could round a row's value differently as the other rows change.
    """
    eta = np.full(n, intercept)
    for column, coefficient in zip(columns, coefficients, strict=True):
        eta += column * coefficient
    return eta


def linear_predictor(model: ModelData, X: Floats) -> Floats:
    """The linear predictor of the rows of X, which has a column for each feature: (n,), or (n, labels).

    It lacks any offset, and the effects of any absorbed levels.
    """
    details = model.details
    if details.label_equations:
        columns = [*X.T, *evaluate_derived_terms(details.derived, DenseMatrix(X))]
        by_label = [sum_terms(coef[0], columns, coef[1:], len(X)) for coef in details.label_equations.coef]
        return np.transpose(by_label)
    # A spline's first function is its fitted shape, and its others have coefficients of 0.
    derived_columns = (term.evaluate_on_matrix(DenseMatrix(X))[0] for term in details.derived)
    return sum_terms(model.intercept, chain(X.T, derived_columns), model.coefficients.values(), len(X))


def limited_linear_predictor(model: ModelData, X: Floats) -> tuple[Floats, Mask]:
    """`linear_predictor` within the model's `eta_limits`, as predictions take it; and the rows that were held."""
    eta = linear_predictor(model, X)
    if model.details.eta_limits is None:
        return eta, np.zeros(len(eta), dtype=bool)
    low, high = model.details.eta_limits
    if eta.ndim == 1:
        return eta.clip(low, high), (eta < low) | (eta > high)
    # The labels' η are drawn in together, which keeps their order.
    eta = comparable_eta(eta)
    excess = np.maximum(np.maximum(eta / low, eta / high).max(axis=1), 1)
    return eta / excess[:, None], excess > 1


def comparable_eta(eta: Floats) -> Floats:
    """η as its limits take it. That of several labels, (n, labels), loses its mean, and so its reference label."""
    return eta if eta.ndim == 1 else eta - eta.mean(axis=1, keepdims=True)


def imputation_variance(model: ModelData, X: Floats, cells: Cells) -> Floats:
    """The variance that the imputed `cells` of X add to each row's linear predictor: (n,).

    It is the sum over a row's cells of the squared shift that one standard deviation of the cell would cause. Through
    a derived term, that shift is half the difference between the term at one deviation above and at one below.
    """
    coefs = np.array(list(model.coefficients.values()))
    shifts = coefs[cells.cols] * cells.imputation_sds
    for term, coef in zip(model.details.derived, coefs[X.shape[1] :], strict=True):
        is_in_term = np.isin(cells.cols, term.cols)
        term_cells = cells.take(is_in_term)
        for sign in (-1, 1):
            moved_columns = []
            for j in term.cols:
                # Each cell moves only its own column, and the other column of a product stays.
                is_in_column = term_cells.cols == j
                moved_columns.append(X[term_cells.rows, j] + sign * term_cells.imputation_sds * is_in_column)
            shifts[is_in_term] += sign * coef * term.evaluate(*moved_columns)[0] / 2
    # With no cells, bincount gives integers.
    return np.bincount(cells.rows, shifts**2, len(X)).astype(float)


def standardised_terms(model: ModelData, X: Floats, purpose: str) -> Floats:
    """The sandwich's standardised terms, (terms, n), for the rows of X, which has a column for each feature.

    They are the intercept if there is one, the features, and each function of the derived terms. `purpose` names what
    needs them, for the error if the model has no sandwich.
    """
    if model.details.derived:
        X = np.hstack([X, evaluate_derived_terms(model.details.derived, DenseMatrix(X)).T])
    return require_sandwich(model, purpose).design(X)


def require_sandwich(model: ModelData, purpose: str) -> Sandwich:
    """The model's sandwich. If it has none, raises an `InputError` that says why `purpose` is not available.

    Fits for prediction, of several labels or by another method never have one. Callers rule those out first.
    """
    if model.details.sandwich is not None:
        return model.details.sandwich
    raise InputError(f"{purpose} is not available: the fit is not a strict local minimum. See its warnings.")


def requested_features_of(model: ModelData) -> RequestedFeatures:
    """The options that a saved model was fitted with, as far as a command that uses it must combine with them."""
    features = [f"--family {model.family}", f"--goal {model.goal}", f"--method {model.method}"]
    if model.details.absorbed:
        features.append("--absorb")
    return RequestedFeatures({feature: f"a model of {feature}" for feature in features})


def with_competing(model: ModelData, competing: ModelData) -> ModelData:
    """The model of an event's hazard with that of its competing endings, whose columns it then reads too."""
    details = model.details
    fitted_response = details.fitted_response.with_competing(competing.details.fitted_response)
    table_format = details.table_format
    if table_format and competing.details.table_format:
        table_format = replace(table_format, columns=competing.details.table_format.columns | table_format.columns)
    changes = {"competing": competing, "fitted_response": fitted_response, "table_format": table_format}
    return replace(model, details=msgspec.structs.replace(details, **changes))


def representative_model(models: Sequence[ModelData]) -> ModelData:
    """A model that describes how all the `models` were fitted: the first, without its α if they differ in that."""
    if len({model.alpha for model in models}) == 1:
        return models[0]
    return replace(models[0], alpha=None)
