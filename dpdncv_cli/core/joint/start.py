"""The start for several labels: each against the rest proposes columns, and their joint likelihood chooses."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dpdncv_cli.core.arrays import Indices, Mask
from dpdncv_cli.core.joint.inference import joint_tests
from dpdncv_cli.core.joint.mixture import JointMixture, improved
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.dependent import pruned
from dpdncv_cli.core.search.start import Start, find_start


@dataclass(frozen=True)
class JointStart(Start):
    by_label: dict[int, Start] = field(default_factory=dict)
    """That of each label against the rest, by its code. A label with no rows has none."""

    @cached_property
    def saturated(self) -> Mask:
        return np.any([start.saturated for start in self.by_label.values()], axis=0)


def against_rest(sample: Sample) -> dict[int, Sample]:
    """By their codes, the sample of each label against the rest."""
    families = sample.law.against_rest(sample.cases.frequencies)
    return {code: Sample(sample.screen, family, sample.structure) for code, family in families.items()}


def find_joint_start(sample: Sample, robust: bool) -> JointStart:
    """One label's columns show against the rest even where it is rare. A joint search from none would pass them by."""
    starts = {code: find_start(part, robust) for code, part in against_rest(sample).items()}
    # Another label's search may find a row far out in X unlike the others only because it has its own label.
    aside = np.any([start.aside & (sample.law.y == code) for code, start in starts.items()], axis=0)
    mixture = JointMixture(sample, sample.screen.high_leverage if robust else None, sample.cases.weights * ~aside)
    inlier = np.min([start.fit.inlier for start in starts.values()], axis=0)
    # Rows that a wild cell makes sure of their label would stall a descent from nothing, so they join later.
    saturated = np.any([start.saturated for start in starts.values()], axis=0)
    cols = without_spare_levels(sample, np.unique(np.concatenate([start.fit.cols for start in starts.values()])))
    fit = improved(mixture, mixture.begin(cols, inlier * ~saturated), _allowed(sample, cols))
    if sample.cases.dependence:
        chosen = fit
        fit = pruned(mixture, fit, fit.cols, lambda cols: joint_tests(mixture, mixture.moved(chosen, cols)))
    return JointStart(mixture, fit, by_label=starts)


def without_spare_levels(sample: Sample, cols: Indices) -> Indices:
    """A factor that has all its levels among some columns loses the first."""
    return np.setdiff1d(cols, [own[0] for own in sample.structure.factors if np.isin(own, cols).all()]).astype(np.intp)


def _allowed(sample: Sample, proposed: Indices) -> Indices:
    """The columns that the joint search may add. It counts rows as independent, so none may be steady in clusters."""
    allowed, dependence = sample.candidates.copy(), sample.cases.dependence
    for j in np.flatnonzero(allowed).tolist() if dependence else ():
        values = sample.robust.columns.take(np.array([j]))[0]
        allowed[j] = j in proposed or not dependence.persists(values - values.mean())
    return np.flatnonzero(allowed)
