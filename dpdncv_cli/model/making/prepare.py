"""From a design and options to the `Sample` that the core fits, with the refusals of what it cannot fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import Indices
from dpdncv_cli.core.basis.groups import Groups
from dpdncv_cli.core.basis.screening import ScreeningData
from dpdncv_cli.core.matrix import DenseMatrix
from dpdncv_cli.core.sample import ColumnStructure, Sample, UnheldCounts
from dpdncv_cli.design import Design
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.making.expanded import ExpandedDesign
from dpdncv_cli.options import FitOptions, are_compatible
from dpdncv_cli.phrases import quote

# Without scaling, the loss holds the fifth power of the units, which must stay well within floating point.
MAX_UNSCALED_LOG10 = 20
# A fit's time grows as the cube of the terms that it must hold together. So many take some minutes.
MAX_FORCED_TERMS = 2500
# A fit needs so many more cases than it has kept terms and an intercept.
MIN_SPARE_CASES = 2


def make_screen(design: Design, options: FitOptions, terms: Indices | None = None) -> ScreeningData:
    """The screening data of a design's columns, or of only some `terms`. It does not depend on the response's fit."""
    X = design.X if terms is None else DenseMatrix(design.X.columns(terms))
    cases = design.cases
    row_order = design.row_order() if cases.needs_subsampling else None
    return ScreeningData(X, options.intercept, options.seed, cases, row_order)


def make_sample(design: Design, options: FitOptions, screen: ScreeningData | None = None) -> Sample:
    """The data of one fit as the core takes it. The design's `screen` may be given, if it is made already.

    A demeaned design always gets a constant σ. Raises `InputError` if too many terms are forced into the fit, or if the
    units are too extreme for --no-standardize.
    """
    n = round(design.frequencies.sum())
    n_kept = len(design.keep)
    if n_kept and n < n_kept + int(options.intercept) + MIN_SPARE_CASES:
        raise InputError(f"{n} rows are too few for the {n_kept} terms of --keep. Keep fewer columns.")
    check_forced_terms(design, options)
    structure = _column_structure(design, options)
    # A σ that changes would weight the rows a second time. Only a robust fit needs it, to judge them.
    is_weighted_least_squares = design.observed.sampling_weights is not None and not options.alpha
    if design.is_demeaned or (is_weighted_least_squares and options.spread == "auto"):
        options = replace(options, spread="constant")
    screen = screen or make_screen(design, options)
    sample = Sample(screen, design.family_builder.make_family(design.observed, options), structure)
    if not options.standardize:
        _check_units(sample)
    return sample


def make_response_sample(design: Design, options: FitOptions) -> Sample:
    """A sample for work on the response and the rows alone, such as dealing folds. It need not have all the terms."""
    if not design.is_held:
        design = replace(design, groups={}).hold(np.arange(1))
    return make_sample(design, options)


def check_forced_terms(design: Design, options: FitOptions) -> None:
    """Raise `InputError` if a group, --keep or --lambda 0 puts too many terms into one fit."""
    n_forced_by = {f"The group {quote(label)}": len(terms) for label, terms in design.groups.items()}
    n_forced_by["--keep"] = len(design.keep)
    if options.lam == 0 and not options.ridge and len(design.terms) < len(design.y):
        n_forced_by[design.requested.wording.get("--lambda 0", "--lambda 0")] = len(design.terms)
    cause = max(n_forced_by, key=lambda name: n_forced_by[name])
    if n_forced_by[cause] > MAX_FORCED_TERMS:
        raise InputError(
            f"{cause} puts {n_forced_by[cause]:,} terms in one fit of {len(design.y):,} rows, over the limit of "
            f"{MAX_FORCED_TERMS:,}. Merge rare levels, or leave the terms to be selected one by one."
        )


def _column_structure(design: Design, options: FitOptions) -> ColumnStructure:
    """Which of the design's terms are kept, grouped, derived or excluded. A method without groups gets none."""
    groups = list(design.groups.values()) if are_compatible("--group", f"--method {options.method}") else []
    parents = design.parents if isinstance(design, ExpandedDesign) else {}
    structure = ColumnStructure(
        unpenalised_cols=design.keep,
        factor_columns=design.full_factor_terms,
        groups=Groups(groups, len(design.terms)),
        parents=parents,
        spline_cols=design.spline_terms,
        product_pairs=design.interaction_pairs,
        unheld=design.working_set.unheld if design.working_set else UnheldCounts(),
        signs=design.signs,
    )
    if design.excluded:
        return structure.with_excluded(np.array(design.excluded))
    return structure


def _check_units(sample: Sample) -> None:
    """Raise `InputError` if the scale of a column or of the response is too far from 1 for --no-standardize."""
    scales = np.append(sample.screening.columns.scale, sample.robust_standardisation.response_scale)
    if np.abs(np.log10(scales[np.isfinite(scales)])).max() > MAX_UNSCALED_LOG10:
        raise InputError("The data's units are too extreme for --no-standardize. Rescale it, or drop the option.")
