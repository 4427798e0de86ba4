"""The `Design`: a matrix of named terms with a response, and all else that a fit needs to know of its table."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from dpdncv_cli.core.cases import CaseWeights
from dpdncv_cli.core.cells.model import CellModel, Cells
from dpdncv_cli.core.matrix import Matrix
from dpdncv_cli.core.row_order import canonical_row_order
from dpdncv_cli.core.sample import UnheldCounts
from dpdncv_cli.data.budget import MemoryBudget
from dpdncv_cli.data.cells import NumberFormat
from dpdncv_cli.data.column_formats import ColumnFormat, TableFormat
from dpdncv_cli.data.feature import Feature
from dpdncv_cli.design.row_structure import RowStructure
from dpdncv_cli.design.term_matrix import TermMatrix
from dpdncv_cli.design.terms import EncodedTerms
from dpdncv_cli.options import AboveLimit, BelowLimit, RequestedFeatures
from dpdncv_cli.responses.jobs.families import FamilyBuilder
from dpdncv_cli.responses.jobs.reading import ResponseReader
from dpdncv_cli.responses.jobs.scoring import Scorer
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.registry import family_builder_for, reader_for, scorer_for
from dpdncv_cli.responses.response import Response

# `Design.row_order` reads about this many cells of X, which bounds its cost on a large table.
ROW_ORDER_CELLS = 500_000
# It aims at no fewer columns than this, so that it still tells the rows of a long table apart,
MIN_ROW_ORDER_COLUMNS = 12
# and at no more than this, which are plenty for a short one.
MAX_ROW_ORDER_COLUMNS = 200


class CellRepair(NamedTuple):
    """The outcome of repairing the bad cells of a design matrix."""

    model: CellModel
    """The model of the columns' usual values, which found the bad cells."""
    cells: Cells
    """The bad cells that were replaced, and the missing values that were imputed."""


class WorkingSet(NamedTuple):
    """How the terms of a design that is held in memory stand among all the terms of a larger one."""

    terms: np.ndarray
    """The index of each among all."""
    n_all_terms: int
    n_all_columns: int
    """The number of the table's columns that give any term."""
    unheld: UnheldCounts
    """What the search must be charged for beside them."""


@dataclass(eq=False)
class Design:
    """The data of one fit: n usable rows and p terms, with their names and where they came from.

    A *term* is a column of X: a numeric column of the table, its log, or the indicator of one level of a factor.
    """

    X: Matrix
    """(n, p). It may share its memory with the table or the caller's array, or not be held at all: see `is_held`."""
    y: np.ndarray
    """(n,): the response, on the scale that is fitted."""
    kind: Response
    """The kind of response, such as counts or times to an event, with its name and labels."""
    requested: RequestedFeatures
    """What the options ask for, with what the response proved to be."""
    observed: Observed
    """The response in its own units, with its auxiliary columns, such as an offset, and the frequencies."""
    terms: list[str]
    """The name of each term."""
    full_width: int
    """The number of terms, if the numeric columns that were left out count and no reference level does."""
    positions: np.ndarray
    """(p,): each term's position among those `full_width` terms, or -1 for the indicator of a reference level."""
    keep: np.ndarray
    """The indices of the unpenalised terms."""
    row_numbers: np.ndarray
    """(n,): each row's number in the input, from 1."""
    id_name: str | None
    """The name of the column that labels the rows, if there is one."""
    ids: list[str] | None
    """Each row's cell in that column."""
    notes: list[str]
    """Short phrases on how the input was read."""
    warnings: list[str]
    """The warnings about the data, the severe ones first."""
    encoded: EncodedTerms = field(repr=False)
    """The terms as they were made from the table, with the column that each came from."""
    full_factor_terms: tuple[np.ndarray, ...]
    """The terms of each factor that has an indicator for every level. The first, the reference's, is redundant."""
    array_width: int | None
    """The number of columns of the input, if it is an array whose columns have no names."""
    na: tuple[str, ...]
    """The spellings of a missing value that --na adds."""
    scale_predictors: EncodedTerms | None
    """The terms that the error scale σ depends on, under --spread-by."""
    replicates: np.ndarray | None
    """(n,): a code for each row's sample, if rows may repeat the measurement of one sample."""
    groups: dict[str, np.ndarray]
    """The terms that enter or leave the model together, by the group's label."""
    below_limit: BelowLimit | None
    """What a cell such as `<4.5` stands for."""
    spline_terms: list[int]
    """The terms whose effect may be a spline."""
    interaction_pairs: list[tuple[int, int]]
    """The pairs of terms whose product is a candidate."""
    number_format: NumberFormat
    """How the table writes its numbers."""
    column_formats: dict[str, ColumnFormat]
    """How the response and its auxiliary columns were written, by name."""
    row_structure: RowStructure
    """The rows' clusters, times and absorbed levels (fixed effects)."""
    above_limit: AboveLimit | None
    """What a cell such as `>750` stands for."""
    signs: np.ndarray | None = field(default=None, kw_only=True)
    """(p,): the one sign that each term's coefficient may have, or 0 for either. None if no term is limited."""
    weights_column: str | None = field(default=None, kw_only=True)
    """The name of the column of sampling weights, if there is one."""
    n_severe_warnings: int = field(default=0, kw_only=True)
    """How many of the first `warnings` put the whole fit in doubt."""
    is_demeaned: bool = field(default=False, kw_only=True)
    """Whether the effects of the absorbed levels have been subtracted from X."""
    excluded: list[int] = field(default_factory=list, kw_only=True)
    """The terms that demeaning leaves without any variation."""
    repairs_cells: bool
    """Whether bad cells of X are to be repaired."""
    cell_repair: CellRepair | None = field(default=None, kw_only=True)
    """The outcome of that repair, once it is done."""
    budget: MemoryBudget = field(default_factory=MemoryBudget, kw_only=True)
    """The memory that a fit may take beside the table."""
    working_set: WorkingSet | None = field(default=None, kw_only=True)
    """Where these terms stand among all, if they are only those that a fit in passes holds."""

    @property
    def is_held(self) -> bool:
        """Whether X is in memory. If not, a fit works on some of its terms at a time, which `hold` gives."""
        return not isinstance(self.X, TermMatrix)

    @property
    def n_source_columns(self) -> int:
        """The number of the table's columns that are candidates, whether they are held or not."""
        if self.working_set:
            return self.working_set.n_all_columns
        return 1 + int(np.count_nonzero(np.diff(self.encoded.source_columns)))

    def hold(self, terms: np.ndarray) -> Self:
        """Return the design of some rising `terms` of one that is not held, with their matrix in memory.

        A kept term, a curve or a product that they lack is left out. A group must be among them whole or not at all.
        """
        encoded = self.encoded.hold(terms)
        place = np.full(len(self.terms), -1)
        place[terms] = np.arange(len(terms))
        groups = {label: place[members] for label, members in self.groups.items() if place[members[0]] >= 0}
        full_factor_terms = encoded.full_factor_terms() if self.full_factor_terms else ()

        working_set = None
        n_unheld = len(self.terms) - len(terms)
        if n_unheld:
            n_free = n_unheld - (len(self.full_factor_terms) - len(full_factor_terms))
            n_extra_in_groups = sum(len(members) - 1 for label, members in self.groups.items() if label not in groups)
            unheld = UnheldCounts(n_unheld, n_free, n_free - n_extra_in_groups)
            working_set = WorkingSet(terms, len(self.terms), self.n_source_columns, unheld)
        return replace(
            self,
            X=encoded.X,
            terms=encoded.names,
            positions=encoded.positions,
            keep=place[np.intersect1d(self.keep, terms)],
            encoded=encoded,
            full_factor_terms=full_factor_terms,
            groups=groups,
            signs=None if self.signs is None else self.signs[terms],
            spline_terms=[int(place[k]) for k in self.spline_terms if place[k] >= 0],
            interaction_pairs=[
                (int(place[a]), int(place[b])) for a, b in self.interaction_pairs if min(place[a], place[b]) >= 0
            ],
            working_set=working_set,
            notes=[*self.notes, f"in passes, holding {len(terms):,} terms"] if working_set else self.notes,
        )

    @property
    def reader(self) -> ResponseReader:
        """The part of the response's kind that checks the response's rows."""
        return reader_for(self.kind)

    @property
    def family_builder(self) -> FamilyBuilder:
        """The part of the response's kind that makes the response's `Family` and its fitted form."""
        return family_builder_for(self.kind)

    @property
    def scorer(self) -> Scorer:
        """The part of the response's kind that scores predictions of the response."""
        return scorer_for(self.kind)

    @property
    def response_name(self) -> str:
        """The name of the response's column."""
        return self.kind.name

    @property
    def frequencies(self) -> np.ndarray:
        """(n,): how many cases each row stands for."""
        return self.observed.frequencies

    @property
    def cases(self) -> CaseWeights:
        """How much each row counts, given its frequency, replicates, reliability and weight, and the dependence."""
        reliabilities = self.family_builder.reliability_weights(self.observed)
        dependence = replace(self.row_structure.dependence(self.is_demeaned), matched_sets=self.observed.matched_sets)
        return CaseWeights(self.frequencies, self.replicates, reliabilities, dependence, self.observed.sampling_weights)

    @property
    def needs_demeaning(self) -> bool:
        """Whether there are absorbed levels to subtract from the columns. Some responses take them as strata."""
        return bool(self.row_structure.absorbed) and not self.kind.absorbs_as_strata

    def of_competing_endings(self) -> Self | None:
        """Return the design whose events are the competing endings, or None if no row has one.

        New rows' cells are repaired only in the columns of the event's own hazard, so this one's are left as they are.
        Limits hold only for that hazard too.
        """
        swapped = self.kind.of_competing_endings(self.observed)
        if swapped is None:
            return None
        kind, observed = swapped
        return replace(self, kind=kind, observed=observed, repairs_cells=False, signs=None)

    def row_order(self) -> np.ndarray:
        """Return the row indices in an order that depends on the rows' values alone.

        It uses evenly spaced terms in the order of their names, so the order of the table's columns does not matter.
        """
        terms_by_name = np.argsort(self.terms)
        n_wanted = np.clip(ROW_ORDER_CELLS / self.frequencies.sum(), MIN_ROW_ORDER_COLUMNS, MAX_ROW_ORDER_COLUMNS)
        stride = max(math.ceil(len(terms_by_name) / n_wanted), 1)
        columns = (self.X.column(k).copy() for k in terms_by_name[::stride])
        return canonical_row_order(columns, self.y, self.frequencies)

    def merge_warnings(self, fit_warnings: Iterable[str]) -> list[str]:
        """Return all warnings by importance: the data's severe ones, then the `fit_warnings`, then the data's others.

        Those last only say what became of some rows and columns.
        """
        severe = self.warnings[: self.n_severe_warnings]
        minor = self.warnings[self.n_severe_warnings :]
        return [*severe, *map(self.requested.complete_advice, fit_warnings), *minor]

    def subset_rows(self, is_kept: np.ndarray) -> Self:
        """Return the design with the same terms, and only the rows of the mask `is_kept`, (n,)."""
        if is_kept.all():
            return self
        kept_rows = np.flatnonzero(is_kept)
        encoded = self.encoded.subset_rows(is_kept)
        cell_repair = None
        if self.cell_repair is not None:
            cell_repair = CellRepair(self.cell_repair.model, self.cell_repair.cells.subset_rows(is_kept))
        return replace(
            self,
            X=encoded.X if self.X is self.encoded.X else self.X.subset_rows(kept_rows),  # no second copy of one matrix
            y=self.y[is_kept],
            observed=self.observed.take(is_kept),
            row_numbers=self.row_numbers[is_kept],
            ids=None if self.ids is None else [self.ids[i] for i in kept_rows],
            encoded=encoded,
            row_structure=self.row_structure.subset_rows(is_kept),
            cell_repair=cell_repair,
            replicates=None if self.replicates is None else self.replicates[is_kept],
        )

    def features(self, indices: Iterable[int]) -> list[Feature]:
        """Return, for each of the terms at `indices`, how to make it from new data."""
        return self.encoded.features([int(k) for k in indices])

    def table_format(self, indices: np.ndarray) -> TableFormat:
        """Return how the table wrote the columns that a model of the terms at `indices` reads from new data."""
        formats = dict(self.column_formats)
        if self.scale_predictors:
            all_scale_terms = np.arange(len(self.scale_predictors.names))
            formats |= self.scale_predictors.column_formats(all_scale_terms)
        formats |= self.encoded.column_formats(indices)
        return TableFormat(self.number_format, formats)
