"""The terms that absorbed levels or strata leave nothing of, since they do not change within those."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpdncv_cli.core.absorb import FixedEffects
from dpdncv_cli.core.arrays import Floats, Indices, large_row_chunks
from dpdncv_cli.core.matrix import DenseMatrix
from dpdncv_cli.design import Design
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import examples, quote

# The levels leave nothing of a column if they leave under this share of its size.
CONSTANT_TOLERANCE = 1e-7
# What they leave of a cell is rounding error if it is under this share of its column's size.
ROUNDING_TOLERANCE = CONSTANT_TOLERANCE**1.5


def column_max_abs(X: Floats) -> Floats:
    """The largest absolute value of each column, without a copy of X."""
    return np.maximum(X.max(axis=0), -X.min(axis=0))


def exclude_absorbed_terms(design: Design) -> Design:
    """The design with terms that are constant within levels excluded, as far as is needed before products are made.

    Under strata, all terms are checked. Under --absorb only those of --cross are, since demeaning finds the others.
    """
    factors = [factor.codes for factor in design.row_structure.absorbed]
    if not factors:
        return design
    if design.needs_demeaning:
        cols = np.unique(np.array(design.interaction_pairs, dtype=np.intp))
    else:
        cols = np.arange(len(design.terms))
        # Each combination of the factors' levels is one stratum.
        strata = np.unique(np.column_stack(factors), axis=0, return_inverse=True)[1].ravel()
        _require_risk_sets(design, strata)
        factors = [strata]
    if not len(cols):
        return design
    fixed_effects = FixedEffects(factors)
    values = design.X.columns(cols)
    original_sizes = column_max_abs(values)
    fixed_effects.set_weights(design.frequencies)
    fixed_effects.demean_in_place(values)
    return exclude_terms(design, cols[column_max_abs(values) <= CONSTANT_TOLERANCE * original_sizes])


def with_centred_columns(design: Design, X: Floats, original_sizes: Floats) -> Design:
    """The design with a matrix X that is centred within the levels, and without the terms of which X has nothing.

    X is changed in place: what is only rounding error beside a column's `original_sizes` becomes 0.
    """
    constant_terms = np.flatnonzero(column_max_abs(X) <= CONSTANT_TOLERANCE * original_sizes)
    X[:, constant_terms] = 0
    for rows in large_row_chunks(len(X)):  # rounding error would set the scale of a column that changes in few levels
        chunk = X[rows]
        chunk[np.abs(chunk) < ROUNDING_TOLERANCE * original_sizes] = 0
    return replace(exclude_terms(design, constant_terms), X=DenseMatrix(X))


def _absorbed_factor_names(design: Design) -> str:
    """The columns of the absorbed factors or the strata, quoted for a message."""
    return examples([factor.name for factor in design.row_structure.absorbed])


def _require_risk_sets(design: Design, strata: Indices) -> None:
    """Raise `InputError` unless some stratum has more than one case."""
    if np.bincount(strata, design.frequencies).max() <= 1:
        raise InputError(
            f"Every stratum of {_absorbed_factor_names(design)} has one row, so no row has another to be compared "
            "with. Name a column with fewer levels, or leave out --strata."
        )


def exclude_terms(design: Design, terms: Indices) -> Design:
    """The design with these further constant `terms` excluded, and a warning that names them.

    They also leave `keep`. Raises `InputError` if one of them is kept and in no product, or if no term is left.
    """
    terms = np.setdiff1d(terms, design.excluded)
    if not len(terms):
        return design
    factors = _absorbed_factor_names(design)
    # A treatment that each unit keeps has no effect of its own here, but its product with time does.
    crossed = np.ravel(design.interaction_pairs)
    kept_and_uncrossed = np.setdiff1d(np.intersect1d(terms, design.keep), crossed)
    if len(kept_and_uncrossed):
        raise InputError(
            f"{quote(design.terms[kept_and_uncrossed[0]])} does not change within the levels of {factors}, so they "
            "leave nothing of it. For its effect, use --cluster without absorbing that factor."
        )
    excluded = sorted([*design.excluded, *terms.tolist()])
    if len(excluded) == len(design.terms):
        raise InputError(f"No column changes within the levels of {factors}. Use --cluster in place of --absorb.")
    names = list(dict.fromkeys(feature.column for feature in design.features(terms)))
    warning = f"Left out what does not change within the levels of {factors}: {examples(names)}."
    if np.isin(terms, crossed).any():
        warning += " Its products with columns that do change are still fitted."
    keep = np.setdiff1d(design.keep, terms)
    return replace(design, excluded=excluded, keep=keep, warnings=[*design.warnings, warning])
