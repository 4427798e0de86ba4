"""The curves and the products that a fit's residuals show, with the flags that fit them."""

from __future__ import annotations

import shlex

import numpy as np

from dpdncv_cli.core.arrays import Mask
from dpdncv_cli.core.estimator import loss_of
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.misfit import BEND_SHARE
from dpdncv_cli.core.inference.shapes import find_shapes
from dpdncv_cli.design import Design
from dpdncv_cli.phrases import quote

# Most of a label or a count is chance, so a shape matters if it takes up this share of what matters for numbers.
DISCRETE_SHARE = 0.2


def missing_shapes(tuned: TunedPath, design: Design, near: Mask) -> str | None:
    """In the `near` rows, among those that were searched."""
    point, sample = tuned.point, tuned.method.sample
    rows, eta = sample.screen.rows, sample.eta(point.line, sample.searched.X)
    if not (near := near[rows]).any():
        return None
    scoring = loss_of(point.problem).on(rows).scoring(eta, eta, 1.0 * near)
    share = BEND_SHARE * (1 if sample.law.continuous else DISCRETE_SHARE)
    asked = {*((j, j) for j in design.curved), *design.crossed, *(pair[::-1] for pair in design.crossed)}
    made, weights = sample.structure.parents, np.where(near, np.nan_to_num(scoring.weights, posinf=0) + 1e-300, 0)
    found = find_shapes(sample.searched.screen, point.line.cols, np.nan_to_num(scoring.response), weights, share)
    pairs = [
        [feature.column for feature in design.features(pair)]
        for pair in found
        if pair not in asked and not made.keys() & pair
    ]
    curves = list(dict.fromkeys(a for a, b in pairs if a == b))
    products = list(dict.fromkeys((a, b) for a, b in pairs if a != b))
    if not pairs or (curves and not sample.intercept):
        return None
    seen = [f"bend with {' and '.join(map(quote, curves))}"] * bool(curves)
    crossed = ", and of ".join(f"{quote(a)} and {quote(b)}" for a, b in products)
    seen += [f"follow the product of {crossed}"] * bool(products)
    flags = [f"--curve {shlex.quote(name)}" for name in curves]
    flags += [f"--cross {shlex.quote(','.join(pair))}" for pair in products]
    return f"The residuals {' and '.join(seen)}, which this fit leaves out. Add {' '.join(flags)} to fit that."
