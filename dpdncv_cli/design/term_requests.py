"""What the options ask of the terms: splines, interactions, reference levels, and limits on their signs.

The options' names are first resolved to columns of the header. Once the table is encoded, the columns become terms.
"""

from __future__ import annotations

import shlex
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.data.cells import MISSING_LEVEL, is_number
from dpdncv_cli.data.header import Header
from dpdncv_cli.data.level_order import declared_order
from dpdncv_cli.data.levels import resolve_level
from dpdncv_cli.data.table import Table
from dpdncv_cli.design.factors import Factor
from dpdncv_cli.design.terms import EncodedTerms
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import ColumnOptions
from dpdncv_cli.phrases import quote

# The most products that --cross may give. This allows all pairs of 100 columns.
MAX_INTERACTIONS = 5000


@dataclass(frozen=True)
class TermRequests:
    """The columns of --curve, --cross, --reference, --increasing and --decreasing, by their positions in the header."""

    spline_columns: list[int]
    """The columns of --curve."""
    named_spline_columns: frozenset[int]
    """The columns that --curve names outright, and not by a glob."""
    interaction_sets: list[list[int]]
    """The columns of each --cross. Any two columns of one set may interact."""
    references: dict[int, str]
    """The reference level that was asked for, by column."""
    explicitly_named: frozenset[int]
    """The columns that --curve or --cross names outright."""
    signs: dict[int, int]
    """1 for each column of --increasing, and -1 for each of --decreasing."""
    named_signed_columns: frozenset[int]
    """The columns that those options name outright."""

    def term_signs(self, terms: EncodedTerms) -> np.ndarray | None:
        """Return the one sign that each term may have, or 0. Of a factor's terms, only steps have one."""
        if not self.signs:
            return None
        column_signs = np.bincount(list(self.signs), list(self.signs.values()), len(terms.column_names))
        signs = column_signs[terms.source_columns]
        for j in self.signs.keys() & terms.factors.keys():
            signs[(terms.source_columns == j) & (terms.level_codes >= terms.factors[j].n_ordered)] = 0
        return signs if signs.any() else None

    def with_steps(self, table: Table, factors: dict[int, Factor]) -> dict[int, Factor]:
        """Return the `factors` with the limited ones coded in steps. A glob skips those whose levels have no order."""
        factors = dict(factors)
        for j in sorted(self.signs.keys() & factors.keys()):
            prefix = f"{limit_flag(self.signs[j])}: {quote(table.names[j])}"
            order = _order_of_levels(table, j, factors[j])
            if order is None and j in self.named_signed_columns:
                raise InputError(
                    f"{prefix} has levels with no order. Write them as numbers, and name the column in --categorical."
                )
            if order is not None and j in self.references:
                raise InputError(f"{prefix} sets each level against the one below. Leave it out of --reference.")
            if order is not None:
                factors[j] = factors[j].in_steps(order)
        return factors

    def spline_terms(self, terms: EncodedTerms) -> list[int]:
        """Return the indices of the terms of --curve. A glob skips factors, and to name one is an error."""
        named_factors = self.named_spline_columns & terms.factors.keys()
        if named_factors:
            name = terms.column_names[next(iter(named_factors))]
            raise InputError(f"--curve: {quote(name)} holds levels, not numbers, so it has no curve. Leave it out.")
        numeric_columns = [j for j in self.spline_columns if j not in terms.factors]
        if not numeric_columns:
            return []
        return np.flatnonzero(np.isin(terms.source_columns, numeric_columns)).tolist()

    def interaction_pairs(self, terms: EncodedTerms) -> list[tuple[int, int]]:
        """Return, once each, the pairs of terms from two different columns of one --cross.

        A factor interacts through each of its indicators.
        """
        pairs: dict[frozenset[int], tuple[int, int]] = {}  # keyed so that (a, b) and (b, a) are one pair
        for columns in self.interaction_sets:
            terms_by_column = [terms.terms_of_column(j) for j in columns]
            # The pairs are counted before they are listed, since there may be far too many to list.
            widths = [len(column_terms) for column_terms in terms_by_column]
            n_set_pairs = (sum(widths) ** 2 - sum(width**2 for width in widths)) // 2
            _check_interaction_count(n_set_pairs)
            for first_terms, second_terms in combinations(terms_by_column, 2):
                for pair in product(first_terms, second_terms):
                    pairs[frozenset(pair)] = pair
            _check_interaction_count(len(pairs))
        return list(pairs.values())

    def with_references(
        self, table: Table, factors: dict[int, Factor], categorical_columns: Container[int]
    ) -> dict[int, Factor]:
        """Return the `factors`, by column, with the reference levels that --reference asks for.

        `categorical_columns` are all columns that hold levels, also those that were left out and so are no factors.
        """
        factors = dict(factors)
        for j, given_level in self.references.items():
            name = table.names[j]
            if j not in categorical_columns:
                raise InputError(
                    f"--reference: {quote(name)} holds numbers. For levels, add --categorical {shlex.quote(name)}."
                )
            if j in factors:
                levels = factors[j].levels
                level = resolve_level(levels, given_level, table.number_format, f"--reference: {quote(name)}")
                factors[j] = replace(factors[j], reference=levels.index(level))
        return factors


def limit_flag(sign: float) -> str:
    """Return the option that limits a column to this sign."""
    return "--increasing" if sign > 0 else "--decreasing"


def _order_of_levels(table: Table, j: int, factor: Factor) -> list[str] | None:
    """Return the levels of column `j` from low to high, without the missing one, or None if they have no order.

    The order is the one that the file declares, that of value labels' codes, or that of numbers.
    """
    levels = [level for level in factor.levels if level != MISSING_LEVEL]
    declared = declared_order(table, j, levels)
    if not declared and all(map(is_number, levels)):
        return levels  # which are sorted by their values
    return declared


def _check_interaction_count(n_products: int) -> None:
    """Raise an error if --cross gives too many products."""
    if n_products > MAX_INTERACTIONS:
        raise InputError(
            f"--cross gives {n_products:,} products, over the limit of {MAX_INTERACTIONS:,}. "
            "Cross fewer columns, or use several smaller sets."
        )


class _ListedColumns(NamedTuple):
    """The predictors that an option's list of names and globs stands for."""

    matched: list[int]
    """All of them."""
    named: list[int]
    """The ones that it names outright."""


def resolve_term_requests(header: Header, options: ColumnOptions, is_predictor: np.ndarray) -> TermRequests:
    """Return the columns that the options name. `is_predictor` is a mask of the header's columns."""
    splines = _resolve_predictors(header, options.curve, is_predictor, "--curve")
    crossed_lists = [_resolve_predictors(header, entries, is_predictor, "--cross") for entries in options.cross]
    for entries, crossed in zip(options.cross, crossed_lists, strict=True):
        if len(crossed.matched) < 2:
            raise InputError(
                f"--cross: {quote(','.join(entries))} names no two columns. Give them as one LIST, such as a,b; "
                "in Python, as a list within a list."
            )
    references = _resolve_references(header, options)
    _check_are_predictors(header, list(references), is_predictor, "--reference")
    rising = _resolve_predictors(header, options.increasing, is_predictor, "--increasing")
    falling = _resolve_predictors(header, options.decreasing, is_predictor, "--decreasing")
    for j in sorted(set(rising.matched).intersection(falling.matched)):
        raise InputError(f"{quote(header.names[j])} is in both --increasing and --decreasing. Take it out of one.")
    return TermRequests(
        signs=dict.fromkeys(rising.matched, 1) | dict.fromkeys(falling.matched, -1),
        named_signed_columns=frozenset(rising.named + falling.named),
        spline_columns=splines.matched,
        named_spline_columns=frozenset(splines.named),
        interaction_sets=[crossed.matched for crossed in crossed_lists],
        references=references,
        explicitly_named=frozenset(splines.named).union(*(crossed.named for crossed in crossed_lists)),
    )


def _resolve_predictors(
    header: Header, entries: Sequence[str], is_predictor: np.ndarray, option: str
) -> _ListedColumns:
    """Return the predictors of an option's list. A glob skips other columns, and to name one is an error."""
    named = header.resolve_list(entries, option, globs=False)
    _check_are_predictors(header, named, is_predictor, option)
    matched = [j for j in header.resolve_list(entries, option) if is_predictor[j]]
    return _ListedColumns(matched, named)


def _check_are_predictors(header: Header, columns: list[int], is_predictor: np.ndarray, option: str) -> None:
    """Raise an error if one of the `columns` that `option` names is no predictor."""
    for j in columns:
        if not is_predictor[j]:
            raise InputError(f"{option}: {quote(header.names[j])} is no candidate column. Leave it out.")


def split_response_reference(
    header: Header, options: ColumnOptions, response_names: Container[str]
) -> tuple[ColumnOptions, str | None]:
    """Return the options with only the predictors' entries of --reference, and the response's reference label or None.

    The response's entry is RESPONSE=LABEL, or the bare LABEL.
    """
    given = options.reference
    response_label = None
    if not hasattr(given, "items"):
        response_label = next((entry for entry in given if "=" not in entry), None)
        given = [entry for entry in given if entry != response_label]

    predictor_levels: dict[str, Any] = {}
    for name, level in _reference_pairs(header, given):
        if str(name) in response_names:
            response_label = str(level)
        elif predictor_levels.setdefault(name, level) != level:
            return options, response_label  # a column has two levels, which `_resolve_references` must see to refuse
    return replace(options, reference=predictor_levels), response_label


def _resolve_references(header: Header, options: ColumnOptions) -> dict[int, str]:
    """Return the level that --reference gives to each column. Two different levels for one column are an error."""
    references: dict[int, str] = {}
    for name, level in _reference_pairs(header, options.reference):
        j = header.resolve(str(name), "--reference")
        if references.setdefault(j, str(level)) != str(level):
            raise InputError(f"--reference gives {quote(header.names[j])} two levels. Choose one.")
    return references


def _reference_pairs(header: Header, given: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each column's name and level from --reference, which is a mapping or a sequence of COL=LEVEL."""
    if hasattr(given, "items"):
        yield from given.items()
    else:
        for entry in given:
            yield _split_reference_entry(header, entry)


def _split_reference_entry(header: Header, entry: str) -> tuple[str, str]:
    """Return the name and the level of COL=LEVEL.

    Both may hold an =, so the entry is split at the first one that ends a column's name, or else at the very first.
    """
    splits = [(entry[:k], entry[k + 1 :]) for k, character in enumerate(entry) if character == "="]
    if not splits:
        raise InputError(f"--reference takes COL=LEVEL, such as site=north, not {quote(entry)}.")
    for name, level in splits:
        if header.find(name, "--reference") is not None:
            return name, level
    return splits[0]
