"""The checks of a design whose rows are in matched sets, and the sets that it has no use for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import Indices, Mask
from dpdncv_cli.core.families.conditional import SetLayout
from dpdncv_cli.design.design import Design
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import count, examples, quote


def with_usable_sets(design: Design) -> Design:
    """Return the design without the sets that lack a case or a control, and with warnings that name those.

    Raises `InputError` if no set is left, or if the rows of a set differ in their cluster or their sampling weight.
    """
    set_codes = design.observed.matched_sets
    if set_codes is None:
        return design
    layout = SetLayout(set_codes, design.y)
    columns = examples(list(design.kind.matching_columns))
    control, case = (str(design.kind.display_value(code)) for code in (0, 1))
    if not layout.is_informative.any():
        raise InputError(
            f"--strata: no set of {columns} has both {quote(case)} and {quote(control)}, so no row has another to be "
            "compared with. Name the column that a case shares with its controls."
        )
    warnings = []
    for label, is_lacking in ((case, layout.n_cases == 0), (control, layout.n_cases == layout.sizes)):
        if is_lacking.any():
            warnings.append(
                f"Left out {count(int(is_lacking.sum()), 'set')} of {columns} with no usable row of {quote(label)} "
                f"({examples(_set_names(design, set_codes, is_lacking))}): such a set says nothing of any odds ratio."
            )
    design = design.subset_rows(layout.is_informative[set_codes])

    cluster = design.row_structure.cluster
    if cluster is not None:
        advice = "Name a column that holds whole sets, or leave out --cluster: the likelihood allows for the sets."
        _require_same_in_set(design, cluster.codes, f"--cluster: {quote(cluster.name)}", advice)
    if design.observed.sampling_weights is not None:
        advice = "The likelihood is that of whole sets, so give each set one weight."
        _require_same_in_set(design, design.observed.sampling_weights, "--weights: the weight", advice)
    return replace(design, warnings=[*design.warnings, *warnings])


def _require_same_in_set(design: Design, values: np.ndarray, subject: str, advice: str) -> None:
    """Raise `InputError` if these `values`, (n,), differ between the rows of any set."""
    set_codes = design.observed.matched_sets
    assert set_codes is not None
    _, first_rows = np.unique(set_codes, return_index=True)
    is_mixed = np.bincount(set_codes, values != values[first_rows][set_codes]) > 0
    if is_mixed.any():
        name = _set_names(design, set_codes, is_mixed)[0]
        raise InputError(f"{subject} is not the same in all rows of the set {quote(name)}. {advice}")


def _set_names(design: Design, set_codes: Indices, is_named: Mask) -> list[str]:
    """Return the name of each set that the mask `is_named` marks: its level of each factor of the strata."""
    _, first_rows = np.unique(set_codes, return_index=True)
    factors = design.row_structure.absorbed
    return ["/".join(factor.levels[factor.codes[row]] for factor in factors) for row in first_rows[is_named]]
