"""Whether an exposure's arms can be compared: their overlap in the controls, and controls that only follow it."""

from __future__ import annotations

import shlex
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask, invert_gram, quadratic_forms
from dpdncv_cli.design import Design
from dpdncv_cli.draws import draw_rows
from dpdncv_cli.phrases import examples, quote

# The arms are compared on at most so many rows.
MAX_ROWS = 20_000
# An arm needs so many of those.
MIN_ARM_ROWS = 10
# The arms barely overlap if their propensity scores have under this share of their distributions in common. Normal
# scores are then over two standard deviations apart.
MIN_OVERLAP = 0.3
# A control follows the exposure if no unexposed row has a value that so many would have at the exposed rows' rate.
MIN_EXPECTED_ROWS = 15
# The advice to add curves names at most so many controls,
MAX_CURVED_CONTROLS = 4
# each of which has over so many values.
MAX_UNCURVED_VALUES = 6


class PoorOverlap(NamedTuple):
    """Two arms that the controls nearly tell apart."""

    term: str
    shared: float
    """The share of their propensity scores' distributions that they have in common."""
    unequal_columns: list[str]
    """The controls of many values that differ most between the arms, and have no curve yet."""


class Comparability(NamedTuple):
    """What stands in the way of comparing an exposure's arms."""

    poor_overlap: PoorOverlap | None
    followers: list[str]
    """The controls that have one value in all unexposed rows, and often another in the exposed ones."""


def check_comparability(design: Design, terms: Indices, controls: Indices) -> Comparability:
    """Compare the arms of the exposure, which has these `terms`, in its `controls`.

    The unexposed rows are those of the reference level, or those at a number's least value. Overlap is not judged
    within absorbed levels or strata, nor for a number of more than two values.
    """
    controls = controls[controls < len(design.encoded.names)]  # without curves and products
    rows = draw_rows(len(design.y), MAX_ROWS)
    exposure = design.encoded.X.read(rows, terms)
    X = design.encoded.X.read(rows, controls)
    is_unexposed = (exposure == exposure.min(axis=0)).all(axis=1)
    if not len(controls) or min(is_unexposed.sum(), (~is_unexposed).sum()) < MIN_ARM_ROWS:
        return Comparability(None, [])

    unexposed_values = X[is_unexposed]
    rates_if_exposed = (X[~is_unexposed] != unexposed_values[0]).mean(axis=0)
    follows = (np.ptp(unexposed_values, axis=0) == 0) & (rates_if_exposed * is_unexposed.sum() >= MIN_EXPECTED_ROWS)
    followers = list(dict.fromkeys(feature.column for feature in design.features(controls[follows])))
    if design.row_structure.absorbed or followers:  # a follower would be the cause of any poor overlap
        return Comparability(None, followers)

    for term, values in zip(terms, exposure.T, strict=True):
        is_exposed = values == values.max()
        is_compared = is_exposed | is_unexposed
        is_two_valued = (is_exposed | (values == values.min())).all()
        if not is_two_valued or is_exposed.sum() < MIN_ARM_ROWS:
            continue
        Z = X[is_compared] - X[is_compared].mean(axis=0)
        Z /= np.where(Z.any(axis=0), Z.std(axis=0), 1)
        shared = _shared_distribution(_propensity_scores(Z, is_exposed[is_compared]), is_exposed[is_compared])
        if shared < MIN_OVERLAP:
            unequal = _most_unequal_columns(design, controls, Z, is_exposed[is_compared])
            return Comparability(PoorOverlap(design.terms[term], shared, unequal), [])
    return Comparability(None, [])


def _propensity_scores(Z: Floats, is_exposed: Mask) -> Floats:
    """Each row's least-squares prediction of being exposed, from the other rows. Z: (n, controls), standardised.

    That is Fisher's discriminant. Leaving each row out keeps many controls from telling the arms apart by chance.
    """
    A = np.vstack([np.ones(len(Z)), Z.T])
    inverse_gram = invert_gram(A @ A.T)
    residuals = is_exposed - (inverse_gram @ (A @ is_exposed)) @ A
    leverages = np.minimum(quadratic_forms(inverse_gram, A), 1 - 1 / len(Z))
    return is_exposed - residuals / (1 - leverages)


def _shared_distribution(scores: Floats, is_exposed: Mask) -> float:
    """1 less the most by which the share of the unexposed rows under any score exceeds that of the exposed rows."""
    is_exposed = is_exposed[np.argsort(scores, kind="stable")]
    gaps = np.cumsum(~is_exposed) / np.sum(~is_exposed) - np.cumsum(is_exposed) / np.sum(is_exposed)
    return float(1 - gaps.max())


def _most_unequal_columns(design: Design, controls: Indices, Z: Floats, is_exposed: Mask) -> list[str]:
    """The controls that could have a curve and have none, by the difference between the arms' means of Z."""
    differences = np.abs(Z[is_exposed].mean(axis=0) - Z[~is_exposed].mean(axis=0))
    curvable = [
        controls[k]
        for k in np.argsort(-differences, kind="stable")
        if controls[k] not in design.spline_terms and len(np.unique(Z[:, k])) > MAX_UNCURVED_VALUES
    ]
    return [feature.column for feature in design.features(curvable[:MAX_CURVED_CONTROLS])]


def comparability_warnings(column: str, comparability: Comparability) -> list[str]:
    """A warning of controls that follow the exposure `column`, or else of arms that barely overlap."""
    if comparability.followers:
        has = "has" if len(comparability.followers) == 1 else "each have"
        return [
            f"{examples(comparability.followers)} {has} one value in every row without {quote(column)}, and others "
            "only with it. A control that follows from the exposure takes away its effect: if so, add "
            f"--drop {shlex.quote(','.join(comparability.followers))}."
        ]
    overlap = comparability.poor_overlap
    if overlap is None:
        return []
    warning = (
        f"The arms of {quote(overlap.term)} barely overlap: their propensity scores have only "
        f"{overlap.shared:.0%} in common. So the effect rests on the model's shape where one arm has no rows. "
    )
    if overlap.unequal_columns:
        warning += f"Try --curve {shlex.quote(','.join(overlap.unequal_columns))}, or keep"
    else:
        warning += "Keep"
    return [f"{warning} only the rows that could have been in either arm."]
