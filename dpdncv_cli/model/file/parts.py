"""The file's layout of four parts of a model whose types belong to lower layers, and their conversions.

They are the sandwich, the training domain, the cell model and the table's format. Those layers know nothing of the
file, so the ranges that it allows stand here. A part is saved by the names of its fields, which must be these keys.
"""

from __future__ import annotations

from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, Struct

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.cells.column_regressions import N_HELPER_COLUMNS, ColumnRegressions
from dpdncv_cli.core.cells.marginals import Marginals
from dpdncv_cli.core.cells.model import CellModel
from dpdncv_cli.core.inference.domain import TrainingDomain
from dpdncv_cli.core.inference.sandwich import Sandwich
from dpdncv_cli.data import ColumnFormat, TableFormat
from dpdncv_cli.data.cells import NumberFormat
from dpdncv_cli.data.column_formats import HOURS
from dpdncv_cli.data.durations import HOURS_MINUTES_PATTERN
from dpdncv_cli.design.cell_repair import CellRepairStep
from dpdncv_cli.errors import DamagedFieldError, require
from dpdncv_cli.model.data import Details
from dpdncv_cli.model.field_types import NotNegative, Position, Positive, Rows, about
from dpdncv_cli.model.file.terms import StoredFeature

# No fit has a scale beyond this or its inverse, in the data's units, nor a pure number beyond its root.
MAX_SCALE = 1e305
# No fit has an entry beyond this in its sandwich, whose terms are standardised.
MAX_SANDWICH_ENTRY = 1e200
# Nor has any a covariance of z-scores beyond this in its cell model.
MAX_SCORE_COVARIANCE = 1e100
# Rounding can leave such a covariance matrix with a negative eigenvalue, but not with one under this.
MIN_COVARIANCE_EIGENVALUE = -1e-4

Year = Annotated[int, Meta(ge=1, le=9999)]


class StoredSandwich(Struct):
    """The sandwich covariance of (intercept if any, coefficients, sigma), for terms standardised as given here."""

    centre: list[float]
    scale: list[Positive]
    inverse_hessian: Rows
    penalty_gradient: list[float]
    covariance: Rows
    gram: Annotated[Rows, about("The weighted mean of the terms' products, without sigma.")]
    core_gram: Annotated[Rows, about("The same, without the rows far out in the terms.")]
    weight_sum: Positive
    df: Annotated[Positive, about("The residual degrees of freedom.")]

    def restored(self, n_slopes: int, has_intercept: bool) -> Sandwich:
        """The sandwich that a model of `n_slopes` slopes holds."""
        n_coefficients = n_slopes + int(has_intercept)
        n_parameters = n_coefficients + 1  # with σ
        sandwich = Sandwich(
            centre=_vector(self.centre, n_slopes, "centre"),
            scale=_vector(self.scale, n_slopes, "scale"),
            penalty_gradient=_vector(self.penalty_gradient, n_parameters, "penalty_gradient"),
            inverse_hessian=_square_matrix(self.inverse_hessian, n_parameters, "inverse_hessian"),
            covariance=_square_matrix(self.covariance, n_parameters, "covariance"),
            gram=_square_matrix(self.gram, n_coefficients, "gram"),
            core_gram=_square_matrix(self.core_gram, n_coefficients, "core_gram"),
            weight_sum=self.weight_sum,
            df=self.df,
        )
        matrices = (sandwich.inverse_hessian, sandwich.covariance, sandwich.gram, sandwich.core_gram)
        for array in (*matrices, sandwich.penalty_gradient):
            require(np.abs(array).max(initial=0) < MAX_SANDWICH_ENTRY, "geometry")
        return sandwich


def _vector(values: list[float], length: int, key: str) -> Floats:
    """The list under the file's `key` as an array, which must have this `length`."""
    require(len(values) == length, key)
    return np.array(values, dtype=float)


def _square_matrix(rows: Rows, size: int, key: str) -> Floats:
    """The rows under the file's `key` as an array, which must be (size, size)."""
    require(len(rows) == size and all(len(row) == size for row in rows), key)
    return np.array(rows, dtype=float).reshape(size, size)


class StoredDomain(Struct):
    """Where the fitted rows lie in `terms`. A row beyond `low` or `high`, or at a distance over `limit`, is unusual."""

    low: list[float]
    high: list[float]
    centre: list[float]
    scale: Annotated[list[NotNegative], about("0 for a term that has no part in the distance.")]
    axes: Annotated[Rows, about("The leading principal axes of the standardised terms.")]
    spreads: Annotated[list[Positive], about("The deviation along each axis, and then in every other direction.")]
    limit: Positive
    extent: Annotated[Rows | None, about("The least fitted values, and the greatest.")] = None
    shares: Annotated[Rows | None, about("The share of the rows at each term's commonest value, and of its gaps.")] = (
        None
    )

    def restored(self, n_features: int) -> TrainingDomain:
        """The training domain that a model of `n_features` features holds."""
        vectors = [self.low, self.high, self.centre, self.scale, *self.axes]
        require(all(len(vector) == n_features for vector in vectors), "domain")
        require(len(self.spreads) == len(self.axes) + 1, "domain")
        stacked = np.array(vectors, dtype=float)
        low, high, centre, scale = stacked[:4]
        axes = stacked[4:]
        # No term's scale is beyond twice its range. Both sides are divided, so that the range cannot overflow.
        require((scale / 4 <= high / 2 - low / 2 + 1 / MAX_SCALE**0.9).all(), "domain")
        extent = None
        if self.extent is not None:
            require([len(row) for row in self.extent] == [n_features, n_features], "extent")
            extent = np.array(self.extent, dtype=float)
        shares = None
        if self.shares is not None:
            require([len(row) for row in self.shares] == [n_features, n_features], "shares")
            shares = np.array(self.shares, dtype=float)
        return TrainingDomain(
            shares=shares,
            low=low,
            high=high,
            centre=centre,
            scale=scale,
            axes=axes,
            spreads=np.array(self.spreads),
            limit=self.limit,
            extent=extent,
        )


class StoredMarginals(Struct):
    """A term's score is (v - centre) / scale, where v is asinh(x / knee), or x where the knee is 0."""

    knee: list[NotNegative]
    centre: list[float]
    scale: list[Positive]
    low: Annotated[list[float], about("A value under this, or over `high`, is bad unless its helpers point to it.")]
    high: list[float]

    def restored(self, n_columns: int) -> Marginals:
        """The marginals that a cell model of `n_columns` columns holds."""
        vectors = (self.knee, self.centre, self.scale, self.low, self.high)
        return Marginals(*(_vector(values, n_columns, "cells") for values in vectors))


class StoredColumnRegressions(Struct):
    """The joint normal distribution of some terms' scores and those of their helpers."""

    cols: Annotated[list[list[Position]], about("A term and its helpers. It stands itself for one that is lacking.")]
    means: Rows
    covariances: list[Rows]
    limits: Annotated[list[NotNegative], about("A cell is bad so many deviations from its guess; 0 is never.")]

    def restored(self, n_columns: int) -> ColumnRegressions:
        """The regressions that a cell model of `n_columns` columns holds."""
        n_regressions = len(self.limits)
        size = 1 + N_HELPER_COLUMNS
        try:
            cols = np.array(self.cols, dtype=np.intp).reshape(n_regressions, size)
            means = np.array(self.means, dtype=float).reshape(n_regressions, size)
            covariances = np.array(self.covariances, dtype=float).reshape(n_regressions, size, size)
        except ValueError:
            raise DamagedFieldError("'cells'") from None
        require((cols < n_columns).all(), "cells")
        require(np.abs(covariances).max(initial=0) < MAX_SCORE_COVARIANCE, "cells")
        require(np.linalg.eigvalsh(covariances).min(initial=0) > MIN_COVARIANCE_EIGENVALUE, "cells")
        return ColumnRegressions(cols, means, covariances, np.array(self.limits, dtype=float))


class StoredCellRepair(Struct):
    """What finds and imputes bad cells, for `terms` and then for `helpers`."""

    repairs: Annotated[bool, about("Whether bad cells are replaced in new rows by default.")]
    helpers: Annotated[list[StoredFeature], about("Terms that only serve to impute others. New data may lack them.")]
    positions: Annotated[list[Position], about("Where each helper stands among all terms.")]
    margins: StoredMarginals
    links: StoredColumnRegressions
    needs_second_witness: Annotated[bool, about("Whether one helper is too few to decide a cell.")] = False

    def restored(self, n_features: int) -> CellRepairStep:
        """The repair step that a model of `n_features` features holds."""
        require(len(self.positions) == len(self.helpers), "cells")
        n_columns = n_features + len(self.helpers)
        cell_model = CellModel(
            self.margins.restored(n_columns), self.links.restored(n_columns), self.needs_second_witness
        )
        helpers = [helper.restored() for helper in self.helpers]
        return CellRepairStep(cell_model, helpers, self.positions, self.repairs)


class StoredColumnFormat(Struct, omit_defaults=True):
    """How a column was written."""

    unit: Annotated[
        str | None, about("As in `terms`, or fraction (cells that show 0.52 as 52%), boolean, or binary (1 and 0).")
    ] = None
    sizes: Annotated[tuple[Positive, Positive] | None, about("About its least and greatest size, 0 aside.")] = None
    pattern: Annotated[
        Annotated[str, Meta(pattern=r"^(d\W?m\W?y|m\W?d\W?y|y\W?m\W?d|h:mm)$")] | None,
        about("The order of the fields, where the cells left it open."),
    ] = None
    years: Annotated[tuple[Year, Year] | None, about("The first and the last. Two digits are read near them.")] = None
    codebook: Annotated[dict[str, str] | None, about("The value label of each code.")] = None

    def restored(self) -> ColumnFormat:
        """The column's format as a model holds it. A duration must have the pattern of one, and a date must not."""
        if self.pattern:
            require((self.pattern == HOURS_MINUTES_PATTERN) == (self.unit == HOURS), "pattern")
        return ColumnFormat(self.unit, self.sizes, self.pattern, self.years, self.codebook)


class StoredTableFormat(Struct):
    """How the fit read its table, which settles what the cells of new data leave open."""

    decimal: Literal[".", ","]
    grouped: Annotated[bool, about("Whether the other mark is known to group thousands.")]
    columns: Annotated[
        dict[str, StoredColumnFormat], about("The columns that the model reads, but for those of plain levels.")
    ]

    def restored(self) -> TableFormat:
        """The table's format as a model holds it."""
        columns = {name: column_format.restored() for name, column_format in self.columns.items()}
        return TableFormat(NumberFormat(self.decimal, self.grouped), columns)


class PartKeys(Struct):
    """The top-level keys of the file that hold the four parts."""

    geometry: Annotated[StoredSandwich | None, about("Null if the fit has no standard errors.")]
    domain: Annotated[StoredDomain | None, about("Null in a file from before it was recorded.")] = None
    reading: Annotated[StoredTableFormat | None, about("Null in a file from before it was recorded.")] = None
    cells: Annotated[StoredCellRepair | None, about("Null in a file from before they were learned.")] = None


def store_parts(details: Details) -> dict[str, Any]:
    """The values of `PartKeys` for a model. The file has the fields of a nested object beside those of its owner."""
    reading = None
    if details.table_format:
        reading = vars(details.table_format.number_format) | {"columns": details.table_format.columns}
    cells = None
    if details.cell_repair_step:
        cells = vars(details.cell_repair_step) | vars(details.cell_repair_step.model)
    return {"geometry": details.sandwich, "domain": details.domain, "reading": reading, "cells": cells}


def restore_parts(stored: PartKeys, n_features: int, n_slopes: int, has_intercept: bool) -> dict[str, Any]:
    """The fields of `Details` that hold the four parts, by name. `n_slopes` counts each function of a derived term."""
    return {
        "sandwich": stored.geometry.restored(n_slopes, has_intercept) if stored.geometry else None,
        "domain": stored.domain.restored(n_features) if stored.domain else None,
        "cell_repair_step": stored.cells.restored(n_features) if stored.cells else None,
        "table_format": stored.reading.restored() if stored.reading else None,
    }
