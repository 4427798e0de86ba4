"""Information criteria: a fit's mean deviance, plus a complexity penalty for each selected term.

    criterion = mean deviance + penalty per term × number of selected terms

All of it is per row, so the usual criteria are divided by n. The mean deviance is the mean -2 log-likelihood, or
log σ² for a continuous response.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dpdncv_cli.core.arrays import Floats, require_finite
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.tuning.path import FitMethod, PathFit

# Fewer rows count as this many, the least for which log log n is positive.
MIN_CRITERION_ROWS = 3
# Scores this close are of one fit, reached twice to the solver's tolerance.
TIE_TOLERANCE = 1e-6


def hbic_penalty(n: float, p: int) -> float:
    """The high-dimensional BIC's penalty for one term, in -2 log-likelihood: log log n × log max(p, 2).

    See Wang, Kim and Li (2013).
    """
    return math.log(math.log(n)) * math.log(max(p, 2))


# Each criterion's penalty per term, for n rows and p columns.
CRITERION_PENALTIES: dict[str, Callable[[int, int], float]] = {
    "hbic": lambda n, p: hbic_penalty(n, p) / n,
    # For fits that stay shrunk. With few columns HBIC's penalty falls under BIC's, and lets noise in.
    "auto": lambda n, p: max(hbic_penalty(n, p), math.log(n) + 2) / n,
    "ebic": lambda n, p: (math.log(n) + 2 * math.log(p)) / n,
    # BIC in the form that robust methods use, with log σ where least squares has log σ², which doubles its penalty.
    "bic": lambda n, p: 2 * math.log(n) / n,
}


@dataclass(frozen=True)
class InformationCriterion:
    """One criterion, for a table of a given size."""

    penalty_per_term: float

    @classmethod
    def from_name(cls, name: str, n: int, p: int) -> InformationCriterion:
        """The criterion of this name in `CRITERION_PENALTIES`, for n rows and p columns."""
        return cls(CRITERION_PENALTIES[name](max(n, MIN_CRITERION_ROWS), p))

    @classmethod
    def for_sample(cls, name: str, sample: Sample) -> InformationCriterion:
        """The criterion of this name for a sample's independent cases and free terms.

        In a multinomial model a column is searched for once, but has a coefficient for each linear predictor. Each
        beyond the first pays 2/n, twice what noise would gain.
        """
        n = round(sample.cases.total_weight)
        search_penalty = cls.from_name(name, n, sample.n_free_terms).penalty_per_term
        n_extra_coefficients = sample.distribution.n_linear_predictors - 1
        extra_penalty = 2 * n_extra_coefficients / max(n, MIN_CRITERION_ROWS)
        return cls(search_penalty + extra_penalty)

    def values(self, fits: list[PathFit]) -> Floats:
        """The criterion of each fit: (len(fits),)."""
        return np.array([fit.mean_deviance + self.penalty_per_term * fit.n_selected for fit in fits])

    def compute_path(self, method: FitMethod) -> list[PathFit]:
        """A method's fits from the sparsest on, as far as this criterion could want them."""
        return method.fit_path(partial(self.should_stop, patience=method.patience))

    def should_stop(self, fits: list[PathFit], patience: int) -> bool:
        """Whether the last fit is larger than the best one, and worse by the penalty of `patience` terms."""
        values = self.values(fits)
        best = int(values.argmin())
        is_larger = fits[-1].n_selected > fits[best].n_selected
        return is_larger and values[-1] > values[best] + patience * self.penalty_per_term


def index_of_minimum(values: Floats) -> int:
    """The index of the least value, ignoring NaN. Of tied ones, as for one fit over a range of λ, it is the middle."""
    minimum = np.fmin.reduce(values)
    require_finite(minimum)
    tied = np.flatnonzero(values <= minimum + TIE_TOLERANCE)
    return int(tied[len(tied) // 2])


def best_by_bic(method: FitMethod) -> PathFit:
    """The fit of a method's path with the least mean deviance + 2 log(n)/n per term: BIC with its penalty doubled."""
    criterion = InformationCriterion.for_sample("bic", method.sample)
    fits = criterion.compute_path(method)
    return fits[index_of_minimum(criterion.values(fits))]
