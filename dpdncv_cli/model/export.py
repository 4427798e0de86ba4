"""A model as one SQL query, which gives what `predict --cells keep` gives."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.basis.derived import DerivedTerm, ProductTerm, SplineTerm
from dpdncv_cli.data import Feature
from dpdncv_cli.data.cells import MISSING_LEVEL, MISSING_SPELLINGS, format_number, is_number
from dpdncv_cli.data.column_formats import BOOLEAN, DAYS, HOURS
from dpdncv_cli.data.text import numeric_spellings
from dpdncv_cli.errors import InputError, printable
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.phrases import examples, quote
from dpdncv_cli.responses.sql import TESTED_DIALECTS, SqlWriter

DEFAULT_TABLE = "data"
DEFAULT_DIALECT = "duckdb"
# What the query calls the table.
ROW = "t"
# No database can be expected to take a query of more characters.
MAX_QUERY_LENGTH = 20_000_000
# How the databases write true and false as text.
TRUTH_SPELLINGS = {"true": ("true", "t", "1", "1.0"), "false": ("false", "f", "0", "0.0")}


class Export(NamedTuple):
    """A query, and a warning for each thing that `predict` does and it does not."""

    query: str
    warnings: list[str]


def export_model(model: ModelData, table: str = DEFAULT_TABLE, dialect: str = DEFAULT_DIALECT) -> Export:
    """The `SELECT` of the `table`'s columns with the model's predictions. A dot in `table` follows its schema."""
    sql = SqlWriter(dialect)
    if not isinstance(table, str) or not all(table.split(".")):
        raise InputError(f"--table: {quote(str(table))} is no name of a table.")
    terms = _TermWriter(model, sql)
    columns = _prediction_columns(model, sql, terms)
    selected = [f"{ROW}.*"]
    for name, value in columns.items():
        selected.append(f"{terms.where_predictable(value)} AS {sql.name(name)}")
    source = ".".join(map(sql.name, table.split(".")))
    query = "SELECT\n  " + ",\n  ".join(selected) + f"\nFROM {source} AS {ROW}\n"
    if len(query) > MAX_QUERY_LENGTH:
        raise InputError(
            f"This model cannot be exported: its query would have {len(query):,} characters. Fit one with fewer terms "
            "or levels, as --goal explain gives."
        )
    warnings = _differences_from_predict(model, dialect)
    remarks = [
        f"Predicts {quote(model.response)} as dpdncv predict --cells keep does, with no intervals and no marks of "
        "unusual rows. Numbers and dates must be stored as such, and levels spelled as in the fit. A row that lacks a "
        "value that the model cannot fill gets NULL.",
        *warnings,
    ]
    comment = "".join(f"-- {line}\n" for remark in remarks for line in textwrap.wrap(printable(remark), 100))
    return Export(comment + query, warnings)


def _prediction_columns(model: ModelData, sql: SqlWriter, terms: _TermWriter) -> dict[str, str]:
    """The SQL of each column that the query adds, with η within its limits as in `limited_linear_predictor`."""
    forecaster = model.details.forecaster
    limits = model.details.eta_limits
    etas = terms.linear_predictors()
    if limits is None:
        return forecaster.prediction_sql(sql, etas, terms.offset())
    if len(etas) == 1:
        return forecaster.prediction_sql(sql, [sql.clip(etas[0], *limits)], terms.offset())
    names = [f"free{k}" for k in range(len(etas))]
    excess = sql.greatest(sql.number(1), *(f"{name} / {sql.number(limit)}" for name in names for limit in limits))
    columns = forecaster.prediction_sql(sql, [f"{name} / excess" for name in names], terms.offset())
    steps = [dict(zip(names, etas, strict=True)), dict(zip(names, names, strict=True)) | {"excess": excess}]
    return {column: sql.in_steps(steps, value) for column, value in columns.items()}


def _differences_from_predict(model: ModelData, dialect: str) -> list[str]:
    """A sentence for each thing that this model's `predict` does and its query does not."""
    details = model.details
    differences = []
    if details.cell_repair_step and details.cell_repair_step.repairs:
        differences.append(
            "The query repairs no cells, as predict does for this model. A gap gets its column's median."
        )
    if details.kind.event:
        differences.append("The query gives no survival or risk at a time. For those, use predict --at.")
    if details.below_limit or details.above_limit:
        differences.append("The query reads no cells such as <4.5. Replace them by numbers first.")
    formats = details.table_format.columns if details.table_format else {}
    labelled = [f.column for f in details.features if f.level and f.column in formats and formats[f.column].codebook]
    if labelled:
        differences.append(f"The query needs the labels of {examples(list(dict.fromkeys(labelled)))}, not their codes.")
    with_units = [f.column for f in details.features if f.unit and f.unit != DAYS]
    if with_units:
        differences.append(f"The query needs bare numbers in {examples(with_units)}, such as 52 for 52%.")
    if dialect not in TESTED_DIALECTS:
        differences.append(f"No query is tested in {dialect}. Compare its result with that of predict --cells keep.")
    return differences


class _TermWriter:
    """Writes a model's terms and its linear predictor as SQL."""

    def __init__(self, model: ModelData, sql: SqlWriter) -> None:
        self._model = model
        self._sql = sql
        self._values = [self._value_of(feature) for feature in model.details.features]

    def linear_predictors(self) -> list[str]:
        """η, or that of each label less their mean. It lacks any offset and absorbed effects."""
        model = self._model
        details = model.details
        if details.label_equations is None:
            n_linear = len(details.features)
            coefs = list(model.coefficients.values())
            derived_coefs = [np.array([coef]) for coef in coefs[n_linear:]]
            return [self._equation(model.intercept, coefs[:n_linear], derived_coefs)]
        by_label = details.label_equations.coef
        ends = np.cumsum([1, len(details.features), *(term.n_functions for term in details.derived)])
        equations = []
        for coefs_of_label in by_label - by_label.mean(axis=0):
            (intercept,), linear, *derived = np.split(coefs_of_label, ends[:-1])
            equations.append(self._equation(intercept, linear.tolist(), derived))
        return equations

    def offset(self) -> str:
        """What the offset and the absorbed levels add to η, with its plus sign, or nothing."""
        details = self._model.details
        parts = []
        offset = details.kind.auxiliary.get("offset")
        if offset is not None:
            if offset.fill is not None:
                raise _given_as_values("offset")
            parts.append(self._value_of(offset))
        for factor in details.absorbed:
            if factor.is_optional:
                raise _given_as_values("absorbed factor")
            parts.append(self._by_level(factor.feature, dict(zip(factor.levels, factor.effects, strict=True))))
        return "".join(f"\n    + {part}" for part in parts)

    def where_predictable(self, value: str) -> str:
        """`value`, but NULL in a row that lacks a number with no fill, or has one with no log."""
        details = self._model.details
        offset = details.kind.auxiliary.get("offset")
        needed = [*details.features, *([offset] if offset else [])]
        can_fail = [f for f in needed if f.level is None and not f.is_gap and (f.fill is None or f.log)]
        if not can_fail:
            return value
        return self._sql.case([(f"{self._value_of(feature)} IS NULL", "NULL\n   ") for feature in can_fail], value)

    def _equation(self, intercept: float, linear_coefs: Sequence[float], derived_coefs: Sequence[Floats]) -> str:
        """One linear predictor. A factor's terms are summed into one value for each of its levels."""
        sql = self._sql
        details = self._model.details
        terms = [sql.number(intercept)]
        factors: dict[str, tuple[Feature, dict[str, float]]] = {}
        for feature, value, coef in zip(details.features, self._values, linear_coefs, strict=True):
            if feature.level is None:
                terms.append(f"{sql.number(coef)} * {value}")
                continue
            _, effects = factors.setdefault(feature.column, (feature, {}))
            for level in feature.marked_levels:
                effects[level] = effects.get(level, 0.0) + coef
        terms += [self._by_level(feature, effects) for feature, effects in factors.values()]
        terms += [self._derived(term, coefs) for term, coefs in zip(details.derived, derived_coefs, strict=True)]
        return sql.sum(terms)

    def _derived(self, term: DerivedTerm, coefs: Floats) -> str:
        """A curve or a product, times the `coefs` of its first functions."""
        if isinstance(term, SplineTerm):
            return self._curve(self._values[term.cols[0]], term.knots, coefs @ term.knot_values[: len(coefs)])
        return " * ".join([self._sql.number(coefs[0]), self._factor_of(term, 0), self._factor_of(term, 1)])

    def _curve(self, x: str, knots: Floats, values: Floats) -> str:
        """The function of x that is straight between its knots and level beyond them."""
        number = self._sql.number
        slopes = np.diff(values) / np.diff(knots)
        pieces = [(f"{x} <= {number(knots[0])}", number(values[0]))]
        for k, slope in enumerate(slopes):
            anchor = max(k, 1)  # the first knot may be too far out to measure from
            line = f"{number(values[anchor])} + {number(slope)} * ({x} - {number(knots[anchor])})"
            pieces.append((f"{x} < {number(knots[k + 1])}", line))
        return self._sql.case([(condition, f"{result}\n     ") for condition, result in pieces], number(values[-1]))

    def _factor_of(self, product: ProductTerm, which: int) -> str:
        """The first or the second factor of a product."""
        sql = self._sql
        x = sql.clip(self._values[product.cols[which]], *(product.ranges[which] or (-math.inf, math.inf)))
        if product.centres[which]:
            x = f"({x} - {sql.number(product.centres[which])})"
        if product.clip_limits:
            x = sql.clip(x, -product.clip_limits[which], product.clip_limits[which])
        return x

    # Reading the table's columns

    def _value_of(self, feature: Feature) -> str:
        """A term that is read from the table, with any gap filled. It is NULL where that cannot be done."""
        sql = self._sql
        if feature.level is not None:
            return self._by_level(feature, dict.fromkeys(feature.marked_levels, 1.0))
        x = self._number_in(feature)
        if feature.is_gap:
            return sql.case([(f"{x} IS NULL", sql.number(1))], sql.number(0))
        if feature.log:
            filling = [] if feature.fill is None else [(f"{x} IS NULL", sql.number(feature.fill))]
            return sql.case([*filling, (f"{x} > 0", sql.log(x))])
        return x if feature.fill is None else f"COALESCE({x}, {sql.number(feature.fill)})"

    def _number_in(self, feature: Feature) -> str:
        """The number in a feature's column, or NULL for a gap or a code of --na."""
        sql = self._sql
        table_format = self._model.details.table_format
        column_format = table_format.column_format(feature.column) if table_format else None
        unit = column_format.unit if column_format else feature.unit
        if unit == HOURS:
            raise InputError(
                f"This model cannot be exported: {quote(feature.column)} holds durations, which each database stores "
                "in its own way. Fit it with the hours as plain numbers."
            )
        if unit == BOOLEAN:
            return self._by_truth(feature, {"true": 1.0, "false": 0.0}, otherwise=None)
        if unit == DAYS:
            return sql.as_days(self._column(feature))
        x = sql.as_number(self._column(feature))
        for code in numeric_spellings(self._missing_codes(feature)):
            x = f"NULLIF({x}, {sql.number(code)})"
        return x

    def _by_level(self, feature: Feature, values: Mapping[str, float]) -> str:
        """The value of each row's level of the feature's column. It is 0 for any other level."""
        sql = self._sql
        levels = [level for level in feature.levels if level != MISSING_LEVEL]
        are_numbers = all(map(_is_plain_number, levels))
        present = {level: value for level, value in values.items() if level != MISSING_LEVEL}
        x = sql.as_text(self._column(feature))
        if not present:
            result = sql.number(0)
        elif set(levels) <= TRUTH_SPELLINGS.keys():
            result = self._by_truth(feature, present, otherwise=sql.number(0))
        elif are_numbers:
            branches = [(sql.number(float(level)), sql.number(value)) for level, value in present.items()]
            result = sql.case(branches, sql.number(0), subject=self._number_in(feature))
        else:
            branches = [(sql.literal(level), sql.number(value)) for level, value in present.items()]
            result = sql.case(branches, sql.number(0), subject=x)
        if MISSING_LEVEL not in values:
            return result
        spellings = sorted({*MISSING_SPELLINGS, *self._missing_codes(feature)})
        is_missing = f"COALESCE({x}, '') IN ({', '.join(map(sql.literal, spellings))})"
        if are_numbers:
            is_missing = f"{self._number_in(feature)} IS NULL"
        return sql.case([(is_missing, sql.number(values[MISSING_LEVEL]))], result)

    def _by_truth(self, feature: Feature, values: Mapping[str, float], otherwise: str | None) -> str:
        """The value of `true` or of `false` in the feature's column, however the database holds those."""
        sql = self._sql
        branches = [
            (sql.literal(spelling), sql.number(value))
            for truth, value in values.items()
            for spelling in TRUTH_SPELLINGS[truth]
        ]
        return sql.case(branches, otherwise, subject=f"LOWER({sql.as_text(self._column(feature))})")

    def _column(self, feature: Feature) -> str:
        """The feature's column of the table."""
        return f"{ROW}.{self._sql.name(feature.column)}"

    def _missing_codes(self, feature: Feature) -> list[str]:
        """The spellings that --na made missing, in all columns or in the feature's own."""
        return [entry.removeprefix(f"{feature.column}=") for entry in self._model.details.na]


def _is_plain_number(level: str) -> bool:
    """Whether a level is a number in its usual spelling, which `007` is not."""
    try:
        return is_number(level) and format_number(float(level)) == level
    except ValueError:
        return False


def _given_as_values(role: str) -> InputError:
    """The error for a model that has a part of its linear predictor in no column."""
    return InputError(f"This model cannot be exported: its {role} was given as values. Fit it with a column's name.")
