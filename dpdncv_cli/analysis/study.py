"""A table that stays in memory beside its design, so that a fit can be redone on some of its rows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.data import Table
from dpdncv_cli.design import ColumnRoles, Design, DesignBuilder, GivenValues, load_table
from dpdncv_cli.options import Options
from dpdncv_cli.progress import log
from dpdncv_cli.tasks.numerics import reserve_workspace
from dpdncv_cli.tasks.runner import Runner

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Study:
    """A table as it was read, the roles of its columns, and its design for one response."""

    table: Table
    roles: ColumnRoles
    response: int | GivenValues
    """The position of the response's column in the table, or the values that were given for it."""
    design: Design
    """The design of all the usable rows, without the curves and products that a fit may add."""
    options: Options
    horizon: float | None = None
    """The time at which held-out risks are scored, if --at gives one."""

    @classmethod
    def read(cls, data: Any, y: Any, options: Options, of: Sequence[str] = (), by: str | None = None) -> Study:
        """Read the data and build its design. `y` is a column's name, or its values.

        `of` names any exposures, and `by` the column of any subgroups.
        """
        reserve_workspace()
        log.info("Reading the table")
        table, roles = load_table(data, options.read, options.columns, y, by=by, of=of)
        response = roles.responses[0] if roles.responses else GivenValues(y)
        run_pass = Runner(options.fit.jobs, options.fit.scheduler).run_pass
        design = DesignBuilder(table, roles, intercept=options.fit.intercept, run_pass=run_pass).build(response)
        return cls(table, roles, response, design, options)

    def training_design(self, held_out_rows: Indices, held_out_frequencies: Floats) -> Design:
        """The design to fit when a fold is held out. The fold has so many cases of each of these rows of `design`.

        It is built afresh from the training rows, so that its medians and levels owe nothing to the fold.
        """
        design = self.design
        fold = 1.0 * np.bincount(held_out_rows, held_out_frequencies, len(design.y))
        training_frequencies = design.cases.training_frequencies(fold)

        # The candidates stay those of the whole table: in a part of it, a factor of many levels can pass for an id.
        is_candidate = np.isin(np.arange(len(self.table.names)), design.encoded.source_columns)
        roles = replace(
            self.roles,
            is_predictor=is_candidate,
            explicitly_named=frozenset(np.flatnonzero(is_candidate).tolist()),
            categorical=self.roles.categorical.union(design.encoded.factors),
        )
        if roles.frequencies is not None:
            roles = replace(roles, frequencies=self._as_table_column(training_frequencies))
        time = design.row_structure.time
        if time:
            dependence_columns = roles.dependence_columns | {"time": self._as_table_column(time.codes)}
            roles = replace(roles, dependence_columns=dependence_columns)

        # Dates and amounts are plain numbers by now, and `held_out_frame` gives them so: the model must expect no unit.
        table = replace(self.table, units={})
        table_rows = design.row_numbers[training_frequencies > 0] - 1
        builder = DesignBuilder(table, roles, rows=table_rows, intercept=self.options.fit.intercept)
        return builder.build(self.response)

    def _as_table_column(self, values: np.ndarray) -> GivenValues:
        """A value for each row of the design, as a column of the whole table. Rows that the design lacks have 0."""
        return GivenValues(np.bincount(self.design.row_numbers - 1, values, self.table.n_rows))

    def held_out_frame(self, rows: Indices, names: Iterable[str]) -> pd.DataFrame:
        """Some rows of the design as a model would meet them in new data, with their missing values still missing.

        It has the named columns, those that σ depends on, the absorbed factors and the response's auxiliary columns.
        """
        import pandas as pd

        table = self.table
        table_rows = self.design.row_numbers[rows] - 1
        named_columns = {table.header.position[name] for name in names}
        columns = sorted(named_columns.union(self.roles.scale_predictors))
        factor_columns = [j for j in columns if self._is_factor(j)]
        numeric_columns = np.setdiff1d(columns, factor_columns).astype(np.intp)
        numbers = table.numeric_columns.read(table_rows, numeric_columns)
        numeric_frame = pd.DataFrame(numbers, columns=[table.names[j] for j in numeric_columns], copy=False)

        other_columns: dict[str, Any] = {}
        for j in factor_columns:
            factor = table.text(j).take(table_rows).as_factor(table.number_format)
            other_columns[table.names[j]] = pd.Categorical.from_codes(factor.codes, factor.levels)
        for absorbed in self.design.row_structure.absorbed:
            other_columns[absorbed.name] = pd.Categorical.from_codes(absorbed.codes[rows], absorbed.levels)
        other_columns |= self._auxiliary_columns(rows)
        numeric_frame = numeric_frame.drop(columns=list(other_columns), errors="ignore")
        return pd.concat([numeric_frame, pd.DataFrame(other_columns)], axis=1)

    def _is_factor(self, column: int) -> bool:
        """Whether the design reads this column of the table as a factor, for the mean or for σ."""
        if column in self.design.encoded.factors:
            return True
        scale_predictors = self.design.scale_predictors
        return scale_predictors is not None and column in scale_predictors.factors

    def _auxiliary_columns(self, rows: Indices) -> dict[str, Floats]:
        """The response's auxiliary columns, such as offsets or trials, in some rows of the design, by their names.

        They are as the data would give them: a logged column is exponentiated, and an infinite value is a missing one.
        """
        design = self.design
        columns = {}
        for role in self.roles.auxiliary.keys() & design.kind.auxiliary.keys():
            feature = design.kind.auxiliary[role]
            values = design.observed.auxiliary[role][rows]
            if feature.log:
                columns[feature.column] = np.exp(values)
            else:
                columns[feature.column] = np.where(np.isinf(values), np.nan, values)
        return columns
