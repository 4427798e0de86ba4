"""The data of one fit: the columns, the response's family, and how the rows count."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices
from dpdncv_cli.core.basis.columns import StandardisedColumns
from dpdncv_cli.core.basis.groups import GroupNorms, Groups
from dpdncv_cli.core.basis.screening import ScreeningData
from dpdncv_cli.core.basis.standardisation import Coefficients, Standardisation
from dpdncv_cli.core.cases import MAX_SEARCH_ROWS, CaseWeights
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.matrix import Matrix

# The values of an ordinary column reach about so many standard deviations from its centre.
TYPICAL_MAX_Z = 3.0
# A tall table has more than this many rows for each column.
TALL_ROWS_PER_COLUMN = 4


class UnheldCounts(NamedTuple):
    """The candidates that a fit in passes has searched and left out of X. Its price for the search counts them too."""

    n_terms: int = 0
    n_free_terms: int = 0
    """Those without the factors' redundant indicators."""
    n_blocks: int = 0
    """The groups and single columns among those."""


@dataclass(frozen=True)
class ColumnStructure:
    """What is known of the columns of X beside their values. Every number here is the index of a column."""

    unpenalised_cols: Indices = field(default_factory=lambda: NO_INDICES)
    """The columns that are in every fit, with no penalty."""
    factor_columns: tuple[Indices, ...] = ()
    """For each factor that has an indicator for every level, those indicators. The first is the reference level's.

    That one is redundant, and is there so that the selection does not depend on which level is the reference.
    """
    groups: Groups = field(default_factory=Groups)
    """The columns that enter or leave a fit together."""
    parents: dict[int, tuple[int, ...]] = field(default_factory=dict)
    """For each column that is a spline function or a product, the columns that it is made of."""
    spline_cols: Sequence[int] = ()
    """The columns for which a spline was asked."""
    product_pairs: Sequence[tuple[int, int]] = ()
    """The pairs of columns whose product was asked for."""
    excluded_cols: Indices = field(default_factory=lambda: NO_INDICES)
    """The columns that no fit may use."""
    unheld: UnheldCounts = field(default_factory=UnheldCounts)
    signs: Floats | None = None
    """(p,): 1 for a column whose effect may only rise, -1 if it may only fall, and otherwise 0. None if all are 0."""

    def missing_parents(self, cols: Indices) -> Indices:
        """The columns that the splines and products among `cols` are made of, and that `cols` lacks."""
        parents: list[int] = []
        for col in cols.tolist():
            parents.extend(self.parents.get(col, ()))
        return np.setdiff1d(parents, cols).astype(np.intp)

    def with_excluded(self, cols: Indices) -> ColumnStructure:
        """The structure in which no fit may use these columns. The other members of their groups stay."""
        remaining_groups = [np.setdiff1d(members, cols) for members in self.groups.members]
        return replace(
            self,
            unpenalised_cols=np.setdiff1d(self.unpenalised_cols, cols),
            excluded_cols=np.union1d(self.excluded_cols, cols),
            groups=Groups(remaining_groups, len(self.groups.group_of_column)),
        )

    def with_unpenalised(self, cols: Indices) -> ColumnStructure:
        """The structure in which these columns are unpenalised too, with the other members of their groups."""
        penalised_groups = [members for members in self.groups.members if not np.isin(members, cols).any()]
        return replace(
            self,
            unpenalised_cols=np.union1d(self.unpenalised_cols, self.groups.with_whole_groups(cols)),
            groups=Groups(penalised_groups, len(self.groups.group_of_column)),
        )


class _SplineExtents(NamedTuple):
    """The m columns that are spline functions, and how far each gets from its centre."""

    cols: Indices
    max_deviations: Floats
    """(m,), in the data's units."""


class Sample:
    """X, (n, p), with a response and the structure of the columns.

    `screening` holds X, the rows' weights and all that is worked out from them alone, so several responses can share
    it. `family` holds the response.
    """

    n_effective: int
    """The number of independent cases, which differs from n under frequencies, replicates or absorbed levels."""
    n_searched_terms: int
    """p, and any terms that a fit in passes does not hold."""
    n_free_terms: int
    """That number, without the excluded columns and the factors' redundant indicators."""
    n_candidate_blocks: int
    """The number of groups and single columns that a search chooses among."""

    def __init__(self, screening: ScreeningData, family: Family, structure: ColumnStructure | None = None) -> None:
        self.screening = screening
        self.X = screening.X
        self.n, self.p = self.X.shape
        self.has_intercept = screening.has_intercept
        self.seed = screening.seed
        self.cases = screening.cases
        self.n_effective = round(self.cases.n_effective)

        self.family = family.with_case_counts(self.cases.independent_weights)
        self.distribution = self.family.distribution

        self.structure = ColumnStructure() if structure is None else structure
        self.unpenalised_cols = self.structure.unpenalised_cols
        self.groups = self.structure.groups
        unheld = self.structure.unheld
        redundant_cols = {int(levels[0]) for levels in self.structure.factor_columns}
        n_free_held = self.p - len(redundant_cols.union(self.structure.excluded_cols.tolist()))
        self.n_searched_terms = self.p + unheld.n_terms
        self.n_free_terms = n_free_held + unheld.n_free_terms
        n_held_blocks = n_free_held - len(self.unpenalised_cols) - self.groups.n_extra_columns
        self.n_candidate_blocks = n_held_blocks + unheld.n_blocks
        self.is_candidate = screening.is_selectable.copy()
        """(p,): whether a search may select each column."""
        self.is_candidate[self.unpenalised_cols] = False
        self.is_candidate[self.structure.excluded_cols] = False

    @property
    def is_working_set(self) -> bool:
        """Whether X has only the columns that did best in a pass, so that all of them together would fit even noise."""
        return self.n_searched_terms > self.p

    @property
    def is_tall(self) -> bool:
        """Whether the rows are so many that taking in noise columns hardly moves their robustness weights.

        That is n > max(`MAX_SEARCH_ROWS`, `TALL_ROWS_PER_COLUMN` × p).
        """
        return self.n > max(MAX_SEARCH_ROWS, TALL_ROWS_PER_COLUMN * self.n_searched_terms)

    def without_columns(self) -> Sample:
        """The same sample, in which no fit may use any column."""
        return Sample(self.screening, self.family, self.structure.with_excluded(np.arange(self.p)))

    def subset(self, frequencies: Floats) -> Sample:
        """The sample in which the rows have these frequencies, (n,), standardised afresh. Rows with 0 are dropped."""
        rows = np.flatnonzero(frequencies)
        X = self.X.subset_rows(rows)
        screening = ScreeningData(X, self.has_intercept, self.seed, self.cases.subset(frequencies))
        return Sample(screening, self.family.subset_rows(rows), self.structure)

    def with_design_effect(self, design_effect: float) -> Sample:
        """The sample whose likelihood divides the sampling weights by this design effect."""
        if design_effect == self.cases.design_effect:
            return self
        cases = self.cases.with_sampling_weights(self.cases.sampling_weights, design_effect)
        return self._with_cases(cases, self.family)

    def without_sampling_weights(self) -> Sample:
        """The sample in which every case matters equally."""
        return self._with_cases(self.cases.with_sampling_weights(None), self.family.with_shares(self.cases.frequencies))

    def _with_cases(self, cases: CaseWeights, family: Family) -> Sample:
        """The sample under other sampling weights. Those play no part in the screening data, which is shared."""
        screening = copy.copy(self.screening)
        screening.cases = cases
        return Sample(screening, family, self.structure)

    @cached_property
    def search_subsample(self) -> Sample:
        """The cases that a search looks at, each as one row of weight 1, in the units of this sample."""
        rows = self.screening.search_rows
        searches_every_row = isinstance(rows, slice)
        if searches_every_row and self.cases.n_effective == self.n and self.cases.sampling_weights is None:
            return self
        _, n_search_rows = self.screening.clipped.shape
        screening = self.screening.search_subsample(CaseWeights(np.ones(n_search_rows)))
        return Sample(screening, self.family.subset_rows(rows), self.structure)

    @cached_property
    def robust_standardisation(self) -> Standardisation:
        """The working units from the columns' medians and robust scales, which the search for the start uses."""
        return self._make_standardisation(self.screening.columns)

    def weighted_standardisation(self, weights: Floats, standardize: bool = True) -> Standardisation:
        """The working units in which each column has variance 1 under `weights`, (n,), and with an intercept mean 0.

        Without `standardize` the columns are centred alike, but keep the data's units.
        """
        columns = self.screening.columns.restandardised(weights, self.has_intercept)
        if not standardize:
            is_constant = np.isinf(columns.scale)
            columns = StandardisedColumns(self.X, columns.centre, np.where(is_constant, np.inf, 1.0))
        return self._make_standardisation(columns)

    def _make_standardisation(self, columns: StandardisedColumns) -> Standardisation:
        """The working units of these columns and of the response.

        An infinite scale takes a column out of every fit. Excluded columns get one. An unpenalised column stays in even
        where it is constant, so it gets its robust scale, or 1.
        """
        scale = columns.scale.copy()
        scale[self.structure.excluded_cols] = np.inf
        constant_unpenalised = self.unpenalised_cols[np.isinf(scale[self.unpenalised_cols])]
        scale[constant_unpenalised] = np.nan_to_num(self.screening.columns.scale[constant_unpenalised], posinf=1.0)
        response_centre, response_scale = self.distribution.centre_and_scale
        return Standardisation(
            columns=StandardisedColumns(columns.X, columns.centre, scale),
            response_centre=response_centre,
            response_scale=response_scale,
            unpenalised_cols=self.unpenalised_cols,
            has_intercept=self.has_intercept,
            factor_columns=self.structure.factor_columns,
            signs=self.structure.signs,
        )

    def relative_prior_precisions(self, columns: StandardisedColumns) -> Floats:
        """The factor on the prior's precision for the coefficient of each of these standardised columns: (p,).

        It is 1, but max(max |z| / TYPICAL_MAX_Z, 1)² for a spline function z. Such a function can be flat over most
        rows and steep in a sparse tail, where its coefficient could grow large to make one row an outlier. So its
        prior is on how far it moves the rows that it moves most.
        """
        extents = self._spline_extents
        max_z = extents.max_deviations / columns.scale[extents.cols]
        precisions = np.ones(self.p)
        precisions[extents.cols] = np.maximum(max_z / TYPICAL_MAX_Z, 1) ** 2
        return precisions

    @cached_property
    def _spline_extents(self) -> _SplineExtents:
        """Each spline function's largest distance from its centre, over the rows that are not far outlying in X."""
        spline_parents = {(j,) for j in self.structure.spline_cols}
        function_cols = [j for j, parents in self.structure.parents.items() if parents in spline_parents]
        cols = np.array(function_cols, dtype=np.intp)
        if not len(cols):
            return _SplineExtents(cols, np.zeros(0))
        values = self.X.columns(cols)[~self.screening.is_beyond_gap]
        return _SplineExtents(cols, np.abs(values - self.screening.columns.centre[cols]).max(axis=0))

    def linear_predictor(self, coefficients: Coefficients, X: Matrix | None = None) -> Floats:
        """η in working units, from coefficients in the data's units, for the rows of `X` or of this sample.

        It is (n,), or (contrasts, n) for a multinomial fit. Values that overflow are made finite, and NaN becomes 0.
        """
        response_centre, response_scale = self.distribution.centre_and_scale
        if X is None:
            X = self.X
        eta = (coefficients.predict(X) - response_centre) / response_scale
        if np.isfinite(eta).all():
            return eta
        return np.nan_to_num(eta)

    def full_model_cols(self, column_scales: Floats | None = None) -> Indices:
        """The columns that the full model has beside the unpenalised ones, without the factors' reference levels.

        They are the search's candidates or, given `column_scales`, (p,), the columns whose scale is finite.
        """
        is_included = self.is_candidate.copy() if column_scales is None else np.isfinite(column_scales)
        reference_cols = [levels[0] for levels in self.structure.factor_columns]
        is_included[[*self.unpenalised_cols, *reference_cols]] = False
        return np.flatnonzero(is_included)

    def group_norms(self, standardisation: Standardisation, weights: Floats, standardize: bool) -> GroupNorms | None:
        """The norms on which the groups are penalised, or None if there are no groups.

        With `standardize`, each group is made orthonormal under `weights`, (n,).
        """
        if not self.groups:
            return None
        return GroupNorms(self.groups, standardisation.columns, weights if standardize else None)
