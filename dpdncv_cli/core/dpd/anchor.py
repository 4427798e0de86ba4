"""The start in working units: what every fit of a path begins from and is measured against."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpdncv_cli.core.families.densities import Normal, make_density
from dpdncv_cli.core.families.location_scale import LocationScale
from dpdncv_cli.core.families.scale import law_scale
from dpdncv_cli.core.penalties import make_penalty
from dpdncv_cli.core.sample import Sample, Units
from dpdncv_cli.core.solver import Problem, Solution, refit
from dpdncv_cli.core.starts.start import Start
from dpdncv_cli.core.subsets import Weighting
from dpdncv_cli.options import FitOptions

# The loss's curvature at the start, in working units. It must stay above the penalty's concavity;
# nearer to 1, SCAD shrinks true coefficients for longer than noise needs to be kept out.
CURVATURE = 0.5
# Q falls without bound as σ → 0. A path ends where σ is under this share of the start's.
COLLAPSED = 0.57
# An α resists the rows that the start set aside if it leaves them less than this mean weight.
SHUT_OUT = 0.1
# σ is estimated with β only if that keeps it within a band about the start's. Above, outliers have got
# their weight back; below, the fit is drawing on to a core of the rows. `--select auto` gives up sooner
# than the paper's criteria do, since such a fit calls the tails of real errors outliers.
SWOLLEN, TIGHT, TIGHT_FOR_AUTO = 1.4, 1 / 1.4, 0.9
# Under the model, the two estimates of σ differ by about this much over the root of the number of rows.
CHANCE_GAP = 0.4


@dataclass(frozen=True)
class Anchor:
    start: Start
    family: LocationScale
    problem: Problem
    """With σ estimated."""
    begin: Solution
    origin: float
    """The λ that keeps noise out at the start's σ, in the response's units."""
    to_law: float
    """The error law's σ over a normal's, for the start's residuals."""
    tight: float
    """The least share of the expected σ at which an estimate of it is believed."""

    @property
    def units(self) -> Units:
        return self.problem.units

    @property
    def sigma(self) -> float:
        return self.begin.nuisance

    @cached_property
    def free(self) -> Solution | None:
        """The fit of β and σ on the start's columns with no penalty, or None if it collapses."""
        return refit(replace(self.problem, ridge=0.0), self.begin)

    @property
    def swollen(self) -> bool:
        """Whether estimating σ lets the start's outliers back in."""
        return self.free is not None and self.free.nuisance > SWOLLEN * self.sigma

    def believes(self, sigma: float | None, expected: float) -> bool:
        """Whether an estimate of σ is in the band. At α = 0 it has no say in the weights, so any is."""
        lowest = max(expected * self.tight, self.units.least_sigma)
        return sigma is not None and (not self.family.alpha or lowest <= sigma <= SWOLLEN * expected)

    def resists(self) -> bool:
        """Whether this α keeps the start's outliers out, if only with σ held. At 0 every row counts."""
        if not self.family.alpha:
            return False
        eta = self.begin.b @ self.units.design(self.begin.cols)
        weights = self.family.at(self.units.y, eta, self.sigma).w[~self.start.trusted]
        return not self.swollen or bool(len(weights) and weights.mean() < SHUT_OUT)

    def with_all_rows(self, sample: Sample, free: Solution) -> Start:
        """The start for an α at which the outliers count whatever σ is."""
        every = np.ones(sample.n, dtype=bool)
        return replace(
            self.start,
            line=self.units.line(free.cols, free.b),
            sigma=free.nuisance * self.units.unit / self.to_law,
            trusted=every,
            rows=Weighting.of(every * sample.shares, self.start.scales, sample.robust.least_sigma),
            exact=self.start.exact and not self.swollen,
        )


def anchor_at(sample: Sample, options: FitOptions, start: Start, max_size: int) -> Anchor:
    """Choose the working units, so that the fit does not depend on those of the data."""
    family = LocationScale(make_density(options.errors, options.df), float(options.alpha or 0), start.scales)
    # The start measures the errors as if they were normal.
    r = ((sample.y - start.line.predict(sample.X)) / start.scales.tau)[start.trusted] / start.sigma
    to_law = 1.0 if start.exact else law_scale(family.density, r) / law_scale(Normal(), r)
    sigma = start.sigma * to_law
    unit = sigma / family.sigma_with_curvature(CURVATURE) if options.standardize else 1.0
    units = sample.units(sample.classical(start.trusted, options.standardize), unit)
    begin = Solution(*units.coefficients(start.line), sigma / unit)
    curvature = family.curvature(sigma / unit)
    origin = curvature * sigma * family.noise * math.sqrt(2 * math.log(max(sample.rank, 2)) / sample.count)
    if not options.standardize:
        spreads = sample.classical(start.trusted).scale
        origin *= float(np.median(spreads[np.isfinite(spreads)])) if np.isfinite(spreads).any() else 1
    problem = Problem(
        units,
        family,
        make_penalty(options.penalty or "lasso", options.gamma),
        options.tol,
        options.max_iter,
        ridge=options.ridge * (curvature if options.standardize else 1),
        floor=(COLLAPSED if family.alpha or options.lam is None else 1e-6) * begin.nuisance,
        max_size=sample.n if start.exact else max(max_size, len(begin.cols)),
        groups=sample.group_norms(units, start.trusted, options.standardize),
    )
    tight = TIGHT_FOR_AUTO - CHANCE_GAP / math.sqrt(sample.count) if options.selector == "auto" else TIGHT
    return Anchor(start, family, problem, begin, origin, to_law, tight)
