"""The splines and products that a shrunken fit tries: those of its largest columns, and those that its residuals show.

The fit so far has n rows and m terms, of which the first k are linear. Both proposals take

    beta: (m,), its standardised coefficients
    row_weights: (n,), the weights of the rows that place a spline's knots and measure a term's size
    scores: (n,), its weighted leave-one-out residuals
    structure, which names the splines and the products that the user asked for
"""

from __future__ import annotations

from functools import cache
from itertools import combinations

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, TINY, Floats, Indices, cache_chunks, indices_of_largest
from dpdncv_cli.core.basis.derived import DerivedTerm, ProductTerm, Range, SplineTerm
from dpdncv_cli.core.basis.splines import cosine_basis
from dpdncv_cli.core.inference.nonlinearity import bonferroni_chi2_cutoff, nonlinearity_scores
from dpdncv_cli.core.sample import ColumnStructure
from dpdncv_cli.core.shrinkage.terms import Basis

# This many of the columns with the largest coefficients get a spline.
MAX_SPLINE_COLUMNS = 40
# A column with too few distinct values can have none, so up to this many are looked at to find those.
MAX_COLUMNS_TRIED = 10 * MAX_SPLINE_COLUMNS
# Each pair among this many of the largest columns gets a product.
MAX_PRODUCT_COLUMNS = 10
# Two columns are near copies from this correlation on.
NEAR_COPY_CORRELATION = 0.9
# At most this many further splines, and as many products, come from the residuals.
MAX_TERMS_FROM_RESIDUALS = 10
# Noise in the residuals proposes a spline with about this probability, and a product likewise.
RESIDUAL_SIGNIFICANCE_LEVEL = 0.2
# Noise fails each of the three tests of `residuals_look_linear` with this probability.
LINEARITY_SIGNIFICANCE_LEVEL = 0.005
# A factor of a product is clipped this many standard deviations out, so that a far row cannot square its error.
PRODUCT_CLIP_SDS = 3.0
# A limited column is in its products only where its effect has at least this share of its mean slope,
MIN_RELATIVE_SLOPE = 0.7
# which is measured without this share of the rows at each end.
TRIMMED_SHARE = 0.02


def residuals_look_linear(Z: Floats, scores: Floats, main_terms: Indices) -> bool:
    """Whether the weighted residuals `scores`, (n,), follow no square and no product of the columns Z, (p, n).

    There are three Bonferroni tests: of all squares, of the squares of the columns at `main_terms`, and of products.
    """
    tests = nonlinearity_scores(Z, scores, main_terms)
    return all(
        squared_z.max(initial=0) < bonferroni_chi2_cutoff(len(squared_z), LINEARITY_SIGNIFICANCE_LEVEL)
        for squared_z in (tests.square_statistics, tests.square_statistics[main_terms], tests.product_statistics)
    )


def propose_splines(
    basis: Basis, beta: Floats, row_weights: Floats, scores: Floats, structure: ColumnStructure
) -> list[DerivedTerm]:
    """Splines for the columns of largest |β|, those whose squares the residuals follow, and those asked for.

    The basis must have linear terms alone.
    """
    X = basis.columns.X
    square_statistics = nonlinearity_scores(basis.columns.take(basis.cols), scores, NO_INDICES).square_statistics
    cols_from_residuals = basis.cols[_most_significant(square_statistics, row_weights)]

    splines: list[DerivedTerm] = []
    largest_first = np.argsort(-np.abs(beta))
    for col in basis.cols[largest_first[:MAX_COLUMNS_TRIED]].tolist():
        spline = cosine_basis(col, X.column(col), row_weights)
        if spline is not None:
            splines.append(spline)
        if len(splines) == MAX_SPLINE_COLUMNS:
            break

    requested_cols = set(structure.spline_cols).intersection(basis.cols.tolist())
    cols_with_spline = {spline.cols[0] for spline in splines}
    further_cols = set(cols_from_residuals.tolist()).union(requested_cols) - cols_with_spline
    for col in sorted(further_cols):
        spline = cosine_basis(col, X.column(col), row_weights)
        if spline is not None:
            splines.append(spline)
    return splines


def propose_products(
    basis: Basis, beta: Floats, row_weights: Floats, scores: Floats, structure: ColumnStructure, may_be_sparse: bool
) -> list[DerivedTerm]:
    """Products for all pairs of the largest columns, the pairs that the residuals follow, and those asked for.

    Each is of the two centred columns, clipped at `PRODUCT_CLIP_SDS` standard deviations. The largest columns are the
    `MAX_PRODUCT_COLUMNS` first by `_effect_sizes`. A product that is only linear in its columns is left out.

    In a table that `may_be_sparse`, near copies share one effect, and only the first of them counts. Their products
    would be dozens of copies of one square, each with a prior of its own. In a spectrum, their differences matter.
    """
    columns = basis.columns
    Z = columns.take(basis.cols)
    largest: Indices = np.argsort(-_effect_sizes(basis, Z, beta, row_weights))
    if may_be_sparse:
        largest = _without_near_copies(Z, largest[:MAX_COLUMNS_TRIED], row_weights)
    largest = largest[:MAX_PRODUCT_COLUMNS]
    residual_scores = nonlinearity_scores(Z, scores, largest)
    pairs_from_residuals = residual_scores.pairs[_most_significant(residual_scores.product_statistics, row_weights)]
    position_pairs = np.array([*combinations(largest, 2), *pairs_from_residuals], dtype=np.intp).reshape(-1, 2)

    # A pair is proposed once, in whichever order it comes. One that was asked for keeps the order that it was given in.
    distinct_pairs: dict[frozenset[int], tuple[int, int]] = {}
    for first, second in np.sort(basis.cols[position_pairs]).tolist():
        distinct_pairs[frozenset((first, second))] = (first, second)
    for pair in structure.product_pairs:
        if np.isin(pair, basis.cols).all():
            distinct_pairs[frozenset(pair)] = pair

    centres = columns.centre.tolist()
    clip_limits = (PRODUCT_CLIP_SDS * columns.scale).tolist()

    @cache
    def range_in_limited_product(col: int) -> Range:
        """The range within which `col` is held in a product that has a limited column."""
        assert structure.signs is not None
        values = np.sort(columns.X.column(col)[row_weights > 0])
        if not structure.signs[col]:
            return float(values[0]), float(values[-1])
        return _steep_range(values, structure.signs[col] * _own_effect(basis, beta, col, values))

    def product_of(a: int, b: int) -> ProductTerm:
        """The product of two columns. If one is limited, both are held within ranges, and centred as they then are."""
        limits = (clip_limits[a], clip_limits[b])
        if structure.signs is None or not structure.signs[[a, b]].any():
            return ProductTerm((a, b), (centres[a], centres[b]), limits)
        ranges = (range_in_limited_product(a), range_in_limited_product(b))
        centre_a = np.average(columns.X.column(a).clip(*ranges[0]), weights=row_weights)
        centre_b = np.average(columns.X.column(b).clip(*ranges[1]), weights=row_weights)
        return ProductTerm((a, b), (float(centre_a), float(centre_b)), limits, ranges)

    return [
        product_of(a, b)
        for a, b in distinct_pairs.values()
        if _product_adds_to_columns(columns.X.column(a), columns.X.column(b))
    ]


def _own_effect(basis: Basis, beta: Floats, col: int, values: Floats) -> Floats:
    """What the column's linear term and any spline add to η at these `values`."""
    effect = beta[basis.cols.searchsorted(col)] * values / basis.columns.scale[col]
    position = len(basis.cols)
    for term in basis.derived_terms:
        if term.cols == (col,):
            effect += beta[position : position + term.n_functions] @ term.evaluate(values)
        position += term.n_functions
    return effect


def _steep_range(values: Floats, effects: Floats) -> Range:
    """The run of the sorted `values` over which the `effects` rise most, beyond a share of their mean slope.

    Where a limited effect is flat, any product would turn it round for some rows. So its products keep to this run.
    """
    n_trimmed = int(TRIMMED_SHARE * len(values))
    inner = slice(n_trimmed, len(values) - n_trimmed)
    mean_slope = np.ptp(effects[inner]) / (np.ptp(values[inner]) + TINY)
    surplus = effects - MIN_RELATIVE_SLOPE * mean_slope * values
    end = int((surplus - np.minimum.accumulate(surplus)).argmax())
    return float(values[surplus[: end + 1].argmin()]), float(values[end])


def _without_near_copies(Z: Floats, positions: Indices, row_weights: Floats) -> Indices:
    """The `positions` in Z, (k, n), in their order, less the near copies of earlier ones, until there are enough."""
    centred = (Z[positions] - np.average(Z[positions], axis=1, weights=row_weights)[:, None]) * np.sqrt(row_weights)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True) + TINY
    is_kept = np.ones(len(positions), dtype=bool)
    for i in range(len(positions)):
        if is_kept[:i].sum() == MAX_PRODUCT_COLUMNS:
            return positions[:i][is_kept[:i]]
        if is_kept[i]:
            is_kept[i + 1 :] &= np.abs(centred[i + 1 :] @ centred[i]) < NEAR_COPY_CORRELATION
    return positions[is_kept]


def _product_adds_to_columns(first: Floats, second: Floats) -> bool:
    """Whether the product of two columns, each (n,), can be more than a linear function of them.

    It is not if, for some end a of the first's range and some end b of the second's, every row is at a or at b, since
    (first - a)(second - b) is then 0. Two levels of one factor are such a pair.
    """
    first_off_ends = (first > first.min(), first < first.max())
    second_off_ends = (second > second.min(), second < second.max())
    for is_first_off_end in first_off_ends:
        for is_second_off_end in second_off_ends:
            if not (is_first_off_end & is_second_off_end).any():
                return False
    return True


def _most_significant(squared_z: Floats, row_weights: Floats) -> Indices:
    """The positions of the largest few of some squared z-values, if they pass Bonferroni's cutoff.

    Replicates repeat their evidence, so the cutoff is multiplied by the number of rows for each independent case.
    """
    rows_per_case = max(np.count_nonzero(row_weights) / row_weights.sum(), 1)
    cutoff = bonferroni_chi2_cutoff(len(squared_z), RESIDUAL_SIGNIFICANCE_LEVEL) * rows_per_case
    largest = indices_of_largest(squared_z, MAX_TERMS_FROM_RESIDUALS)
    return largest[squared_z[largest] > cutoff]


def _effect_sizes(basis: Basis, Z: Floats, beta: Floats, row_weights: Floats) -> Floats:
    """For each column, the weighted mean square of its linear term β_j z_j, plus that of its fitted spline: (k,).

    Z: (k, n), the standardised columns.
    """
    row_shares = row_weights / row_weights.sum()
    n_linear = len(basis.cols)
    mean_squares = np.concatenate([Z[chunk] ** 2 @ row_shares for chunk in cache_chunks(n_linear, len(row_weights))])
    sizes = beta[:n_linear] ** 2 * mean_squares
    position = n_linear
    for term in basis.derived_terms:
        if isinstance(term, SplineTerm):
            curve = beta[position : position + term.n_functions] @ term.evaluate_on_matrix(basis.columns.X)
            sizes[basis.cols.searchsorted(term.cols[0])] += curve**2 @ row_shares
        position += term.n_functions
    return sizes
