"""The subgroups of `effect --by`: which rows each has, and its design."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpdncv_cli.analysis.horizon import check_horizon
from dpdncv_cli.analysis.study import Study
from dpdncv_cli.core.arrays import Mask
from dpdncv_cli.core.cases import MIN_CASES
from dpdncv_cli.data.cells import MISSING_LEVEL
from dpdncv_cli.data.level_order import declared_order, natural_order
from dpdncv_cli.design import Design
from dpdncv_cli.design.matched_sets import with_usable_sets
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import count, quote

# A column with more values than this is a measurement or an id, and does not make subgroups.
MAX_SUBGROUPS = 30


class Subgroups(NamedTuple):
    """The levels of the column of --by."""

    column: str
    masks: dict[str, Mask]
    """For each level, which of the design's rows have it."""
    warnings: list[str]


def split_into_subgroups(study: Study) -> Subgroups:
    """Divide the design's rows by the column of --by. Raises `InputError` unless that has a few levels."""
    table = study.table
    position = study.roles.by
    assert position is not None
    column = table.names[position]
    factor = table.text(position).take(study.design.row_numbers - 1).as_factor(table.number_format)
    order = declared_order(table, position, factor.levels) or natural_order(factor.levels)
    levels = [level for level in order if level != MISSING_LEVEL]
    if not 2 <= len(levels) <= MAX_SUBGROUPS:
        raise InputError(
            f"--by: {quote(column)} has {count(len(levels), 'value')} in the usable rows, and takes from 2 to "
            f"{MAX_SUBGROUPS}. For an effect that changes with a number, use fit with --cross."
        )
    masks = {level: factor.codes == factor.levels.index(level) for level in order}
    warnings = []
    if MISSING_LEVEL in masks:
        n_missing = int(masks.pop(MISSING_LEVEL).sum())
        warnings.append(f"Left out {count(n_missing, 'row')} where {quote(column)} is missing.")
    return Subgroups(column, masks, warnings)


def subgroup_design(study: Study, is_in_subgroup: Mask) -> Design:
    """The design of some rows, with the whole table's terms and reference levels. Raises `InputError` if it has no fit.

    A kept term that is constant in these rows is no longer kept.
    """
    if is_in_subgroup.sum() < MIN_CASES:
        raise InputError(f"it has only {count(int(is_in_subgroup.sum()), 'row')}.")
    design = with_usable_sets(study.design.subset_rows(is_in_subgroup))
    design.reader.check_fittable(design.observed, design.row_numbers - 1)
    check_horizon(study.horizon, design.kind, design.observed)
    varies = np.ptp(design.X.columns(design.keep), axis=0) > 0
    return replace(design, keep=design.keep[varies])
