"""The law of a shrunken fit's errors, from each row's error in the fit without it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats
from dpdncv_cli.core.estimator import Dpd, Estimator
from dpdncv_cli.core.families.loss import Judged
from dpdncv_cli.core.search.mixture import MOST_STEPS, Mixture, MixtureFit, em_ends
from dpdncv_cli.core.shrinkage.learner import Shrunken

# A law must describe this share of the rows that the fit used. One that does not has only found a tight core.
DESCRIBED = 0.85


class _Held(Mixture):
    """The mixture about a linear predictor that does not move."""

    def fit(self, begin: MixtureFit, A: Floats | None = None, rival: float = math.inf) -> MixtureFit:
        family, inlier, deviance = begin.family, begin.inlier, math.inf
        for _ in range(MOST_STEPS):
            family = family.updated(begin.eta, self.weights * inlier, 0)
            before, (deviance, inlier) = deviance, self.weigh(family, begin.eta, inlier, 0)
            if em_ends(before, deviance, 0, rival):
                break
        cost = float(deviance + self.price(family, inlier, 0))
        return replace(begin, family=family, inlier=inlier, deviance=cost, cost=cost)


def judging_loss(method: Estimator, shrunken: Shrunken) -> Dpd:
    """The loss that judges rows as the default fit does, with its law measured on the rows that follow it."""
    sample, start, eta = method.sample, method.start, shrunken.deleted
    rows, robust, weights = sample.screen.rows, start.mixture.robust, sample.cases.weights
    some = _Held(sample.searched, start.mixture.remote[rows] if robust else None)
    searched = start.fit.family.on(rows).counting(some.sample.cases.independent)
    first = MixtureFit(NO_INDICES, np.empty(0), eta[rows], searched, 1.0 * shrunken.used[rows])
    fit = some.best_law(some.fit(first))
    family, inlier = fit.family.carried_to(sample.family, eta), 1.0 * shrunken.used
    for _ in range(2):
        inlier = Mixture(sample, start.mixture.remote if robust else None).weigh(family, eta, inlier, 0)[1]
    trusted, used = weights * (inlier > 0.5), weights * shrunken.used
    if not (fit.cost < math.inf and used @ (inlier > 0.5) > DESCRIBED * used.sum()):
        family, trusted = start.fit.family.updated(eta, used, 0), used
    alpha, aside = float(method.options.alpha or 0), start.mixture.remote & ~shrunken.used
    judged = Judged(eta, weights, trusted, aside, sample.cases.count, inlier)
    return family.loss.of(family.law, alpha, judged).measured(eta, trusted, 0)
