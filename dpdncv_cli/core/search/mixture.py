"""The likelihood that ranks fits: each row follows the family's law, or is an outlier that owes nothing to X.

A robust scale alone would reward overfitting, and the DPD loss prefers a wide fit to everything once
about 30% of the rows are bad.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import (
    PIECE_ROWS,
    Floats,
    Indices,
    Mask,
    in_pieces,
    invert_gram,
    least_squares,
    pieces,
    quadratic_forms,
    weighted_gram,
)
from dpdncv_cli.core.basis.streamed import lean_design
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.law import Law
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.group_subsets import subsets_of
from dpdncv_cli.core.search.subsets import Linearised, size_prior

# Outliers are never thought rarer than this.
LEAST_SHARE = 0.005
# EM ends once a step changes -2 log-likelihood by less than this for every ten terms, or after so many steps.
SETTLED, MOST_STEPS = 0.1, 30
# It gives up on a fit that so many steps like its last would still leave behind a rival. Its steps shrink.
CATCHING_UP = 10


@dataclass(frozen=True)
class MixtureFit:
    """Coefficients in the sample's robust units, the law with its nuisance parameters, and the rows' weights."""

    cols: Indices
    b: Floats
    eta: Floats
    family: Family
    inlier: Floats
    """Each row's chance of following the law."""
    deviance: float = math.inf
    """-2 log of the likelihood and of the priors."""
    cost: float = math.inf
    """That, with the price of the columns."""

    @property
    def law(self) -> Law:
        return self.family.law


class Mixture:
    def __init__(self, sample: Sample, remote: Mask | None, weights: Floats | None = None, held: bool = False) -> None:
        """Rows that are `remote` in X have their own share of outliers. With None, no row is an outlier.

        The law's nuisance parameters may be `held`.
        """
        self.held = held
        self.sample, self.units, self.robust = sample, sample.robust, remote is not None
        self.weights = sample.cases.weights if weights is None else weights
        self.remote = np.zeros(sample.n, dtype=bool) if remote is None else remote
        self._parts = np.array([~self.remote, self.remote], dtype=float) if self.remote.any() else np.ones((1, 1))
        self._responses = self.weights * sample.law.leads
        """The weights, with those of one row alone for a response that is cut into several."""
        self._members = (self._parts * self._responses).T if self.remote.any() else self._responses[:, None]
        self._sizes = self._members.sum(axis=0)
        self._most = np.array([0.5, 1.0])[: len(self._sizes)]

    def shares(self, inlier: Floats) -> Floats:
        """The share of outliers among the central rows, at most a half, and among any remote ones.

        Each has a beta prior that is worth one sound row.
        """
        shares = (self._sizes - inlier @ self._members) / (self._sizes + 1)
        return np.minimum(np.maximum(shares, LEAST_SHARE), self._most)

    def weigh(self, family: Family, eta: Floats, inlier: Floats, terms: int) -> tuple[Any, Floats]:
        """The E step, for one fit or a stack: the deviance, and each row's new chance of following the law."""
        if not self.robust:
            return -2 * family.law.log_density(eta) @ self.weights, np.ones(len(self.weights))
        share = (shares := self.shares(inlier)) @ self._parts
        leverage = min(terms / (float(inlier @ self.weights) + 1e-9), 0.9) if terms else 0.0
        if eta.shape[-1] > PIECE_ROWS and family.law.splits_by_rows:
            family, share = (
                family._replace(outliers=family.outliers.held(eta, inlier)),
                np.broadcast_to(share, len(eta)),
            )
            logs, inlier = in_pieces(
                lambda rows: _chances(family.on(rows), eta[rows], inlier[rows], leverage, share[rows]), len(eta)
            )
            inlier = inlier.copy()  # or it would hold on to the logs
        else:
            logs, inlier = _chances(family, eta, inlier, leverage, share)
        return -2 * (logs @ self._responses + np.log1p(-shares).sum(axis=-1)), inlier

    def price(self, family: Family, inlier: Floats, size: Any) -> Any:
        """Of the law. A fit that describes under half of the rows, or no more than it has terms, is no fit."""
        enough = inlier @ self._responses >= np.maximum(len(self.units.fixed) + size + 1, self._sizes.sum() / 2)
        return np.where(enough, family.price(self.weights, inlier), np.inf)

    def begin(self, cols: Indices, inlier: Floats | None = None) -> MixtureFit:
        """The fit on these columns that begins by trusting these rows, or all."""
        inlier = np.ones(self.sample.n) if inlier is None else inlier
        family, A, weights = self.sample.family, lean_design(self.units, cols), self.weights * inlier
        b = least_squares(A, weights, weights * family.law.initial_eta(), self.ridges(cols))
        return self.fit(MixtureFit(cols, b, eta := b @ A, self._updated(family, eta, weights, len(b)), inlier), A)

    def moved(self, fit: MixtureFit, cols: Indices) -> MixtureFit:
        """The fit on other columns, from a scoring step."""
        A, rows = lean_design(self.units, cols), self.linearised(fit)
        b = least_squares(A, rows.weights, rows.weights * rows.eta + rows.score, self.ridges(cols))
        return self.fit(
            MixtureFit(
                cols, b, eta := b @ A, self._updated(fit.family, eta, self.weights * fit.inlier, len(b)), fit.inlier
            ),
            A,
        )

    def fit(self, begin: MixtureFit, A: Floats | None = None, rival: float = math.inf) -> MixtureFit:
        """The EM algorithm, with one scoring step for each M step. The fit may have a `rival` deviance to beat."""
        A = lean_design(self.units, begin.cols) if A is None else A
        b, eta, family, inlier, ridges = begin.b, begin.eta, begin.family, begin.inlier, self.ridges(begin.cols)
        deviance = math.inf
        for step in range(MOST_STEPS + 1):
            before, (deviance, inlier) = deviance, self.weigh(family, eta, inlier, len(b))
            deviance, weights = deviance + ridges * b @ b, self.weights * inlier
            likelihood, precisions, scores = _scored(law := family.law, eta, weights)
            if em_ends(before, deviance, len(b), rival) or step == MOST_STEPS:
                break
            move = least_squares(A, precisions, scores, ridges, ridges * b)
            if law.least_variance is None:  # far from its fit, a scoring step can overshoot by any amount
                move /= max(math.sqrt(weights @ (move @ A) ** 2 / (weights.sum() + 1e-300)) / 2, 1)
            reached = 2 * likelihood - ridges * b @ b - SETTLED
            for _ in range(MOST_STEPS):  # step halving
                eta = (moved := b + move) @ A
                if 2 * weights @ law.log_density(eta) - ridges * moved @ moved >= reached:
                    break
                move /= 2
            b, family = moved, self._updated(family, eta, weights, _used_up(law, A, weights, precisions))
        deviance += self.price(family, inlier, len(begin.cols))
        cost = deviance + self._columns_price(begin.cols, eta, weights, precisions)
        return MixtureFit(
            begin.cols, b, eta, family, inlier, float(deviance), float(cost) if cost < math.inf else math.inf
        )

    def _updated(self, family: Family, eta: Floats, weights: Floats, terms: Any) -> Family:
        return family if self.held else family.updated(eta, weights, terms)

    def best_law(self, fit: MixtureFit) -> MixtureFit:
        """Change one feature of the law at a time, while that lowers the cost.

        The law's own variants go with the plain outliers. So once other outliers have won, no rival is left to try.
        """
        A, plain = lean_design(self.units, fit.cols), self.sample.family.outliers
        while True:
            variants = [(law, plain) for law in fit.law.variants(fit.eta, self.robust)]
            variants += fit.family.outliers.variants(fit.law, fit.inlier)
            others = [
                self.fit(replace(fit, family=Family(*pair, fit.family.loss)), A, fit.deviance) for pair in variants
            ]
            if not (others := [other for other in others if other.cost + self._owed(other, fit) < fit.cost - 1]):
                return fit
            if (fit := min(others, key=lambda other: other.cost)).family.outliers is not plain:
                return fit

    def _owed(self, wider: MixtureFit, fit: MixtureFit) -> float:
        """What a law that has a price gains on its one best row. It is not there to absorb a lone outlier."""
        if not wider.family.price(self.weights, wider.inlier) > fit.family.price(self.weights, fit.inlier):
            return 0.0
        totals = [
            (parts := one.family.densities(one.eta, one.inlier, 0))[0] + LEAST_SHARE * parts[2] for one in (wider, fit)
        ]
        return max(2 * float(np.nanmax(np.log(totals[0] / totals[1]))), 0.0)

    def linearised(self, fit: MixtureFit) -> Linearised:
        at, weights = fit.law.local(fit.eta), self.weights * fit.inlier
        count, least = max(float(weights.sum()), 3.0), fit.law.least_variance
        # A row that is far off where the information is tiny would otherwise swamp the sums of squares.
        information = np.maximum(at.information, 1e-9 * at.score**2)
        return Linearised(fit.eta, weights * at.score, weights * information, count, least and count * least)

    def information(self, fit: MixtureFit) -> float:
        """The Fisher information of all rows on the intercept."""
        return float(self.linearised(fit).weights.sum())

    def costs(self, fit: MixtureFit, supports: list[Indices]) -> Floats:
        """About the cost of the fit on each of several sets of columns, up to a constant."""
        subsets = subsets_of(self.sample, np.unique(np.concatenate(supports)), self.linearised(fit))
        return np.array([subsets.score_of(cols) for cols in supports])

    def _columns_price(self, cols: Indices, eta: Floats, trusted: Floats, precisions: Floats) -> float:
        explained = eta - precisions @ eta / (precisions.sum() + 1e-300) * self.units.intercept
        signal = float(precisions * explained @ explained) / max(len(cols) + len(self.units.keep), 1)
        blocks = self.sample.groups.count(cols)
        return size_prior(
            len(cols),
            max(float((trusted * self.sample.law.leads).sum()), 3.0),
            max(self.sample.blocks, blocks),
            signal,
            blocks,
        )

    def ridges(self, cols: Indices) -> Floats:
        """The precision of the prior on each term of a fit. The intercept has none."""
        ridges = np.full(len(self.units.fixed) + len(cols), self.sample.law.prior_scale**-2)
        ridges[: self.units.intercept] = 0
        if self.sample.structure.curved and ridges.any():
            ridges[len(self.units.fixed) :] *= self.sample.prior_precisions(self.units.columns)[cols]
        return ridges


def em_ends(before: float, deviance: float, terms: int, rival: float) -> bool:
    return not abs(before - deviance) > max(SETTLED * max(terms / 10, 1), (deviance - rival) / CATCHING_UP)


def _used_up(law: Law, A: Floats, weights: Floats, precisions: Floats) -> Floats | float:
    """The degrees of freedom that the terms take. Where levels have their own spread, each row pays by its leverage.

    Otherwise a level that its term fits exactly would seem to have no noise.
    """
    if not law.spreads_by_terms:
        return len(A)
    leverage = quadratic_forms(invert_gram(weighted_gram(A, precisions)), A) * precisions
    return weights.sum() * leverage / np.maximum(weights, 1e-9)


def _scored(law: Law, eta: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
    """The weighted rows' log-likelihood, and each one's information and score."""
    if len(eta) <= PIECE_ROWS:
        at = law.local(eta)
        return float(weights @ at.log_f), weights * at.information, weights * at.score
    likelihood, parts = 0.0, np.empty((2, len(eta)))
    for piece in pieces(len(eta)):
        own, *parts[:, piece] = _scored(law.on(piece), eta[piece], weights[piece])
        likelihood += own
    return likelihood, parts[0], parts[1]


def _chances(family: Family, eta: Floats, inlier: Floats, leverage: float, share: Floats) -> tuple[Floats, Floats]:
    """Each row's log-likelihood in the mixture, and its chance of following the law."""
    f, deleted, outlying = family.densities(eta, inlier, leverage)
    outlying, sound = share * outlying + 1e-300, 1 - share
    deleted = sound * deleted
    return np.log(sound * f + outlying), deleted / (deleted + outlying)
