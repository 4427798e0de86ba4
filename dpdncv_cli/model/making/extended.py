"""A design whose curves and products are candidates beside its columns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, median
from dpdncv_cli.core.basis.derived import Bend, Derived, Product
from dpdncv_cli.core.basis.splines import natural_spline
from dpdncv_cli.data import Feature, check_memory
from dpdncv_cli.data.header import unused_name
from dpdncv_cli.design import Design
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import examples, quote


@dataclass(eq=False)
class Extended(Design):
    """Each function of a curve is a column of `X`, and they all have the curve's name."""

    derived: list[Derived]

    @cached_property
    def owners(self) -> dict[int, Derived]:
        """What each added column is part of."""
        each = [one for one in self.derived for _ in range(one.width)]
        return dict(enumerate(each, len(self.terms) - len(each)))

    @property
    def parents(self) -> dict[int, tuple[int, ...]]:
        """The terms that each added column brings into a fit. One that absorbed levels hold is there already."""
        return {j: tuple(k for k in one.cols if k not in self.barred) for j, one in self.owners.items()}

    def features(self, indices: Iterable[int]) -> list[Feature]:
        """An added column has that of its first parent."""
        return super().features(self.owners[j].cols[0] if j in self.owners else j for j in indices)

    def derived_among(self, cols: Indices) -> list[Derived]:
        """What the added ones of some rising columns make."""
        chosen, first, found = set(cols.tolist()), min(self.owners, default=0), []
        for one in self.derived:
            if rows := [k for k in range(one.width) if first + k in chosen]:
                found.append(replace(one, table=one.table[rows]) if isinstance(one, Bend) else one)
            first += one.width
        return found


def extended(design: Design, options: FitOptions) -> Design:
    """Products are of centred columns, or each would stand in for its two columns, and be selected for that."""
    if options.goal != "explain" or not (design.curved or design.crossed):
        return design
    X, n, p = design.X, *design.X.shape
    with np.errstate(all="ignore"):
        curves = {j: natural_spline(j, X[:, j], design.frequencies) for j in design.curved if j not in design.barred}
        centres = {j: _centre(X[:, j], design.frequencies) * options.intercept for j in set(np.ravel(design.crossed))}
        derived: list[Derived] = [*filter(None, curves.values())]
        for a, b in design.crossed:
            # Centring one column would add a multiple of the other, which must have no estimate if it is barred.
            if a not in design.barred or b not in design.barred:
                own_centres = 0.0 if b in design.barred else centres[a], 0.0 if a in design.barred else centres[b]
                derived.append(Product((a, b), own_centres))
        added = sum(one.width for one in derived)
        check_memory(8 * n * (p + added) * 2, f"a fit of {n:,} rows and {p + added:,} terms")
        wider, terms, groups = np.empty((n, p + added), order="F"), list(design.terms), dict(design.groups)
        wider[:, :p] = X
        for one, name in zip(derived, names_of(derived, design.terms), strict=True):
            span = np.arange(len(terms), len(terms) + one.width)
            wider[:, span] = values = one.on(X).T
            if not np.isfinite(values).all():
                raise InputError(f"{quote(name)} overflows: some values are too large. Rescale or remove them.")
            terms += [name] * one.width
            groups |= {name: span} if one.width > 1 else {}
    warnings = list(design.warnings)
    if straight := [design.terms[j] for j, curve in curves.items() if curve is None]:
        warnings.append(f"--curve: a curve takes three values, so there is none in {examples(straight)}.")
    changes: dict[str, Any] = {"X": wider, "terms": terms, "groups": groups, "warnings": warnings}
    return Extended(**vars(design) | changes, derived=derived)


def names_of(derived: Sequence[Derived], terms: Sequence[str]) -> list[str]:
    """Such as `curve(a)` and `a:b`, and unlike any of the `terms` that they are made from."""
    taken = set(terms) if derived else set()
    joined = (":".join(terms[j] for j in one.cols) for one in derived)
    return [
        unused_name(f"curve({name})" if isinstance(one, Bend) else name, taken)
        for one, name in zip(derived, joined, strict=True)
    ]


def _centre(x: Floats, weights: Floats) -> float:
    """The mean of an indicator, and otherwise the median, which no wild value can move."""
    return float(np.average(x, weights=weights)) if np.isin(x, (0, 1)).all() else median(x, weights)
