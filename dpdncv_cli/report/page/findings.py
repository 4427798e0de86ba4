"""What a fit found, in plain sentences. They say what goes with what, since a regression shows no cause."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dpdncv_cli.model.build import Fit
from dpdncv_cli.model.model import Model
from dpdncv_cli.model.tables import FIRM, coefficient_sheet
from dpdncv_cli.phrases import count
from dpdncv_cli.report.contrasts import Contrast, ratio_name, shown
from dpdncv_cli.report.page.outliers import row_names, worst_first
from dpdncv_cli.report.page.parts import listed, named, say, sentences
from dpdncv_cli.report.text import aligned

DESCRIBED = 3


def of_terms(model: Model, contrasts: Sequence[Contrast]) -> list[str]:
    if not model.coefficients:
        return [
            say(
                "<b>No column was selected.</b> None shows a link with {} that chance could not give, "
                "though an effect may be too weak to see in {}.",
                named(model.response),
                count(model.n, "row"),
            )
        ]
    sheet = coefficient_sheet(model)
    p_values = dict(zip(sheet["term"], sheet["p_adjusted"], strict=True))
    terms = list(dict.fromkeys([*(one.term for one in contrasts), *model.coefficients]))
    owners = {feature.term: feature.column for feature in model.details.features}
    columns = list(dict.fromkeys(owners[term] for term in terms))
    doubtful = [term for term in terms if p_values[term] >= FIRM and term not in model.details.kept]
    sure = [one for one in contrasts if not p_values[one.term] >= FIRM]
    strongest = {one.column: one for one in reversed(sure)}
    replaceable = [term for term in terms if term in model.stand_ins and term not in doubtful]
    return [
        sentences(
            say("<b>The model has {}</b>: {}.", count(len(columns), "column"), listed(columns)),
            say("Allowing for the search, {} could be there by chance.", listed(doubtful, 4)) if doubtful else "",
            say("Other columns could stand in for {}.", listed(replaceable, 4)) if replaceable else "",
        ),
        *[_effect(model, one) for one in sure if strongest[one.column] is one][:DESCRIBED],
    ]


def _effect(model: Model, one: Contrast) -> str:
    link, response, falls = model.details.link, named(model.response), one.estimate < 0 and not ratio_name(model)
    figures = (-one.estimate, -one.high, -one.low) if falls else (one.estimate, one.low, one.high)
    estimate, low, high = aligned(*shown(model, *figures))
    if not ratio_name(model):
        change = say("{} is {} {}", response, estimate, "lower" if falls else "higher")
    elif model.family == "binomial":
        event = say("{} = {}", response, named(model.classes[1])) if model.classes else response
        change = say("the odds of {} are {} times as high", event, estimate)
    else:
        subject = say("the {} of {}", "rate" if link.offset else "mean", response) if link else response
        change = say("{} is {} times as high", subject, estimate)
    interval = f" (95% interval {low} to {high})" * (one.low < one.high)
    where = say("Where {} is {} rather than {}", named(one.column), one.end, one.start or "another level")
    return say("{}, {}{}.", where, change, interval)


def of_outliers(fit: Fit) -> str:
    model, order, repeats = fit.model, worst_first(fit), fit.design.repeats
    if not len(order):
        return "No label looks wrong." if model.classes else "No row lies far off the fit."
    one, rows = len(order) == 1, f"{len(order):,} of {len(repeats):,}"
    what = (
        f"{rows} labels {'looks' if one else 'look'} wrong"
        if model.classes
        else f"{rows} rows {'lies' if one else 'lie'} far off the fit"
    )
    weight = float(np.median(fit.weights["weight"][order]))
    counted = "little" if weight < 0.25 else "less" if weight < 0.9 else ""
    weighed = f", and {'counts' if one else 'count'} for {counted} in it" * bool(counted and not model.classes)
    return say("<b>{}</b>{}: {}.", what, weighed, row_names(fit.design, order))
