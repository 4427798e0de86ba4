"""A model's table of coefficients, with their standard errors, intervals and p-values."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from dpdncv_cli.core.arrays import Floats, Mask
from dpdncv_cli.core.basis.derived import SplineTerm
from dpdncv_cli.data.result_table import ResultTable, concat_tables
from dpdncv_cli.design import INTERCEPT
from dpdncv_cli.model.data import ModelData, TermInference, terms_at_limit

# The coverage of every confidence interval.
CONFIDENCE_LEVEL = 0.95
# A term is significant if its adjusted p-value is under this.
SIGNIFICANCE_LEVEL = 0.05
# The columns that every table of coefficients has.
COEFFICIENT_TABLE_COLUMNS = (
    "term",
    "estimate",
    "std_error",
    "ci_low",
    "ci_high",
    "p_value",
    "p_adjusted",
    "stand_ins",
    "more_stand_ins",
)


def std_errors(model: ModelData) -> Floats:
    """The standard errors of the intercept if there is one, the coefficients and σ, in the data's units.

    All are NaN without a sandwich. So is the intercept's with absorbed levels, and that of σ if it was held fixed.
    """
    details = model.details
    if details.sandwich is None:
        return np.full(int(details.has_intercept) + len(model.coefficients) + 1, np.nan)
    eta_unit = details.fitted_response.eta_unit
    errors = details.sandwich.std_errors(eta_unit)[details.reported_indices]
    if details.absorbed:
        errors[0] = np.nan  # the intercept is only the mean of the levels' intercepts
    if model.sigma_held:
        errors[-1] = np.nan
    else:
        # The sandwich's σ is that of the descent, and the model's is in proportion to it.
        errors[-1] *= model.sigma / eta_unit
    return errors


def coefficient_table(model: ModelData) -> ResultTable:
    """One row per term or, where each label has an equation, per term and label other than the reference."""
    details = model.details
    equations = details.label_equations
    if equations is None:
        estimates = list(model.coefficients.values())
        if details.has_intercept:
            estimates.insert(0, model.intercept)
        df = details.sandwich.df if details.sandwich else 1.0
        return _equation_table(model, np.array(estimates), std_errors(model)[:-1], df)

    errors = np.full(equations.coef.shape, np.nan) if equations.std_errors is None else equations.std_errors
    reported = details.reported_indices[:-1]
    tables = []
    for k, label in enumerate(equations.labels):
        if k != equations.reference:
            table = _equation_table(model, equations.coef[k, reported], errors[k, reported], equations.df)
            tables.append(table | {"label": [label] * len(reported)})
    return concat_tables(tables)


def _equation_table(model: ModelData, estimates: Floats, errors: Floats, df: float) -> ResultTable:
    """The table of one equation, from the estimates and standard errors of its intercept, if any, and its terms.

    The intervals and the p-values are those of Student's t with `df` degrees of freedom, but a curve has the p-value of
    all its functions. A term at its limit, or one that one cluster decides, has no standard error, interval or p-value.
    """
    details = model.details
    terms = list(model.coefficients)
    if details.has_intercept:
        terms.insert(0, INTERCEPT)
    inferences = [details.term_inference.get(term, TermInference()) for term in terms]
    group_p_values = np.array([inference.group_p_value for inference in inferences], dtype=float)
    untestable = terms_at_limit(model).union(details.deciding_clusters)
    is_untestable = np.array([term in untestable for term in terms], dtype=bool)
    is_curve = np.zeros(len(terms), dtype=bool)
    is_curve[len(terms) - len(details.derived) :] = [isinstance(term, SplineTerm) for term in details.derived]

    errors = np.where(is_untestable, np.nan, errors)
    margins = stdtrit(df, (1 + CONFIDENCE_LEVEL) / 2) * errors
    with np.errstate(all="ignore"):
        p_values = 2 * stdtr(df, -np.abs(estimates / errors))
    # A curve's estimate is its size, and its test is that of all its functions.
    p_values[is_curve] = group_p_values[is_curve]
    p_adjusted = _adjusted_p_values(model, terms, inferences, p_values, group_p_values)
    for column in (p_values, p_adjusted, group_p_values):
        column[is_untestable] = np.nan

    table: ResultTable = {
        "term": terms,
        "estimate": estimates,
        "std_error": errors,
        "ci_low": estimates - margins,
        "ci_high": estimates + margins,
        "p_value": p_values,
        "p_adjusted": p_adjusted,
        "stand_ins": ["; ".join(model.stand_ins.get(term, ())) for term in terms],
        "more_stand_ins": np.array([inference.more_stand_ins for inference in inferences], dtype=int),
    }
    ratio_column = details.kind.ratio_column
    ratios, ratios_low, ratios_high = _ratios(table, is_curve)
    if ratio_column:
        table[ratio_column] = ratios
    if any(inference.group for inference in inferences):
        table["term_group"] = [inference.group for inference in inferences]
        table["group_p_value"] = group_p_values
    if ratio_column:
        table["ratio_low"] = ratios_low
        table["ratio_high"] = ratios_high
    return _without_hidden_terms(model, table)


def _adjusted_p_values(
    model: ModelData, terms: list[str], inferences: list[TermInference], p_values: Floats, group_p_values: Floats
) -> Floats:
    """Each term's p-value that allows for the search.

    For a term that no search found, it is the plain p-value. For the others it is that of their `TermInference`, raised
    to at least the p-value of the term's group or curve if there is one, and otherwise to the term's own. It is 1 if
    one row decides the term.
    """
    # No search found the intercept, a kept term or those of a fit with no penalty. A group shares its p-value.
    is_unsearched = [
        term in (INTERCEPT, *model.details.kept) or (model.lam == 0 and not inference.group)
        for term, inference in zip(terms, inferences, strict=True)
    ]
    after_search = np.array([inference.p_adjusted for inference in inferences], dtype=float)
    lower_bounds = np.nan_to_num(np.where(np.isnan(group_p_values), p_values, group_p_values))
    adjusted = np.where(is_unsearched, p_values, np.maximum(after_search, lower_bounds))
    is_decided_by_one_row = [term in model.details.deciding_rows for term in terms]
    return np.where(is_decided_by_one_row, 1.0, adjusted)


def _ratios(table: ResultTable, is_curve: Mask) -> Floats:
    """The exponentials of the estimates and of the two ends of their intervals: (3, terms). NaN for a curve."""
    with np.errstate(over="ignore"):
        return np.where(is_curve, np.nan, np.exp([table["estimate"], table["ci_low"], table["ci_high"]]))


def _without_hidden_terms(model: ModelData, table: ResultTable) -> ResultTable:
    """The table without the terms that are constant within absorbed levels, or an intercept with no meaning."""
    hidden = set(model.details.absorbed_terms)
    if not model.details.kind.has_meaningful_intercept:
        hidden.add(INTERCEPT)
    listed = [i for i, term in enumerate(table["term"]) if term not in hidden]
    return {name: _take_rows(column, listed) for name, column in table.items()}


def _take_rows(column: Any, rows: list[int]) -> Any:
    """Some entries of a table's column, which stays an array or a list."""
    if isinstance(column, np.ndarray):
        return column[rows]
    return [column[i] for i in rows]
