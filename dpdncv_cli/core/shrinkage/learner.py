"""The steps of a shrunken fit: weigh the rows, move the priors, and solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask, solve_grams
from dpdncv_cli.core.basis.columns import Columns
from dpdncv_cli.core.basis.derived import Derived, Equation
from dpdncv_cli.core.cases import Cases
from dpdncv_cli.core.estimator import Dpd, Estimator
from dpdncv_cli.core.shrinkage.priors import Priors
from dpdncv_cli.core.shrinkage.regression import Posterior, regression
from dpdncv_cli.core.shrinkage.sparsity import suffice
from dpdncv_cli.core.shrinkage.terms import CURVE, HELD_ROWS, PRODUCT, STRAIGHT, Basis
from dpdncv_cli.core.tuning.path import Point

# An outlier of the default fit comes back if the loss would now give it this weight: 4.8σ off at the default α.
LET_GO = 0.01
# So does one within this many standard errors of its fitted value, as at the end of a curve that it alone shows.
UNSURE = 4.0
# The prior variances move this many times for each weighing of the rows.
UPDATES = 3
# The squared t-value that is expected of a curve and of a product, and how far off the log of that may be. The
# straight terms are expected to be as a ridge finds them.
EXPECTED, DOUBT, STRAIGHT_DOUBT = {CURVE: 0.5, PRODUCT: 0.25}, 3.0, 2.0
# A kept term has this many times the variance of a strong one, whose squared t-value is the number of cases.
UNSHRUNK = 1e6
# A curve or a product stays if it moves the fit by this many squared standard errors. The weakest columns leave
# while together they hold under this share of the degrees of freedom.
WORTHWHILE, NEGLIGIBLE = 0.3, 0.02


@dataclass(frozen=True)
class Shrunken:
    equation: Equation
    eta: Floats
    deleted: Floats
    """Each row's linear predictor in the fit without it."""
    used: Mask
    """The rows that have weight."""
    optimism: float
    """The share by which a new row's squared error exceeds theirs, since they all helped to choose the priors."""
    gain: float
    """What the fit gains over a constant on those, in -2 log-likelihood."""
    adopted: bool = False
    """Whether the default fit's outliers were fitted as a second population."""


@dataclass(frozen=True)
class WeighedRows:
    loss: Dpd
    cases: Cases
    doubted: Mask
    """These rows have no weight unless the fit without them finds them plausible."""
    eta: Floats
    deleted: Floats
    reach: Floats | None = None
    """How far off each `eta` could be, once a fit wider than the default has judged them."""

    def on(self, rows: Indices) -> WeighedRows:
        cases = self.cases.subset(self.cases.frequencies * np.isin(np.arange(len(self.eta)), rows))
        return WeighedRows(self.loss.on(rows), cases, self.doubted[rows], self.eta[rows], self.deleted[rows])


class Learner:
    posterior: Posterior

    def __init__(self, terms: Basis, rows: WeighedRows, method: Estimator, point: Point) -> None:
        self.terms, self.rows, self.sample = terms, rows, method.sample
        self._weigh()
        asked = [*self.sample.structure.curved, *np.ravel(self.sample.structure.crossed)]
        chosen = np.isin(terms.cols, self.sample.groups.complete(np.union1d(point.line.cols, asked).astype(np.intp)))
        if not method.start.dense and suffice(self.regression, np.flatnonzero(chosen)):
            self.terms = terms = terms.only(chosen)
            self._weigh()
        common = self.regression.ridge(self.regression.y)[0] if len(terms.cols) else 1.0
        self.priors, self.variances = Priors(common, 1 / self.regression.total), np.full(len(terms.cols), common)
        self.priors.expect(STRAIGHT, common, STRAIGHT_DOUBT)
        # Among thousands of columns a ridge shows no single one, so those of a sparse fit begin as large as they are.
        if not method.start.dense:
            sizes = np.bincount(point.line.cols, point.line.coef, self.sample.p)[terms.cols] * terms.scales
            sizes = (sizes / self.sample.law.scaling[1]) ** 2 / self.regression.posterior(self.variances).dispersion
            self.variances = np.clip(sizes, common, np.exp(self.priors.logs[-1]))

    def _weigh(self) -> None:
        rows, cases = self.rows, self.rows.cases.weights
        scoring = rows.loss.scoring(rows.eta, rows.deleted, cases * ~rows.doubted)
        self.used = ~rows.doubted
        if rows.reach is not None:
            within_reach = np.abs(scoring.response - rows.eta) < rows.reach
            self.used |= scoring.plausible | (rows.loss.weights(rows.deleted) > LET_GO) | within_reach
        self.used &= scoring.weights > 0
        self.y, weights = np.where(self.used, scoring.response, 0), np.where(self.used, cases * scoring.weights, 0)
        self.regression = regression(self.terms, self.y, weights, float(cases @ self.used), scoring.dispersion)

    def step(self, learn: bool = True) -> float:
        """Weigh the rows, move the priors, and take a scoring step. Returns its length in standard errors."""
        if self.rows.reach is not None:
            self._weigh()
        kept = np.isin(self.terms.cols, self.sample.keep).nonzero()[0]
        for update in range(UPDATES * learn + 1):
            if update and len(self.variances):
                self.variances = self.priors.updated(self.terms, self.posterior)
            self.variances[kept] = UNSHRUNK * self.regression.count / self.regression.total
            self.posterior = self.regression.posterior(self.variances)
        rows, weights = self.rows, self.regression.weights
        self.eta, doubts = self.regression.fitted(self.posterior)
        eta, move = self.eta, self.eta - rows.eta
        squares = float(weights[self.used] @ move[self.used] ** 2)
        if not rows.loss.law.continuous:  # far from its fit, a scoring step can overshoot by any amount
            excess = max(1, np.sqrt(squares / self.regression.total), np.abs(move[self.used]).max() / 4)
            eta = eta - move * (1 - 1 / excess)
        reach = UNSURE * np.sqrt(doubts * self.posterior.dispersion)
        self.rows = replace(rows, eta=eta, deleted=eta - self._pulls(doubts * weights), reach=reach)
        return float(np.sqrt(squares / self.posterior.dispersion / (1 + self.posterior.shares.sum())))

    def _pulls(self, leverage: Floats) -> Floats:
        """How far each row draws its own fitted value: one case of it, or all the rows of its sample or cluster."""
        cases, residuals = self.rows.cases, np.where(self.used, self.y - self.eta, 0)
        leverage = np.clip(leverage, 0, 1 - 1e-9) / np.maximum(cases.frequencies, 1)
        pulls, roots = residuals * leverage / (1 - leverage), self.regression.roots
        if (codes := cases.together.clusters) is not None and len(pulls) <= HELD_ROWS:
            order = (weighed := np.flatnonzero(roots))[np.argsort(codes[weighed], kind="stable")]
            for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
                if len(rows) > 1:
                    left = np.eye(len(rows)) - self.regression.hat(self.posterior, rows)
                    pulls[rows] = solve_grams(left, roots[rows] * residuals[rows]) / roots[rows] - residuals[rows]
        return pulls

    def scores(self) -> Floats:
        return self.regression.weights * np.where(self.used, self.y - self.rows.deleted, 0)

    def add(self, kind: int, derived: Sequence[Derived]) -> None:
        self.priors.expect(kind, variance := EXPECTED[kind] / self.regression.total, DOUBT)
        self.terms = self.terms.adding(derived)
        self.variances = np.append(self.variances, np.full(len(self.terms.blocks) - len(self.variances), variance))

    def prune(self, columns: bool = True) -> None:
        """Leave out what adds next to nothing, so that the model can be read."""
        terms, posterior, k = self.terms, self.posterior, len(self.terms.cols)
        moves = np.bincount(terms.blocks, posterior.b**2 * self.regression.lengths)
        kept = moves[terms.blocks] > WORTHWHILE * posterior.dispersion
        shares = np.bincount(terms.blocks[:k], posterior.shares[:k])
        weakest = (order := np.argsort(shares))[np.cumsum(shares[order]) < NEGLIGIBLE * (1 + shares.sum()) * columns]
        parents = np.isin(terms.cols, [j for one in terms.only(kept).derived for j in one.cols])
        kept[:k] = ~np.isin(terms.blocks[:k], weakest) | np.isin(terms.blocks[:k], terms.blocks[:k][parents])
        self.terms, self.variances = terms.only(kept), self.variances[kept]
        self.posterior = replace(posterior, b=posterior.b[kept])
        self.regression.centres = self.regression.centres[kept]

    def carry(self, columns: Columns, rows: WeighedRows) -> None:
        """From the rows that were learned on to all."""
        self.terms, b = replace(self.terms, columns=columns), self.posterior.b
        eta = np.concatenate([b @ Z for _, Z in self.terms.pieces()]) + self._intercept()
        self.rows = replace(rows, eta=eta, deleted=eta, reach=np.zeros(len(eta)))
        self.step()

    def _intercept(self) -> float:
        return self.regression.level - float(self.posterior.b @ self.regression.centres)

    def result(self) -> Shrunken:
        terms, posterior, solved = self.terms, self.posterior, self.regression
        centre, unit = self.sample.law.scaling
        units = unit / terms.scales
        coef = posterior.b * units
        intercept = centre + unit * self._intercept() - coef[: len(terms.cols)] @ terms.columns.centre[terms.cols]
        equation = Equation(
            terms.cols,
            terms.derived,
            coef,
            float(intercept),
            lambda places: solved.root(posterior, places) * units[places, None],
        )
        left = max(solved.count - float(posterior.shares.sum()), solved.count / 3)
        optimism = min(2 * self.priors.adaptivity / left, 1.0)  # as in generalised cross-validation
        deleted = self.eta + self.rows.deleted - self.rows.eta
        errors = solved.weights @ np.where(self.used, self.y - deleted, 0) ** 2 * (1 + optimism) + 1e-300
        gain = solved.count * float(np.log(solved.squares / errors))
        return Shrunken(equation, self.eta, deleted, self.used, optimism, gain)
