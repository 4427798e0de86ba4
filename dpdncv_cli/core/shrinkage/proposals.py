"""Which curves and products a shrunken fit tries: those of its largest columns, and those that its residuals show."""

from __future__ import annotations

from itertools import combinations, islice, product

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, blocks, largest
from dpdncv_cli.core.basis.derived import Bend, Derived, Product
from dpdncv_cli.core.basis.splines import cosines
from dpdncv_cli.core.inference.shapes import score_shapes, surprising
from dpdncv_cli.core.sample import Structure
from dpdncv_cli.core.shrinkage.terms import Basis

# So many of the largest columns may bend, and so many of them may cross each other.
CURVED, CROSSED = 40, 10
# At most so many more of each come from the residuals.
SHOWN = 10
# A factor of a product is cut this many standard deviations out, so that a far row cannot square its error.
REACH = 3.0


def curves(terms: Basis, b: Floats, cases: Floats, scores: Floats, structure: Structure) -> list[Derived]:
    """`cases` weigh the rows that place the knots, and `scores` are the weighted residuals."""
    Z, X = terms.columns.take(terms.cols), terms.columns.X
    shown = _clearest(score_shapes(Z, scores, NO_INDICES).squares, cases)
    ranked = terms.cols[np.argsort(-np.abs(b))[: 10 * CURVED]].tolist()
    found = list(islice(filter(None, (cosines(j, X[:, j], cases) for j in ranked)), CURVED))
    others = set(terms.cols[shown].tolist()).union(set(structure.curved).intersection(terms.cols.tolist()))
    more = (cosines(j, X[:, j], cases) for j in sorted(others - {one.cols[0] for one in found}))
    return [*found, *filter(None, more)]


def products(terms: Basis, b: Floats, cases: Floats, scores: Floats, structure: Structure) -> list[Derived]:
    Z, cols, columns = terms.columns.take(terms.cols), terms.cols, terms.columns
    order = np.argsort(-_sizes(terms, Z, b, cases))
    _, places, squares = score_shapes(Z, scores, order[:CROSSED])
    pairs = cols[np.array([*combinations(order[:CROSSED], 2), *places[_clearest(squares, cases)]], dtype=np.intp)]
    asked = (pair for pair in structure.crossed if np.isin(pair, cols).all())
    distinct = {frozenset(pair): pair for pair in (*map(tuple, np.sort(pairs.reshape(-1, 2)).tolist()), *asked)}
    centres, reaches = columns.centre.tolist(), (REACH * columns.scale).tolist()
    return [
        Product((a, b), (centres[a], centres[b]), (reaches[a], reaches[b]))
        for a, b in distinct.values()
        if _vary_together(columns.X[:, a], columns.X[:, b])
    ]


def _vary_together(first: Floats, second: Floats) -> bool:
    """Whether a product adds anything to two columns. It does not if one of them is always at rest, at an end of its
    range, as with two levels of a factor."""
    moving = [[column > column.min(), column < column.max()] for column in (first, second)]
    return all((one & other).any() for one, other in product(*moving))


def _clearest(squares: Floats, cases: Floats) -> Indices:
    """Replicates repeat their evidence."""
    limit = surprising(len(squares), chance=0.2) * max(np.count_nonzero(cases) / cases.sum(), 1)
    return (best := largest(squares, SHOWN))[squares[best] > limit]


def _sizes(terms: Basis, Z: Floats, b: Floats, cases: Floats) -> Floats:
    """The variance of what each column adds, with its curve."""
    shares, k = cases / cases.sum(), len(terms.cols)
    sizes = b[:k] ** 2 * np.concatenate([Z[part] ** 2 @ shares for part in blocks(k, len(cases))])
    for one in terms.derived:
        if isinstance(one, Bend):
            curve = b[k : k + one.width] @ one.on(terms.columns.X)
            sizes[terms.cols.searchsorted(one.cols[0])] += curve**2 @ shares
        k += one.width
    return sizes
