"""From a table and options to the arrays that the core takes."""

from __future__ import annotations

import numpy as np

from dpdncv_cli.core.arrays import Floats, median
from dpdncv_cli.core.basis.groups import Groups
from dpdncv_cli.core.basis.screen import Screen
from dpdncv_cli.core.cases import Cases
from dpdncv_cli.core.families.binomial import Bernoulli, BernoulliLoss, BetaBinomial, RandomLabels, RandomSuccesses
from dpdncv_cli.core.families.counts import CountLoss, NegativeBinomial, QuasiPoisson, StrayCounts
from dpdncv_cli.core.families.densities import make_density
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.glm import DiscreteLoss
from dpdncv_cli.core.families.location_scale import LocationScale, StrayNumbers
from dpdncv_cli.core.families.location_scale_loss import LocationScaleLoss
from dpdncv_cli.core.families.spread import RowScales
from dpdncv_cli.core.sample import Sample, Structure
from dpdncv_cli.design import Design
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.build.extended import Extended
from dpdncv_cli.options import METHODS_FOR, FitOptions
from dpdncv_cli.phrases import quote

# Without scaling, the loss holds the fifth power of the units, which must stay well within floating point.
UNSCALED_DIGITS = 20
# A fit's time grows as the cube of the terms that it must hold together. So many take some minutes.
MOST_TOGETHER = 2500


def make_screen(design: Design, options: FitOptions) -> Screen:
    return Screen(design.X, options.intercept, options.seed, Cases(design.frequencies, design.replicates))


def typical_weight(design: Design) -> float:
    return 1.0 if design.case_weights is None else median(design.case_weights, design.frequencies)


def make_family(design: Design, options: FitOptions) -> Family:
    y, frequencies, offset = design.y, design.frequencies, design.offset.values if design.offset else 0.0
    if design.family != "gaussian":
        options.check_for(design.family)
        if design.family != "binomial":
            law = NegativeBinomial(y, offset, 1.0, 1 / (median(y, frequencies) + 1), design.family == "negbin")
            quasi = options.alpha and not options.given_alpha
            return Family(law, StrayCounts.of(y, frequencies), QuasiPoisson if quasi else CountLoss)
        if design.trials is None or (design.trials.values == 1).all():
            rate = float(np.average(y, weights=frequencies))
            return Family(Bernoulli(y, offset, base_rate=rate), RandomLabels(y, rate), BernoulliLoss)
        slight = 1 / (median(trials := design.trials.values, frequencies) + 1)
        return Family(BetaBinomial(y, offset, slight=slight, trials=trials), RandomSuccesses(y, trials), DiscreteLoss)
    known: Floats | float = 1.0
    if design.case_weights is not None and options.method in METHODS_FOR["case_weights"]:
        known = np.sqrt(typical_weight(design) / design.case_weights)
    drivers = design.drivers.X.T if design.drivers and options.method in METHODS_FOR["spread_by"] else None
    scales = RowScales.of(known, drivers, frequencies, options.spread == "fitted")
    asked, may_slope = make_density(options.errors, options.df), options.spread == "auto"
    line = LocationScale.of(y, options.intercept, frequencies, asked=asked, may_slope=may_slope, scales=scales)
    return Family(line, StrayNumbers(line.y), LocationScaleLoss)


def _check_forced(design: Design, options: FitOptions) -> None:
    forced = {f"The group {quote(label)}": len(terms) for label, terms in design.groups.items()}
    forced["--keep"] = len(design.keep)
    if options.lam == 0 and not options.ridge and len(design.terms) < len(design.y):
        forced["--lambda 0"] = len(design.terms)
    if forced[cause := max(forced, key=forced.__getitem__)] > MOST_TOGETHER:
        raise InputError(
            f"{cause} puts {forced[cause]:,} terms in one fit of {len(design.y):,} rows, over the limit of "
            f"{MOST_TOGETHER:,}. Merge rare levels, or leave the terms to be selected one by one."
        )


def make_sample(design: Design, options: FitOptions, screen: Screen | None = None) -> Sample:
    n, kept = round(design.frequencies.sum()), len(design.keep)
    if kept and n < kept + options.intercept + 2:
        raise InputError(f"{n} rows are too few for the {kept} terms of --keep. Keep fewer columns.")
    groups = list(design.groups.values()) if options.method in METHODS_FOR["group"] else []
    _check_forced(design, options)
    parents = design.parents if isinstance(design, Extended) else {}
    blocks = Groups(groups, len(design.terms))
    structure = Structure(design.keep, design.factors, blocks, parents, design.curved, design.crossed)
    sample = Sample(screen or make_screen(design, options), make_family(design, options), structure)
    if not options.standardize:
        spreads = np.append(sample.screen.columns.scale, sample.robust.unit)
        if np.abs(np.log10(spreads[np.isfinite(spreads)])).max() > UNSCALED_DIGITS:
            raise InputError("The data's units are too extreme for --no-standardize. Rescale it, or drop the option.")
    return sample
