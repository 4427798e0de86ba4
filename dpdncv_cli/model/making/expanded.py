"""A design whose curves and products are candidates beside its columns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, median, small_row_chunks
from dpdncv_cli.core.basis.derived import DerivedTerm, ProductTerm, Range, SplineTerm
from dpdncv_cli.core.basis.splines import natural_spline, rising_spline
from dpdncv_cli.core.matrix import DenseMatrix
from dpdncv_cli.data import Feature, check_memory
from dpdncv_cli.data.header import claim_unique_name
from dpdncv_cli.design import Design
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import examples, quote

# Expanding needs memory for the wider matrix of doubles, and for one copy of it.
BYTES_PER_CELL = 2 * 8


@dataclass(eq=False)
class ExpandedDesign(Design):
    """A design with a column added to `X` for each product, and for each function of a curve.

    The functions of a curve all have the curve's name.
    """

    derived: list[DerivedTerm]
    """The curves and then the products, in the order of their columns."""

    @cached_property
    def derived_by_column(self) -> dict[int, DerivedTerm]:
        """For each added column of `X`, the curve or product that it is part of."""
        of_each_column = [term for term in self.derived for _ in range(term.n_functions)]
        first_added = len(self.terms) - len(of_each_column)
        return dict(enumerate(of_each_column, start=first_added))

    @property
    def parents(self) -> dict[int, tuple[int, ...]]:
        """For each added column, the terms that it is made from, which enter a fit with it.

        Excluded terms, which are constant within the absorbed levels, are left out: the levels stand for them.
        """
        parents = {}
        for col, term in self.derived_by_column.items():
            parents[col] = tuple(parent for parent in term.cols if parent not in self.excluded)
        return parents

    def features(self, indices: Iterable[int]) -> list[Feature]:
        """The features of the terms at `indices`. An added column has that of the first term that it is made from."""
        added = self.derived_by_column
        return super().features(added[j].cols[0] if j in added else j for j in indices)

    def derived_among(self, cols: Indices) -> list[DerivedTerm]:
        """The curves and products that have some of the columns `cols`, each curve with only those functions."""
        chosen = set(cols.tolist())
        first_col = min(self.derived_by_column, default=0)
        found: list[DerivedTerm] = []
        for term in self.derived:
            functions = [k for k in range(term.n_functions) if first_col + k in chosen]
            first_col += term.n_functions
            if not functions:
                continue
            if isinstance(term, SplineTerm):
                found.append(replace(term, knot_values=term.knot_values[functions]))
            else:
                found.append(term)
        return found


def expand_design(design: Design, options: FitOptions) -> Design:
    """The design with the columns of --curve and --cross added. The goal `predict` makes its own, and gets none."""
    if options.goal != "explain" or not (design.spline_terms or design.interaction_pairs):
        return design
    signs = np.zeros(len(design.terms)) if design.signs is None else design.signs
    with np.errstate(all="ignore"):
        splines, straight_terms = _splines(design, signs, is_searched=options.lam != 0)
        candidates = [*splines, *_products(design, signs, options.intercept)]
        derived = [candidate.term for candidate in candidates]
        names = derived_term_names(derived, design.terms)
        X = _expanded_matrix(design, derived, names)
    terms = list(design.terms)
    groups = dict(design.groups)
    for (term, sign), name in zip(candidates, names, strict=True):
        if term.n_functions > 1 and not sign:
            groups[name] = np.arange(len(terms), len(terms) + term.n_functions)
        terms += [name] * term.n_functions
    warnings = list(design.warnings)
    if straight_terms:
        warnings.append(f"--curve: a curve takes three values, so there is none in {examples(straight_terms)}.")
    changes: dict[str, Any] = {"X": X, "terms": terms, "groups": groups, "warnings": warnings}
    if design.signs is not None:
        changes["signs"] = np.concatenate([signs, *(np.full(term.n_functions, sign) for term, sign in candidates)])
    return ExpandedDesign(**vars(design) | changes, derived=derived)


class _Candidate(NamedTuple):
    """A curve or a product, with the one sign that its coefficients may have, or 0."""

    term: DerivedTerm
    sign: float


def _splines(design: Design, signs: Floats, is_searched: bool) -> tuple[list[_Candidate], list[str]]:
    """The spline of each term of --curve, and the names of the terms that have too few values for one.

    A limited term gets rising functions with its own sign, each of which is a candidate by itself. A spline takes three
    distinct values, counted after the far tails and any values beyond a wide gap are trimmed. An excluded term is in
    neither list.
    """
    splines = []
    straight_terms = []
    for col in dict.fromkeys(design.spline_terms):
        if col in design.excluded:
            continue
        spline: SplineTerm | None
        if signs[col]:
            spline = rising_spline(col, design.X.column(col), design.frequencies, with_sums=is_searched)
        else:
            spline = natural_spline(col, design.X.column(col), design.frequencies)
        if spline is None:
            straight_terms.append(design.terms[col])
        else:
            splines.append(_Candidate(spline, signs[col]))
    return splines, straight_terms


def _products(design: Design, signs: Floats, has_intercept: bool) -> list[_Candidate]:
    """The product of each pair of --cross, unless both of its terms are constant within the absorbed levels.

    Products are of centred columns, or each would stand in for its two columns, and be selected for that. Without an
    intercept, nothing is centred. A pair with a limited term has a product for each sign.
    """
    centres = {
        col: _centre(design.X.column(int(col)), design.frequencies) * int(has_intercept)
        for col in set(np.ravel(design.interaction_pairs))
    }
    products = []
    for a, b in design.interaction_pairs:
        if a in design.excluded and b in design.excluded:
            continue
        # Centring one column would add a multiple of the other, which must have no estimate if it is excluded.
        centre_of_a = 0.0 if b in design.excluded else centres[a]
        centre_of_b = 0.0 if a in design.excluded else centres[b]
        product = ProductTerm((a, b), (centre_of_a, centre_of_b))
        if signs[a] or signs[b]:
            products += [_Candidate(_monotone_product(design, product, signs, sign), sign) for sign in (1, -1)]
        else:
            products.append(_Candidate(product, 0))
    return products


def _monotone_product(design: Design, product: ProductTerm, signs: Floats, sign: int) -> ProductTerm:
    """The product that keeps to its columns' limits, if its coefficient γ has this `sign`.

    It adds γ (b - b₀) to the slope in a. So if a is limited, b₀ is the end of b's range that gives this a's sign, and b
    is held within that range. An indicator cannot leave it anyway.
    """
    centres = list(product.centres)
    ranges: list[Range | None] = [None, None]
    for k, (col, other) in enumerate([product.cols, product.cols[::-1]]):
        if signs[other]:
            values = design.X.column(col)
            least, greatest = float(values.min()), float(values.max())
            centres[k] = least if sign * signs[other] > 0 else greatest
            if design.features([col])[0].level is None:
                ranges[k] = (least, greatest)
    return ProductTerm(product.cols, (centres[0], centres[1]), ranges=(ranges[0], ranges[1]))


def _centre(x: Floats, weights: Floats) -> float:
    """The weighted mean of an indicator, and otherwise the weighted median, which no outlying value can move."""
    if np.isin(x, (0, 1)).all():
        return float(np.average(x, weights=weights))
    return median(x, weights)


def _expanded_matrix(design: Design, derived: Sequence[DerivedTerm], names: Sequence[str]) -> DenseMatrix:
    """The design's matrix, followed by a column for each function of the `derived` terms, which have these `names`."""
    n, p = design.X.shape
    width = p + sum(term.n_functions for term in derived)
    check_memory(BYTES_PER_CELL * n * width, f"a fit of {n:,} rows and {width:,} terms")
    expanded = np.empty((n, width), order="F")
    for rows in small_row_chunks(n):
        expanded[rows, :p] = design.X.read(rows)
    first_col = p
    for term, name in zip(derived, names, strict=True):
        values = term.evaluate_on_matrix(design.X).T
        if not np.isfinite(values).all():
            raise InputError(f"{quote(name)} overflows: some values are too large. Rescale or remove them.")
        expanded[:, first_col : first_col + term.n_functions] = values
        first_col += term.n_functions
    return DenseMatrix(expanded)


def derived_term_names(derived: Sequence[DerivedTerm], terms: Sequence[str]) -> list[str]:
    """A name for each derived term, such as `curve(a)` or `a:b`, from the names of all the table's `terms`.

    A name that is among those, or that other columns' derived term took, gets a suffix: `_2`, `_3` and so on. The two
    products of a limited pair, of which a fit has only one, share their name.
    """
    if not derived:
        return []
    taken = set(terms)
    names: dict[tuple[int, ...], str] = {}
    for term in derived:
        name = ":".join(terms[j] for j in term.cols)
        if isinstance(term, SplineTerm):
            name = f"curve({name})"
        if term.cols not in names:
            names[term.cols] = claim_unique_name(name, taken)
    return [names[term.cols] for term in derived]
