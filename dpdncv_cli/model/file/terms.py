"""The model's terms as the file lays them out, and their conversion to and from a model.

A model holds its terms' recipes, positions and p-values in separate lists and dicts, and a derived term refers to its
columns by number. The file has one object for each term, and refers to columns by name.
"""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct

from dpdncv_cli.core.basis.derived import DerivedTerm, ProductTerm, Range, SplineTerm
from dpdncv_cli.data import Feature
from dpdncv_cli.errors import require
from dpdncv_cli.model.data import ModelData, TermInference
from dpdncv_cli.model.field_types import Position, Positive, Rows, Share, about

AdjustedPValue = Annotated[Share | None, about("A p-value that allows for the search.")]
MoreStandIns = Annotated[Position, about("How many stand-ins the term has beyond those in `stand_ins`.")]


class StoredFeature(Struct, kw_only=True, omit_defaults=True):
    """How to make a term from a table."""

    term: str
    column: str
    level: Annotated[str | None, about("Set for an indicator.")]
    levels: Annotated[list[str], about("For an indicator, all levels of its column.")]
    fill: Annotated[float | None, about("What stands in for a missing value of the term.")]
    log: Annotated[bool, about("Whether the term is the column's natural log.")]
    unit: Annotated[str | None, about("How the column was written: a currency, %, days for dates, or hours.")] = None
    is_step: Annotated[bool, about("Whether an indicator is 1 at `level` and at all later `levels`.")] = False
    is_gap: Annotated[bool, about("Whether the term is 1 where the column's number is missing, and otherwise 0.")] = (
        False
    )

    def restored(self) -> Feature:
        """The feature that a model holds."""
        require(not self.is_step or self.level in self.levels, "is_step")
        levels = tuple(self.levels)
        return Feature(
            self.term, self.column, self.level, levels, self.fill, self.log, self.unit, self.is_step, self.is_gap
        )


class StoredTerm(StoredFeature, kw_only=True):
    """A term of `coefficients` that is read from a table."""

    position: Annotated[Position, about("Among all terms, from 0. A reference level stands after the others.")]
    kept: Annotated[bool, about("Whether it was in the model by --keep.")]
    p_adjusted: AdjustedPValue
    more_stand_ins: MoreStandIns
    group: Annotated[str | None, about("The label of the group that it entered with.")]
    group_p_value: Annotated[Share | None, about("The p-value of that group as a whole, given the selection.")]


class StoredDerivedTerm(Struct):
    """A term of `coefficients` that is made from others."""

    term: str
    p_adjusted: AdjustedPValue
    more_stand_ins: MoreStandIns
    group_p_value: Annotated[Share | None, about("The p-value of a curve as a whole, given the selection.")]


class StoredSpline(StoredDerivedTerm):
    """A function of one term that is straight between its rising knots, and level beyond them."""

    of: Annotated[tuple[str], about("One of `terms`.")]
    knots: Annotated[list[float], Meta(min_length=2)]
    values: Annotated[
        Rows,
        Meta(min_length=1),
        about("The values at the knots: of the fitted curve, and then of its further functions in `geometry`."),
    ]

    def restored(self, places: dict[str, int]) -> SplineTerm:
        """The spline term that a model holds. `places` has the index of each of `terms`, by name."""
        (name,) = self.of
        require(name in places and all(len(row) == len(self.knots) for row in self.values), "curves")
        require((np.diff(self.knots) > 0).all(), "knots")
        return SplineTerm((places[name],), np.array(self.knots), np.array(self.values))


class StoredProduct(StoredDerivedTerm):
    """The product of two terms: (a - its centre) * (b - its centre)."""

    of: Annotated[tuple[str, str], about("Two of `terms`.")]
    centres: tuple[float, float]
    reaches: Annotated[tuple[Positive, Positive] | None, about("Each factor is clipped at plus and minus its own.")]
    ranges: Annotated[tuple[Range | None, Range | None] | None, about("A term is first held within its own.")] = None

    def restored(self, places: dict[str, int]) -> ProductTerm:
        """The product that a model holds. `places` has the index of each of `terms`, by name."""
        first, second = self.of
        require(first in places and second in places, "products")
        return ProductTerm((places[first], places[second]), self.centres, self.reaches, self.ranges or (None, None))


class TermKeys(Struct):
    """The top-level keys of the file that hold the terms."""

    terms: Annotated[list[StoredTerm], about("In the order of `geometry`, where `curves` and `products` follow.")]
    curves: list[StoredSpline] = []
    products: list[StoredProduct] = []


def store_terms(model: ModelData) -> dict[str, Any]:
    """The values of `TermKeys` for a model."""
    details = model.details
    names = list(model.coefficients)

    def inference_of(term: str) -> dict[str, Any]:
        """The fields of a term's `TermInference`, by name."""
        return vars(details.term_inference.get(term, TermInference()))

    terms = []
    for feature, position in zip(details.features, details.positions, strict=True):
        placing = {"position": position, "kept": feature.term in details.kept}
        terms.append(vars(feature) | placing | inference_of(feature.term))
    curves = []
    products = []
    for name, derived in zip(names[len(details.features) :], details.derived, strict=True):
        common = {"term": name, "of": [names[j] for j in derived.cols]} | inference_of(name)
        if isinstance(derived, SplineTerm):
            curves.append(common | {"knots": derived.knots, "values": derived.knot_values})
        else:
            products.append(
                common | {"centres": derived.centres, "reaches": derived.clip_limits, "ranges": derived.ranges}
            )
    return {"curves": curves, "products": products, "terms": terms}


def restore_terms(stored: TermKeys) -> dict[str, Any]:
    """The fields of `Details` that describe the terms, by name."""
    places = {term.term: k for k, term in enumerate(stored.terms)}
    derived: list[DerivedTerm] = [curve.restored(places) for curve in stored.curves]
    derived += [product.restored(places) for product in stored.products]
    inference = {}
    for term in stored.terms:
        if not term.kept:
            inference[term.term] = TermInference(term.p_adjusted, term.more_stand_ins, term.group, term.group_p_value)
    for made in (*stored.curves, *stored.products):
        inference[made.term] = TermInference(made.p_adjusted, made.more_stand_ins, None, made.group_p_value)
    return {
        "features": [term.restored() for term in stored.terms],
        "positions": [term.position for term in stored.terms],
        "kept": tuple(term.term for term in stored.terms if term.kept),
        "derived": derived,
        "term_inference": inference,
    }


def term_names(stored: TermKeys) -> list[str]:
    """The names of all the terms in the model's order: those read from a table, the curves, and the products."""
    return [term.term for term in stored.terms] + [made.term for made in (*stored.curves, *stored.products)]
