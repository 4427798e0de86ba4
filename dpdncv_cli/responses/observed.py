"""The responses of some rows, with their auxiliary columns and frequencies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.dependence import renumber_codes

# Roles among the auxiliary columns that no option names: the fit itself supplies them.
RELIABILITY = "reliability"
ABSORBED = "absorbed"
COMPETING_ETA = "competing eta"
MATCHED_SET = "matched set"


@dataclass(frozen=True)
class Observed:
    """The observed values of n rows. Every array has the shape (n,)."""

    y: Floats
    """The response in its own units, or the code of its label. NaN where it is not known."""
    auxiliary: dict[str, Floats]
    """The further columns that the distribution depends on, by their roles, such as `offset` or `trials`."""
    frequencies: Floats
    """The number of cases that each row stands for."""
    cluster_codes: Indices | None = None
    """A code for each row's sample, cluster or run of periods. None if the rows are independent."""
    sampling_weights: Floats | None = None
    """How much each case of a row matters, with a mean of 1 in the whole table. None if all matter equally."""

    @classmethod
    def with_unit_frequencies(cls, y: Floats, auxiliary: dict[str, Floats]) -> Observed:
        """Return independent rows that are one case each."""
        return cls(y, auxiliary, np.broadcast_to(1.0, len(y)))

    @classmethod
    def concatenate(cls, parts: Sequence[Observed]) -> Observed:
        """Join the rows of several parts, as one case each. Their frequencies, weights and clusters are not kept."""
        y = np.concatenate([part.y for part in parts])
        auxiliary = {}
        for role in parts[0].auxiliary:
            auxiliary[role] = np.concatenate([part.auxiliary[role] for part in parts])
        return cls.with_unit_frequencies(y, auxiliary)

    def auxiliary_or(self, role: str, default: float) -> Floats:
        """Return the auxiliary column with this role, or a read-only column of `default` if there is none."""
        if role in self.auxiliary:
            return self.auxiliary[role]
        return np.broadcast_to(default, len(self.y))

    @property
    def trials(self) -> Floats:
        """The number of binomial trials in one case of each row. It is 1 for every other kind of response."""
        return self.auxiliary_or("trials", 1.0)

    @property
    def reliability(self) -> Floats | None:
        """Each row's precision relative to that of a row with no imputed cell. None if no cell was imputed."""
        return self.auxiliary.get(RELIABILITY)

    @property
    def absorbed_effects(self) -> Floats | float:
        """What the absorbed levels add to each row's linear predictor."""
        return self.auxiliary.get(ABSORBED, 0.0)

    @property
    def matched_sets(self) -> Indices | None:
        """A code for each row's matched set, or None if the rows are not matched."""
        if MATCHED_SET not in self.auxiliary:
            return None
        return renumber_codes(self.auxiliary[MATCHED_SET].astype(np.intp))

    @property
    def y_per_trial(self) -> Floats:
        """The response on the scale of a prediction: the share of successes, and otherwise `y` itself."""
        return self.y / self.trials

    @property
    def weights(self) -> Floats:
        """How much each row matters in an estimate for the population: its frequency times any sampling weight."""
        if self.sampling_weights is None:
            return self.frequencies
        return self.frequencies * self.sampling_weights

    @property
    def effective_size(self) -> float:
        """Kish's (Σw)²/Σw² over the cases: how many cases of equal weight would give as precise a mean."""
        return float(self.weights.sum() ** 2 / (self.weights**2 / self.frequencies).sum())

    @property
    def total_trials(self) -> Floats:
        """The number of trials in all cases of each row."""
        return self.frequencies * self.trials

    @property
    def weighted_trials(self) -> Floats:
        """`total_trials` times any sampling weight, which is each row's weight in a mean of `y_per_trial`."""
        return self.weights * self.trials

    def take(self, rows: Indices | Mask) -> Observed:
        """Return the given rows."""
        auxiliary = {role: values[rows] for role, values in self.auxiliary.items()}
        cluster_codes = None if self.cluster_codes is None else self.cluster_codes[rows]
        sampling_weights = None if self.sampling_weights is None else self.sampling_weights[rows]
        return Observed(self.y[rows], auxiliary, self.frequencies[rows], cluster_codes, sampling_weights)

    def with_sampling_weights(self, weights: Floats) -> Observed:
        """Return the rows with these positive weights, scaled to a mean of 1. Equal weights are none."""
        if np.ptp(weights) == 0:
            return replace(self, sampling_weights=None)
        relative = weights / weights.max()  # so that no sum can overflow
        return replace(self, sampling_weights=relative / np.average(relative, weights=self.frequencies))

    def with_frequencies(self, frequencies: Floats) -> Observed:
        """Return the rows with new frequencies, leaving out those whose new frequency is 0."""
        return replace(self, frequencies=frequencies).take(frequencies > 0)

    def held_out_rows(self, folds: list[Floats]) -> Observed:
        """Return the rows of one fold after another. Each fold is given as the frequency that every row has in it."""
        rows = np.concatenate([np.flatnonzero(fold) for fold in folds])
        frequencies = np.concatenate([fold[fold > 0] for fold in folds])
        return replace(self.take(rows), frequencies=frequencies)
