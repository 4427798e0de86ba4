"""The curves and the products that a fit's residuals show, with the flags that fit them."""

from __future__ import annotations

import shlex

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.basis.screen import Screen
from dpdncv_cli.core.cases import Cases
from dpdncv_cli.core.estimator import loss_of
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.curved_controls import find_curved_controls
from dpdncv_cli.core.inference.shapes import FITTED, find_shapes
from dpdncv_cli.design import Design
from dpdncv_cli.phrases import examples, quote

# A shape matters if it takes up this share of the residuals' variance, or the second where most of a row is chance.
MATTERS, MATTERS_IF_DISCRETE = 0.1, 0.01
# A log is advised if it leaves under this share of a shape.
STRAIGHTENED = 1 / 3
# The logs of all selected columns are tried together up to this many.
MOST_LOGS = 4
OF_FITTED = "Transform the response, or use --goal predict."


def missing_shapes(tuned: TunedPath, design: Design, near: Mask, exposure: str | None = None) -> str | None:
    """In the `near` rows, among those that were searched. An `exposure` can have no shape of its own."""
    point, sample = tuned.point, tuned.method.sample
    rows, eta = sample.screen.rows, sample.eta(point.line, sample.searched.X)
    if not (near := near[rows]).any() or design.within:
        return None
    scoring = loss_of(point.problem).on(rows).checking_scoring(eta, 1.0 * near)
    share = MATTERS if sample.law.continuous else MATTERS_IF_DISCRETE
    asked = {*((j, j) for j in design.curved), *design.crossed, *(pair[::-1] for pair in design.crossed)}
    made, weights = sample.structure.parents, np.where(near, np.nan_to_num(scoring.weights, posinf=0) + 1e-300, 0)
    found = find_shapes(sample.searched.screen, point.line.cols, np.nan_to_num(scoring.response), weights, share)
    if found and sample.law.continuous and not made:
        (first, other), taken = next(iter(found.items()))
        where = (
            "the fitted value"
            if FITTED in (first, other) or first != other
            else quote(design.features([first])[0].column)
        )
        if logs := _straightening_logs(tuned, design, first, weights, STRAIGHTENED * taken):
            return f"The residuals bend with {where}, so the relation is not straight. {logs} straightens it."
        if first == FITTED:
            return f"The residuals bend with {where}, so the relation is not straight. {OF_FITTED}"
    pairs = [
        [feature.column for feature in design.features(pair)]
        for pair in found
        if FITTED not in pair and pair not in asked and not made.keys() & pair
    ]
    if own := next((pair for pair in pairs if exposure in pair), None):
        how, shape = (
            ("is not straight", "--curve")
            if own[0] == own[1]
            else (f"depends on {quote(own[own[0] == exposure])}", "--cross")
        )
        flags = f"--keep {shlex.quote(str(exposure))} {shape} {shlex.quote(','.join(dict.fromkeys(own)))}"
        return (
            f"The effect of {quote(str(exposure))} {how}, so one figure only sums it up. To see how, use fit {flags}."
        )
    curves = list(dict.fromkeys(a for a, b in pairs if a == b))
    products = list(dict.fromkeys((a, b) for a, b in pairs if a != b))
    if not pairs or (curves and not sample.intercept):
        return None
    seen = [f"bend with {' and '.join(map(quote, curves))}"] * bool(curves)
    crossed = ", and of ".join(f"{quote(a)} and {quote(b)}" for a, b in products)
    seen += [f"follow the product of {crossed}"] * bool(products)
    added = [f"--curve {shlex.quote(name)}" for name in curves]
    added += [f"--cross {shlex.quote(','.join(pair))}" for pair in products]
    return f"The residuals {' and '.join(seen)}, which this fit leaves out. Add {' '.join(added)} to fit that."


def curved_controls(tuned: TunedPath, design: Design, exposure: Indices) -> str | None:
    """A warning if the curves of some controls would move the effect of the `exposure`'s terms."""
    method, cols = tuned.estimator, tuned.point.line.cols
    if method is None or design.within or not method.sample.intercept:
        return None
    straight = np.setdiff1d(cols[cols < len(design.encoded.names)], [*exposure, *design.curved])
    found = find_curved_controls(method, tuned.point, exposure, straight.astype(np.intp))
    if not found:
        return None
    names = [feature.column for feature in design.features(found)]
    return (
        f"The response is curved in {examples(names, len(names))}, and a straight line for such a control leaves some "
        f"of its confounding in the effect. Add --curve {shlex.quote(','.join(names))}."
    )


def _straightening_logs(tuned: TunedPath, design: Design, bent: int, weights: Floats, share: float) -> str | None:
    """The --log that leaves no shape of this `share`, if there is one. Each is tried on the selected terms."""
    cols, rows = tuned.point.line.cols, tuned.method.sample.screen.rows
    features, X, y = design.features(cols), design.X[rows][:, cols], design.y[rows]
    loggable = [k for k, f in enumerate(features) if f.level is None and not f.log and design.X[:, cols[k]].min() > 0]
    own = [k for k in loggable if cols[k] == bent]
    trials = [(False, own)] if own else []
    if len(cols) and not design.kind.log and design.y.min() > 0 and "offset" not in design.kind.sides:
        trials += [(True, []), (True, own), (True, loggable if len(loggable) <= MOST_LOGS else [])]
    for of_response, places in trials:
        logged = X.copy()
        logged[:, places] = np.log(X[:, places])
        screen = Screen(logged, True, 0, Cases(np.ones(len(y)), None))
        response, own_weights = (np.log(y), 1.0 * (weights > 0)) if of_response else (y, weights)
        if not find_shapes(screen, np.arange(len(cols)), response, own_weights, share, most=1):
            names = [design.response] * of_response + [features[k].column for k in places]
            return f"--log {shlex.quote(','.join(names))}"
    return None
