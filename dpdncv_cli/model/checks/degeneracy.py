"""Warnings about a fit that is degenerate: exact, separated or collinear, or resting on a copy or on single rows."""

from __future__ import annotations

import shlex
from collections.abc import Iterable

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, weighted_gram, weighted_value_counts
from dpdncv_cli.core.basis.standardisation import Coefficients
from dpdncv_cli.core.basis.streamed import low_memory_design
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.design import Design
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.checks.residuals import point_mass_warning
from dpdncv_cli.model.making.expanded import ExpandedDesign
from dpdncv_cli.phrases import EXAMPLES, examples, quote
from dpdncv_cli.responses.registry import suggest_family

# Among fewer rows than this, chance alone often makes some look bad and some column look good.
MIN_RELIABLE_ROWS = 15
# A column is a copy of the response from this squared correlation on.
COPY_R_SQUARED = 0.999
# One or two far rows make any correlation, so there is no copy if two rows hold over this share of the variance.
MAX_SHARE_OF_TWO_ROWS = 0.9
# A column that leaves under this share of the response's variance leaves only rounding error.
ROUNDING_ERROR_SHARE = 1e-12
# Under this eigenvalue of the terms' correlations, rounding decides the second digit of an estimate.
COLLINEAR_EIGENVALUE = 1e-9
# A term takes part in a collinearity unless another's loading in that eigenvector is so many times its own.
MAX_LOADING_RATIO = 100
# Added to a standard deviation that can be 0. Its square is still over 0.
ZERO_GUARD = 1e-100


def column_names_of(design: Design, terms: Iterable[int]) -> list[str]:
    """The names of the table's columns that these terms come from, each once."""
    return list(dict.fromkeys(feature.column for feature in design.features(terms)))


def _term_names(design: Design, cols: Iterable[int]) -> list[str]:
    """The names of the design's columns `cols`, each once. The functions of a curve share one."""
    return list(dict.fromkeys(design.terms[j] for j in cols))


def exact_fit_warning(tuned: TunedPath, design: Design, n_inliers: int) -> str:
    """The warning for a fit that passes exactly through its `n_inliers` inliers.

    Raises `InputError` if they are under half of the rows, or so few that any fit of these terms would do that.
    """
    cols = tuned.chosen_fit.coefficients.cols
    n = round(design.frequencies.sum())
    n_coefficients = len(cols) + int(tuned.method.sample.has_intercept)
    if n_inliers <= n_coefficients or 2 * n_inliers < n:
        raise InputError(
            f"{n} rows are too few for a robust fit: it passes through {n_inliers} of them, "
            "which says nothing. Use more rows, or --alpha 0."
        )
    values, counts = weighted_value_counts(design.y, design.frequencies)
    if counts.max() >= n_inliers:
        advice = (
            suggest_family(design.kind, design.observed)
            or point_mass_warning(tuned, design)
            or "With --alpha 0 they count in full."
        )
        return (
            f"The response is {values[counts.argmax()]:g} in {counts.max():.0f} of {n} rows, so the robust "
            f"fit is that constant and all other rows are outliers. {advice}"
        )
    warning = f"{n_inliers:,} of {n:,} rows lie exactly on the fitted plane, so σ is only rounding error."
    names = column_names_of(design, cols)
    if names:
        warning += f" If the response is computed from {examples(names)}, or the reverse, leave that out with --drop."
    return warning


def response_copy_warning(tuned: TunedPath, design: Design) -> str | None:
    """A warning if a selected column alone leaves under a thousandth of the response's variance, hiding the others.

    There is none if two rows hold nearly all that variance, or if all the terms together leave under half as much as
    that column, allowing for their number. Only the rows that the search used are looked at.
    """
    sample = tuned.method.sample
    cols = tuned.chosen_fit.coefficients.cols
    rows = sample.screening.search_rows
    if sample.n_candidate_blocks < 2 or not len(cols):
        return None
    responses = design.y[rows]
    n = len(responses)
    if n < MIN_RELIABLE_ROWS:
        return None
    variables = _centred_and_scaled(np.vstack([responses, design.X.read(rows, cols).T]))
    y = variables[0]
    terms = variables[1:]
    total_squares = y @ y
    r_squared = np.nan_to_num((terms @ y) ** 2 / ((terms**2).sum(axis=1) * total_squares))
    if r_squared.max() < COPY_R_SQUARED:
        return None
    if np.sort(y**2)[-2:].sum() > MAX_SHARE_OF_TWO_ROWS * total_squares:
        return None
    # Beside a copy the other terms have only rounding error to explain, so they cannot halve what it leaves.
    residuals = y - np.linalg.lstsq(terms.T, y, rcond=None)[0] @ terms
    residual_df = max(n - len(variables), 1)
    twice_unexplained_by_all = 2 * (residuals @ residuals) / total_squares * n / residual_df
    if 1 - r_squared.max() > max(twice_unexplained_by_all, ROUNDING_ERROR_SHARE):
        return None
    (feature,) = design.features([cols[r_squared.argmax()]])
    return (
        f"{quote(feature.column)} is a copy of the response, but for its units and rounding, and hides the other "
        f"columns. If so, leave it out with --drop {shlex.quote(feature.column)}."
    )


def _centred_and_scaled(variables: Floats) -> Floats:
    """Each row of `variables` with a mean of 0, and of a size at which its squares cannot overflow."""
    variables = variables - np.median(variables, axis=1, keepdims=True)
    variables = variables / np.abs(variables).max(axis=1, keepdims=True)
    variables -= variables.mean(axis=1, keepdims=True)
    return variables


def separation_warning(direction: Coefficients, design: Design) -> str:
    """The warning for a fit whose coefficients would run to infinity in this `direction`."""
    separating_cols = direction.large_effect_columns(design.X)
    names = _term_names(design, separating_cols)
    if _are_spline_functions(design, separating_cols):
        return (
            f"Few rows lie at the far ends of {examples(names)}, where the fit would run far out to follow them. "
            "A slight ridge holds it, and the shape there is rough."
        )
    if len(names) == 1:
        estimates = "its estimate"
        advice = "it: trust its sign, and not its size or interval"
    else:
        estimates = "their estimates"
        advice = "them: trust their signs, and not their sizes or intervals"
    warning = (
        f"{design.kind.vocabulary.separation_phrase} by {examples(names) or 'the offset'}, or nearly, "
        f"so {estimates} would run to infinity or far out. A slight ridge holds {advice}."
    )
    if len(names) < len(_term_names(design, direction.cols)):
        warning += " The other terms are not affected."
    return warning


def _are_spline_functions(design: Design, cols: Indices) -> bool:
    """Whether there are some `cols`, and each was made from one column alone, for which --curve was given."""
    if not len(cols) or not isinstance(design, ExpandedDesign):
        return False
    parents_of_col = design.parents
    for col in cols:
        parents = parents_of_col.get(col, ())
        if len(set(parents)) != 1 or parents[0] not in design.spline_terms:
            return False
    return True


def collinearity_warning(tuned: TunedPath, design: Design) -> str | None:
    """A warning if nothing shrinks the terms, and they are so nearly collinear that rounding sets their estimates."""
    fit = tuned.chosen_fit
    sample = tuned.method.sample
    cols = fit.coefficients.cols
    # A search takes no column that is so near to the others, so only one that was asked for can be.
    has_forced_terms = fit.lam == 0 or len(sample.unpenalised_cols) > 1
    if tuned.method.options.ridge or not has_forced_terms or len(cols) < 2:
        return None
    terms = low_memory_design(sample.robust_standardisation, cols[len(sample.unpenalised_cols) :])
    gram = weighted_gram(terms, sample.cases.frequencies)
    if sample.has_intercept:
        gram = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]  # that of the centred terms
    scales = np.sqrt(np.abs(gram.diagonal())) + ZERO_GUARD
    correlations = np.nan_to_num(gram / np.outer(scales, scales))
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    if eigenvalues[0] > COLLINEAR_EIGENVALUE:
        return None
    loadings = np.abs(eigenvectors[:, 0])
    collinear_cols = np.sort(cols[loadings > loadings.max() / MAX_LOADING_RATIO])
    return (
        f"{examples(_term_names(design, collinear_cols))} are collinear to within rounding, so "
        "their estimates and the intercept may have no right digit. Leave some out with --drop. If they are powers of "
        "one column, use --curve on that column, or centre it before taking them."
    )


def duplicate_column_warning(tuned: TunedPath, design: Design) -> str | None:
    """A warning if another column is the same as a selected one, but for its origin, its unit or its sign."""
    pairs = tuned.method.sample.screening.duplicate_columns(tuned.chosen_fit.coefficients.cols)
    if not pairs:
        return None
    selected, duplicate = (design.terms[j] for j in pairs[0])
    more = f", and {len(pairs) - 1} more such pairs" if len(pairs) > 1 else ""
    return (
        f"The data cannot tell the selected {selected!r} from {duplicate!r}, which is a copy of it up to units{more}."
    )


def deciding_row_warnings(deciding_rows: dict[str, int]) -> list[str]:
    """A warning if single rows decide some terms. `deciding_rows` has the input's row for each such term."""
    if not deciding_rows:
        return []
    named = [f"{quote(term)} (row {row})" for term, row in deciding_rows.items()]
    terms = ", ".join(named[:EXAMPLES])
    if len(named) > EXAMPLES:
        terms += f" and {len(named) - EXAMPLES:,} more"
    advice = "Check the row before you rely on its estimate"
    if len(named) > 1:
        terms = f"each of {terms}"
        advice = "Check the row before you rely on such an estimate"
    has_indicator = any("=" in term for term in deciding_rows)
    if has_indicator:
        advice += ", or merge a rare level with another"
    return [f"One row decides {terms}: the other rows show no such effect, or cannot. {advice}."]
