"""What every fitting method provides: a path of fits from the sparsest to the fullest, usually over a grid of λ."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import MIN_SCALE, Floats, require_finite
from dpdncv_cli.core.basis.standardisation import Coefficients
from dpdncv_cli.core.families.densities import ErrorDensity
from dpdncv_cli.core.families.distribution import Distribution
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.solver.descent import PenalisedProblem
from dpdncv_cli.core.tuning.trimming import trim_share_for
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import FitOptions

# Cross-validation aims at prediction, so its fits may have up to this many columns for each row,
CV_MAX_SIZE_SHARE = 0.75
# and this many in all.
CV_MAX_SIZE = 500
# Under an information criterion, a fit needs this many rows for each column.
MIN_ROWS_PER_SELECTED_COLUMN = 3
# The share of outliers that cross-validation assumes for a method which does not estimate it.
ASSUMED_OUTLIER_SHARE = 0.2
# Two λ that differ by less than this, relatively, are the same value but for rounding.
LAMBDA_TOLERANCE = 1e-9


@dataclass(frozen=True)
class PathFit:
    """One fit of a path, in the data's units."""

    lam: float | None
    """None for a method that has no λ."""
    coefficients: Coefficients
    distribution: Distribution
    """The response's distribution, with its nuisance parameter (σ or the dispersion) as it is reported."""
    mean_deviance: float
    """What the information criteria take for -2 log-likelihood, per row: log σ² for a continuous response."""
    n_selected: int
    """The number of penalised terms that are not zero."""
    converged: bool = True
    kkt_violation: float | None = None
    """The largest breach of the first-order (Karush-Kuhn-Tucker) conditions, if the method measures it."""
    is_shrunk: bool = True
    """Whether the penalty acts on any term."""
    is_nuisance_fixed: bool = False
    """Whether the nuisance parameter was held, and not estimated with β."""
    has_inflated_scale: bool = False
    """Whether it was held because estimating it let the outliers back in."""
    is_unpenalised_refit: bool = False
    """Whether this is the fit of its columns with no penalty, and so not a minimum of the objective at its λ."""
    problem: PenalisedProblem | None = None
    """The objective that it minimises, if the solver found it."""
    separation_direction: Coefficients | None = None
    """Under separation, where a prior has to hold the coefficients: how far they went without it."""

    @property
    def lam_or_zero(self) -> float:
        """λ, or 0 for a method that has none."""
        return self.lam or 0.0


class ScoredPath(NamedTuple):
    """A path, with the scores by which one of its fits was chosen."""

    fits: list[PathFit]
    """From the sparsest to the fullest."""
    scores: Floats
    """(len(fits),): each fit's criterion or cross-validated error. Lower is better."""
    chosen_index: int


class LambdaGrids(NamedTuple):
    """The two halves of a path's grid of λ, each in the order in which it is fitted."""

    upward: list[float]
    """Rising, from the initial λ itself."""
    downward: list[float]
    """Falling, from one step under the initial λ."""


StoppingRule = Callable[[list[PathFit]], bool]
"""Says from the fits so far, the sparsest first, whether a path has gone far enough."""


class FitMethod(ABC):
    """A way to fit a sample, which gives a sequence of fits to choose from."""

    patience = 30
    """A path goes on until it is worse than its best fit by the criterion's penalty for so many columns.

    The default is large because a lasso takes noise in before it fits better.
    """

    def __init__(self, sample: Sample, options: FitOptions) -> None:
        self.sample = sample
        self.options = options

    @abstractmethod
    def fit_path(self, should_stop: StoppingRule) -> list[PathFit]:
        """Fits from the sparsest to the fullest. The path may end as soon as `should_stop` says so."""

    def final_refit(self, fit: PathFit) -> PathFit:
        """A chosen fit as it is reported. By default that is the fit itself."""
        return fit

    def path_fit_from_sigma(
        self, lam: float | None, coefficients: Coefficients, sigma: float, criterion_scale: float | None = None
    ) -> PathFit:
        """A fit from a method's coefficients and its residual scale `sigma`, which is in working units.

        The mean deviance is 2 log σ in the data's units, with `criterion_scale` in place of `sigma` if it is given.
        Both scales are at least `MIN_SCALE`.
        """
        distribution = self.sample.distribution
        _, response_scale = distribution.centre_and_scale
        if criterion_scale is None:
            criterion_scale = sigma
        return PathFit(
            lam=lam,
            coefficients=coefficients,
            distribution=distribution.rescaled(math.log(max(sigma, MIN_SCALE))),
            mean_deviance=2 * math.log(max(criterion_scale, MIN_SCALE) * response_scale),
            n_selected=len(coefficients.cols) - len(self.sample.unpenalised_cols),
        )

    @property
    def held_out_weights(self) -> Floats | float:
        """How much each row's squared error counts in cross-validation: (n,), or one number for all."""
        return 1.0

    @property
    def trim_share(self) -> float:
        """The share of the held-out rows, those with the largest errors, that cross-validation leaves out."""
        return trim_share_for(ASSUMED_OUTLIER_SHARE)

    @staticmethod
    def robustness_weights(s: Floats, density: ErrorDensity, alpha: float) -> Floats:
        """The weight, from 0 to 1, of a row with each standardised residual s.

        By default it is (f(s) / f(0))^α, where f is `density`.
        """
        return density.dpd_weights(s, alpha)


class PathMethod(FitMethod):
    """A method with a λ. Its path walks up and down from `initial_lambda`, by factors of `LAMBDA_RATIO`."""

    LAMBDA_RATIO = 1.1
    MAX_STEPS_UP = 60
    MAX_STEPS_DOWN = 50
    initial_lambda: float

    @abstractmethod
    def fit_lambdas(self, lams: Iterable[float], upward: bool) -> Iterator[PathFit]:
        """Yield the fit at each λ in turn, moving away from `initial_lambda`.

        A fit that fails, as by taking too many columns, is skipped on the way up and ends the way down.
        """

    def max_size(self) -> int:
        """The most penalised columns that a fit may have, which depends on how λ is chosen.

        With m the number of cases, or as few as sampling weights leave, less that of unpenalised terms, it is about:

            at a given λ (the selector "fixed")    m - 1, or p with a ridge
            under cross-validation                 0.75 m up to `CV_MAX_SIZE`, or that limit itself with a ridge
            otherwise                              m / 3, and at least 1
        """
        sample = self.sample
        n_unpenalised = len(sample.unpenalised_cols) + int(sample.has_intercept)
        if self.options.selector == "fixed":
            if self.options.ridge:
                return sample.p
            return round(sample.cases.total_frequency) - n_unpenalised - 1
        residual_df = min(sample.n_effective, round(sample.cases.total_weight)) - n_unpenalised
        if self.options.selector == "cv":
            if self.options.ridge:
                return CV_MAX_SIZE
            return min(int(CV_MAX_SIZE_SHARE * residual_df), CV_MAX_SIZE)
        return max((residual_df + 1) // MIN_ROWS_PER_SELECTED_COLUMN, 1)

    def fit_path(self, should_stop: StoppingRule, anchor: float | None = None) -> list[PathFit]:
        """Walk up until the fit is empty, then down until `should_stop`. Returns the fits by falling λ.

        With `anchor`, the grid is shifted to pass through that λ.
        """
        grids = self.lambda_grids(anchor or self.initial_lambda)
        fits: list[PathFit] = []
        for fit in self.fit_lambdas(grids.upward, upward=True):
            fits.insert(0, fit)
            if fit.n_selected == 0:
                break
        for fit in self.fit_lambdas(grids.downward, upward=False):
            fits.append(fit)
            if should_stop(fits):
                break
        return fits

    def fit_at(self, lam: float) -> PathFit | None:
        """The fit at one λ, reached through the grid's values on the way to it. None if the path fails before then."""
        grids = self.lambda_grids(self.initial_lambda)
        is_upward = lam >= self.initial_lambda * (1 - LAMBDA_TOLERANCE)
        on_the_way = [step for step in grids.upward if step < lam * (1 - LAMBDA_TOLERANCE)]
        on_the_way += [step for step in grids.downward if step > lam * (1 + LAMBDA_TOLERANCE)]
        fits = list(self.fit_lambdas([*on_the_way, lam], is_upward))
        if fits and fits[-1].lam == lam:
            return fits[-1]
        return None

    def fit_at_or_raise(self, lam: float) -> PathFit:
        """The fit at a λ that the user gave. Raises `InputError` if there is none."""
        fit = self.fit_at(lam)
        if fit is None and lam == 0:
            raise InputError(
                "The plain model of --select none or --lambda 0 has too many terms for the rows. "
                "Name fewer columns in --x, or leave the option out to have some selected."
            )
        if fit is None:
            raise InputError(
                f"At --lambda {lam:g} the fit takes as many columns as there are rows. "
                "Give a larger λ, or leave it to be chosen."
            )
        return fit

    def lambda_grid(self) -> list[float]:
        """Every λ that the path may have, falling."""
        grids = self.lambda_grids(self.initial_lambda)
        return grids.upward[::-1] + grids.downward

    def lambda_grids(self, anchor: float) -> LambdaGrids:
        """The values anchor × LAMBDA_RATIO^i for whole i, divided at the one nearest to `initial_lambda`."""
        require_finite(self.initial_lambda / anchor)
        initial_power = round(math.log(self.initial_lambda / anchor, self.LAMBDA_RATIO))
        powers = np.arange(initial_power - self.MAX_STEPS_DOWN, initial_power + self.MAX_STEPS_UP, dtype=float)
        rising = anchor * self.LAMBDA_RATIO**powers
        upward = rising[self.MAX_STEPS_DOWN :]
        downward = rising[: self.MAX_STEPS_DOWN][::-1]
        return LambdaGrids(upward=upward.tolist(), downward=downward.tolist())
