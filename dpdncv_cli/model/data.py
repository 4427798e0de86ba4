"""A fitted model: all that is needed to predict, and nothing of the columns that were not selected."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.basis.derived import Derived, derived_values
from dpdncv_cli.core.families.densities import Density, make_density
from dpdncv_cli.core.families.spread import Curve, Spread
from dpdncv_cli.core.inference.domain import Domain
from dpdncv_cli.core.inference.sandwich import Sandwich
from dpdncv_cli.data import Feature, Reading
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.design import Classes
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import BelowLimit, require_explaining

Scales = tuple[Floats | float, Floats | float]
"""Each row's σ over the typical row's, and the fitted value's factor in that."""


@dataclass(frozen=True)
class Noise:
    """How a row's σ and its prediction interval follow from the model's `sigma`."""

    working_sigma: float = 1.0
    """The typical row's σ in the descent, which is the unit of the geometry."""
    spread: Spread = field(default_factory=Spread)
    drivers: list[Feature] = field(default_factory=list)
    """The term of each curve in `spread.by`."""
    weights_column: str | None = None
    typical_weight: float = 1.0
    extra_variance: float = 0.0
    """What a new row's error adds to σ², as a share of it, beside the variance of its fitted value."""
    fit_variance: float = 1.0
    """The share of the covariance that counts towards that variance."""
    tails: Curve | None = None
    """The factor by which an interval of each level is wider than the error law has it."""

    @property
    def features(self) -> list[Feature]:
        """What a row's σ depends on beside its fitted value: the drivers, then any case weight."""
        name = self.weights_column
        return self.drivers if name is None else [*self.drivers, Feature(name, name)]

    def scales(self, fitted: Floats, extras: Floats) -> Scales:
        """For rows with these fitted values and `features`."""
        known: Floats | float = 1.0
        if self.weights_column is not None:
            known = np.sqrt(self.typical_weight / np.where(extras[:, -1] > 0, extras[:, -1], np.nan))
        return self.spread.scales(fitted, extras[:, : len(self.drivers)], known)


@dataclass(frozen=True)
class Quasi:
    """How the rows of a quasi-Poisson fit are judged."""

    dispersion: float
    """Of the negative binomial law, which judges them under `poisson` too."""
    edge: float
    """The normal score from which a row loses weight."""
    ceiling: float | None
    """The least count of a cluster of spikes, if there was one."""


@dataclass(frozen=True)
class Link:
    """What the model of a binary or count response needs beside its line."""

    classes: Classes | None
    trials: Feature | None
    offset: Feature | None
    information: float
    """That of the typical row, against which the geometry weighs the others."""
    quasi: Quasi | None = None

    @property
    def features(self) -> list[Feature]:
        return [feature for feature in (self.trials, self.offset) if feature]


@dataclass(frozen=True)
class Standing:
    """How far a selected term can be trusted."""

    p_adjusted: float | None = None
    more_stand_ins: int = 0
    """Beyond those that the model lists."""
    group: str | None = None
    group_p_value: float | None = None


@dataclass(frozen=True)
class Details:
    """The part of a model that is not public."""

    features: list[Feature]
    """The terms that are read from a table."""
    positions: list[int]
    """Where each selected term stands among all of them."""
    width: int
    has_intercept: bool
    select: str
    violation: float | None
    least_eigenvalue: float | None
    sandwich: Sandwich | None
    array_width: int | None = None
    """The number of columns of the array that was fitted, if it was an array."""
    log_response: bool = False
    noise: Noise = field(default_factory=Noise)
    na: tuple[str, ...] = ()
    """The spellings that --na made missing, as they are in new data too."""
    standings: dict[str, Standing] = field(default_factory=dict)
    """Of the terms that were selected, and not kept. Empty if they are not known."""
    kept: tuple[str, ...] = ()
    decided_by: dict[str, int] = field(default_factory=dict, kw_only=True)
    """The terms that one row decides, each with that row of the input."""
    samples: int | None = None
    """Their number, if some rows are replicates."""
    link: Link | None = None
    below_limit: BelowLimit | None = None
    derived: list[Derived] = field(default_factory=list)
    """The curves and then the products, of `features`. In the coefficients they follow those."""
    domain: Domain | None = None
    """Of `features`. Older files have none."""
    reading: Reading | None = None
    """How the fit read its table. Older files do not say."""

    @property
    def reported(self) -> Indices:
        """The rows of the geometry that are the intercept if any, the coefficients and σ.

        Its others are the further ways in which a curve could differ.
        """
        widths = [1] * (self.has_intercept + len(self.features)) + [one.width for one in self.derived]
        return np.cumsum([0, *widths])


@dataclass(frozen=True, eq=False)
class ModelData:
    """The contents of a model. `details`, `rows`, `freedom` and `density` are not part of the public API."""

    response: str
    method: str
    penalty: str | None
    alpha: float | None
    lam: float | None
    gamma: float | None
    ridge: float
    errors: str
    df: float | None
    intercept: float
    coefficients: dict[str, float]
    """The selected and kept terms."""
    sigma: float
    """The errors' standard deviation: the typical row's or, with case weights, that of a row of weight 1.

    NaN for a binary or count response.
    """
    sigma_held: bool
    hbic: float
    """NaN under the goal `predict`."""
    n: int
    p: int
    converged: bool
    cutoff: float
    outlier_rows: list[int]
    """Counted from 1, as in the input."""
    warnings: list[str]
    stand_ins: dict[str, list[str]]
    """For each term that has any, the columns that could take its place, the likeliest first."""
    family: str
    dispersion: float | None
    """Of `negbin`, whose variance is μ + `dispersion` μ²."""
    goal: str
    details: Details = field(repr=False)
    rows: Sheet | None = field(default=None, repr=False)
    """The weight table of the rows that were fitted, which a file does not hold."""

    @property
    def spread(self) -> str:
        """What σ changes with: `fitted` (the fitted value, and any of `spread_by`), `columns`, or `constant`."""
        spread = self.details.noise.spread
        return "fitted" if spread.fitted else "columns" if spread.by else "constant"

    @property
    def spread_by(self) -> list[str]:
        """The columns that σ depends on."""
        return list(dict.fromkeys(feature.column for feature in self.details.noise.drivers))

    @property
    def classes(self) -> list[str] | None:
        """The labels that count as 0 and as 1."""
        link = self.details.link
        return link.classes.names if link and link.classes else None

    @property
    def coef(self) -> Floats:
        """One coefficient per column of a numeric X, 0 where it was not selected. Curves and products have none."""
        coef = np.zeros(max([self.details.width, *(j + 1 for j in self.details.positions)]))
        coef[self.details.positions] = list(self.coefficients.values())[: len(self.details.positions)]
        return coef

    @property
    def freedom(self) -> float:
        """The residual degrees of freedom."""
        details = self.details
        if details.sandwich:
            return details.sandwich.df
        sound = (details.samples or self.n) * (1 - min(len(self.outlier_rows) / self.n, 0.5))
        used = len(self.coefficients) if self.goal == "explain" else 0  # its σ is that of rows that were left out
        return max(sound - used - details.has_intercept, sound / 10, 1.0)

    @property
    def density(self) -> Density:
        return make_density(self.errors, self.df)


def fitted_values(model: ModelData, X: Floats) -> Floats:
    """For rows that hold the model's features. Summed term by term, so no row's value depends on the others."""
    fitted, derived = np.full(len(X), model.intercept), (one.on(X)[0] for one in model.details.derived)
    for column, coefficient in zip(chain(X.T, derived), model.coefficients.values(), strict=True):
        fitted += column * coefficient
    return fitted


def standardised_terms(model: ModelData, X: Floats, purpose: str) -> Floats:
    """The geometry's design for rows that hold the model's features."""
    if model.details.derived:
        X = np.hstack([X, derived_values(model.details.derived, X).T])
    return sandwich_for(model, purpose).design(X)


def typical_sigma(model: ModelData) -> float:
    return model.sigma / math.sqrt(model.details.noise.typical_weight)


def fitted_scale(model: ModelData, y: Floats) -> Floats:
    """Responses on the scale that was fitted: NaN where one has no log."""
    return np.log(np.where(y > 0, y, np.nan)) if model.details.log_response else y


def sandwich_for(model: ModelData, purpose: str) -> Sandwich:
    """The model's geometry, or an error that says why it has none."""
    if model.details.sandwich is not None:
        return model.details.sandwich
    require_explaining(model.goal, purpose)
    if model.method != "dpd":
        raise needs_dpd(purpose, model.method)
    raise InputError(f"{purpose} is not available: the fit is not a strict local minimum. See its warnings.")


def needs_dpd(purpose: str, method: str) -> InputError:
    return InputError(
        f"{purpose} rests on the derivatives of the DPD loss, so it does not apply to --method {method}. "
        "Use --method dpd; with --alpha 0 that is least squares."
    )
