"""Best-subset search by weighted least squares, where groups of columns enter and leave together.

The state is a subset of a pool of q columns, and M = `swept_gram`, the Gram matrix of the pool and the response (last),
swept on the subset. So M[-1, -1] is the residual sum of squares (RSS). A subset's *criterion* is -2 log-likelihood from
that RSS, plus a penalty for its numbers of blocks and columns.
"""

from __future__ import annotations

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.basis.groups import Groups
from dpdncv_cli.core.basis.standardisation import Standardisation
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.subsets import COLLINEARITY_TOLERANCE, SubsetSearch, WorkingProblem

# Adding or dropping a block must lower the criterion by more than this, so that rounding cannot cause a move.
MIN_BLOCK_CRITERION_DROP = 1e-9


def make_subset_search(sample: Sample, pool: Indices, problem: WorkingProblem) -> SubsetSearch:
    """The subset search that suits a sample, with or without groups. `pool` must hold whole groups."""
    if sample.groups:
        return GroupSubsetSearch(sample.robust_standardisation, pool, problem, sample.n_candidate_blocks, sample.groups)
    return SubsetSearch(sample.robust_standardisation, pool, problem, sample.n_candidate_blocks)


class GroupSubsetSearch(SubsetSearch):
    """A `SubsetSearch` that adds and drops whole blocks. A block is a group, or a single column that is in none.

    A member of a selected group that is collinear with the fit counts in the size penalty, but is not swept in.
    """

    def __init__(
        self, standardisation: Standardisation, pool: Indices, problem: WorkingProblem, p: int, groups: Groups
    ) -> None:
        super().__init__(standardisation, pool, problem, p)
        self.groups = groups
        self.member_positions = list(groups.member_positions(pool).values())
        """For each group, the positions of its members in the pool."""
        self.block_first_position = np.arange(len(pool))
        """For each column of the pool, the position of its block's first column. That position identifies the block."""
        for members in self.member_positions:
            self.block_sizes[members] = len(members)
            self.block_first_position[members] = members[0]

    def best_subset(self, cols: Indices) -> Indices:
        """The whole blocks with the lowest criterion that adding and dropping blocks reaches from `cols`."""
        swept_cols = super().best_subset(self.groups.with_whole_groups(cols))
        return self.groups.with_whole_groups(swept_cols)

    def resize_subset(self, cols: Indices, n_blocks: int) -> Indices:
        """Add the best blocks to `cols`, or drop the weakest, until there are `n_blocks` or no move is possible.

        Returns the new columns in whole groups, and leaves the state at them.
        """
        swept_cols = super().resize_subset(self.groups.with_whole_groups(cols), n_blocks)
        return self.groups.with_whole_groups(swept_cols)

    def _count_blocks(self, cols: Indices) -> int:
        """The number of groups that have a member among `cols`, plus that of the columns in no group."""
        return self.groups.count_blocks(cols)

    def _selected_blocks(self) -> Indices:
        """The blocks that have a column in the fit, each as the position of its first column."""
        return np.unique(self.block_first_position[self.is_selected])

    def _current_criterion(self) -> float:
        """The criterion of the current subset, in whose size every member of a selected block counts."""
        blocks = self._selected_blocks()
        return self.criterion(self.swept_gram[-1, -1], int(self.block_sizes[blocks].sum()), len(blocks))

    def _rss_changes(self) -> Floats:
        """The change in the RSS if each column's block enters or leaves: (q,). It is infinite if it cannot enter.

        For a group g it is -M[-1, g] M[g, g]⁻¹ M[g, -1], with M the swept Gram matrix. The inverse is taken by
        eigenvalues, so that an entering group's collinear directions can be left out.
        """
        changes = super()._rss_changes()
        for members in self.member_positions:
            is_in_fit = self.is_selected[members].any()
            moving = members[self.is_selected[members]] if is_in_fit else members
            eigenvalues, eigenvectors = np.linalg.eigh(self.swept_gram[np.ix_(moving, moving)])
            is_usable = is_in_fit | (eigenvalues > COLLINEARITY_TOLERANCE)
            if is_usable.any():
                rotated = (self.swept_gram[-1, moving] @ eigenvectors)[is_usable]
                changes[members] = -(rotated * rotated / eigenvalues[is_usable]).sum()
            else:
                changes[members] = np.inf
        return changes

    def _move_best_block(self, is_adding: bool, criterion_to_beat: float = np.inf) -> bool:
        """Add or drop the block that leaves the lowest criterion, if under `criterion_to_beat`. True if one moved.

        By default there is no criterion to beat. To be added, a block must lower the RSS and fit within `max_size`.
        """
        selected = self._selected_blocks()
        changes = self._rss_changes()
        size = int(self.block_sizes[selected].sum())
        if is_adding:
            sign = 1
            unselected = np.setdiff1d(self.block_first_position, selected)
            has_room = size + self.block_sizes[unselected] <= self.max_size
            movable = unselected[(changes[unselected] < 0) & has_room]
        else:
            sign = -1
            movable = selected
        rss = self.swept_gram[-1, -1]
        criteria = [
            self.criterion(rss + changes[block], size + sign * self.block_sizes[block], len(selected) + sign)
            for block in movable
        ]
        if not criteria or not min(criteria) < criterion_to_beat:
            return False
        is_in_best_block = self.block_first_position == movable[int(np.argmin(criteria))]
        self.sweep_to(np.where(is_in_best_block, is_adding, self.is_selected))
        return True

    def _add_best(self) -> bool:
        """Add the block that leaves the lowest criterion, even if it rises. False if no block can be added."""
        return self._move_best_block(is_adding=True)

    def _drop_weakest(self) -> bool:
        """Drop the block that leaves the lowest criterion, even if that rises. False if the subset is empty."""
        return self._move_best_block(is_adding=False)

    def _swap_best(self) -> bool:
        """Blocks are never swapped, so this returns False."""
        return False

    def _make_best_move(self, criterion: float) -> bool:
        """Drop, or else add, one block to lower the `criterion`. A fit that is too large must drop one."""
        to_beat = np.inf if self.is_selected.sum() > self.max_size else criterion - MIN_BLOCK_CRITERION_DROP
        if self._move_best_block(is_adding=False, criterion_to_beat=to_beat):
            return True
        return self._move_best_block(is_adding=True, criterion_to_beat=to_beat)
