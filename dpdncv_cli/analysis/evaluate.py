"""`evaluate`: how well a fit predicts rows that it has not seen."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dpdncv_cli.analysis.baseline import baseline
from dpdncv_cli.analysis.fit import fit_design
from dpdncv_cli.analysis.scores import LEVEL, METRICS, Forecast, Observations, observations, variance
from dpdncv_cli.analysis.study import Study
from dpdncv_cli.checks import check_count, check_number
from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.cases import Cases
from dpdncv_cli.data import Design, Rows, not_counts
from dpdncv_cli.errors import DpdncvError, InputError
from dpdncv_cli.model.influence import no_usable_row
from dpdncv_cli.model.model import Model
from dpdncv_cli.model.prediction import Predictions
from dpdncv_cli.options import Options, ReadOptions, check_source
from dpdncv_cli.phrases import count, quote
from dpdncv_cli.sheet import Sheet, row_sheet
from dpdncv_cli.tasks.numerics import numerics
from dpdncv_cli.tasks.runner import Runner

MOST_REPEATS = 1000
# What a fit needs of rows or samples.
FEWEST_FITTED = 3


@dataclass(frozen=True)
class Round:
    """Every case, predicted once."""

    places: Indices
    """Among the rows that are scored. A row whose cases fall in several folds comes once for each."""
    folds: Indices
    seen: Observations
    said: Forecast
    baseline: Forecast


@dataclass(frozen=True)
class Evaluation:
    rounds: list[Round]
    models: list[Model]
    """One for each fold, or the saved one."""
    study: Study | None
    """None if a saved model was scored."""
    labels: tuple[Any, str | None, list[str] | None]
    """The rows' numbers, the name of their ids, and those."""
    notes: list[str]
    warnings: list[str]

    @property
    def folds(self) -> int:
        return len(self.models) // len(self.rounds)

    @cached_property
    def sheet(self) -> Sheet:
        """Repeats steady the figures. They bring no new rows, so they do not shrink the standard errors."""
        metrics = METRICS[self.models[0].family]
        with numerics():
            figures = [
                [
                    (value, variance(one.seen, moves), metric(one.seen, one.baseline)[0])
                    for metric in metrics
                    for value, moves in [metric(one.seen, one.said)]
                ]
                for one in self.rounds
            ]
        values, variances, baselines = np.mean(figures, axis=0).T
        names = [metric.__name__ for metric in metrics]
        return {"metric": names, "value": values, "std_error": np.sqrt(variances), "baseline": baselines}

    def rows(self) -> Sheet:
        """In the order of the input, one repeat after another."""
        parts = []
        for number, one in enumerate(self.rounds, start=1):
            order, seen, said = np.argsort(one.places, kind="stable"), one.seen, one.said
            part = {"place": one.places, "fold": one.folds, "observed": seen.values, "prediction": said.values}
            part |= {} if self.models[0].family == "binomial" else {"lower": said.lower, "upper": said.upper}
            part |= {"repeat": np.full(len(order), number), "cases": seen.weights}
            parts.append({name: values[order] for name, values in part.items()})
        columns: Sheet = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        places, (rows, id_name, ids) = columns.pop("place"), self.labels
        if self.study is None:
            columns["fold"] = [None] * len(places)
        if len(parts) == 1:
            del columns["repeat"]
        if (columns["cases"] == 1).all():
            del columns["cases"]
        return row_sheet(rows[places], id_name, ids and [ids[i] for i in places], columns)

    def agreement(self) -> list[tuple[str, int]]:
        """Each term and the number of folds that select it, the most agreed first."""
        return Counter(term for model in self.models for term in model.coefficients).most_common()


def check_request(y: Any, model: Any, given: dict[str, Any]) -> None:
    """A saved model is scored as it stands, so it takes no option of fitting or of folds."""
    check_source(y, model, given)
    if given.get("cutoff") is not None and model is not None:
        raise InputError("--cutoff marks the outliers of a fit, and evaluate scores every row. Leave it out.")


def evaluate(data: Any, y: Any, options: Options, repeats: int = 1, scheduler: str | None = None) -> Evaluation:
    check_count("repeats", repeats, 1)
    check_number("repeats", repeats, 1, MOST_REPEATS)
    return cross_validate(Study.read(data, y, options), repeats, scheduler)


def cross_validate(study: Study, repeats: int = 1, scheduler: str | None = None) -> Evaluation:
    """Redo the whole fit without each fold, and predict that fold."""
    design, options = study.design, study.options.fit
    if design.family != "gaussian":
        options.check_for(design.family)
    seen, rng = observations(design, study.observed()), np.random.default_rng(options.seed)
    splits = [_split(design, seen, options.folds, rng) for _ in range(repeats)]
    tasks = [(places := np.flatnonzero(fold), fold[places]) for split in splits for fold in split]
    shared = replace(study, options=replace(study.options, fit=replace(options, jobs=1)))
    results = Runner(options.jobs, scheduler, "Fitting without each fold")(_hold_out, shared, tasks)
    if failures := [result for result in results if isinstance(result, str)]:
        raise InputError(
            f"The fit failed in {len(failures)} of {len(results)} folds; more --folds leave it more rows. {failures[0]}"
        )
    forecasts = iter(forecast for _, forecast in results)
    rounds = [_round(design.family, seen, split, [next(forecasts) for _ in split]) for split in splits]
    models, labels = [model for model, _ in results], (design.rows, design.id_name, design.ids)
    return Evaluation(rounds, models, study, labels, design.notes, [*design.warnings, *_warnings(rounds, models)])


def _split(design: Design, seen: Observations, folds: int, rng: np.random.Generator) -> list[Floats]:
    """Each fold's frequencies. Samples stay whole, and labels and counts are dealt out evenly."""
    cases = Cases(design.repeats, design.replicates)
    if folds > (n := round(cases.count)):
        raise InputError(f"{count(n, cases.noun)} are too few for {folds} folds. Lower --folds.")
    if (left := n - math.ceil(n / folds)) < FEWEST_FITTED:
        raise InputError(
            f"{count(n, cases.noun)} are too few for {folds} folds: a fit would have {left}, and needs {FEWEST_FITTED}."
        )
    if design.classes:
        for name, share in zip(design.classes.names, (1 - seen.values, seen.values), strict=True):
            held = share @ seen.repeats if cases.codes is None else len(np.unique(cases.codes[share > 0]))
            if held < folds:
                raise InputError(
                    f"{folds} folds need as many {cases.noun}s of each label, and {quote(name)} has {held:g}. "
                    + ("Lower --folds." if held >= 2 else "That is too few to hold any out.")
                )
    strata = None if design.family == "gaussian" else seen.values
    return [fold for fold in cases.split(folds, rng, strata) if fold.any()]


def _hold_out(study: Study, fold: tuple[Indices, Floats]) -> tuple[Model, Forecast] | str:
    """The fit without a fold and what it says of that fold, or else why there is none."""
    places, frequencies = fold
    try:
        model = fit_design(study.design_without(places, frequencies), study.options.fit).model
    except DpdncvError as error:
        return str(error)
    sheet = _joined(_Scored(study.new_rows(places), model, ReadOptions()))
    return replace(model, rows=None), _forecast(sheet)


def _round(family: str, seen: Observations, split: list[Floats], forecasts: list[Forecast]) -> Round:
    places = [np.flatnonzero(fold) for fold in split]
    plain = [baseline(family, seen.with_repeats(seen.repeats - fold), seen.with_repeats(fold)) for fold in split]
    folds = np.repeat(np.arange(1, len(split) + 1), [len(part) for part in places])
    return Round(np.concatenate(places), folds, seen.held_in(split), Forecast.joined(forecasts), Forecast.joined(plain))


def _warnings(rounds: list[Round], models: list[Model]) -> list[str]:
    """Those of the folds' fits would count other rows than the table's, so only what bears on the figures is told."""
    warnings = []
    if stalled := sum(not model.converged for model in models):
        warnings.append(f"The fit did not converge in {stalled} of {len(models)} folds. Raise --max-iter.")
    if lost := max(np.count_nonzero(~np.isfinite(one.said.values)) for one in rounds):
        warnings.append(f"The prediction is not finite in {count(int(lost), 'row')}, which --rows-out shows.")
    return warnings


def score_model(data: Any, model: Model, options: Options) -> Evaluation:
    """Score a saved model on rows that hold its response. The baseline is made from those same rows."""
    predictions = _Scored(data, model, options.read, options.columns.id)
    sheet, link = _joined(predictions), model.details.link
    y, trials = sheet["observed"], sheet["trials"]
    usable = ~np.isnan(y + sheet["prediction"] + trials)
    if link:
        usable &= ~(not_counts(y) | not_counts(trials)) & (trials > 0) & (y <= (trials if link.trials else np.inf))
    if not usable.any():
        raise no_usable_row(model)
    left_out = f"Left out {count(int((~usable).sum()), 'row')} of {len(y):,} with no usable response or prediction."
    places, ones = np.flatnonzero(usable), np.ones(usable.sum())
    seen = Observations(y[usable] / trials[usable], trials[usable], sheet["offset"][usable], ones, -ones.astype(int))
    said = _forecast({name: values[usable] for name, values in sheet.items()})
    only = Round(places, ones.astype(int), seen, said, baseline(model.family, seen, seen))
    labels = (sheet["row"], predictions.id_name, sheet["id"].tolist() if predictions.id_name else None)
    warnings = predictions.warnings + [left_out] * (not usable.all())
    return Evaluation([only], [model], None, labels, predictions.stream.notes, warnings)


class _Scored(Predictions):
    """Predictions with intervals where the model has them, beside all that a score needs of each row."""

    def __init__(self, data: Any, model: Model, read: ReadOptions, id: str | None = None) -> None:
        has_interval = model.family != "binomial"
        super().__init__(data, model, read, id, LEVEL if has_interval else None)
        self.id_name: str | None = None

    def _columns(self, rows: Rows) -> Sheet:
        columns, link, none = super()._columns(rows), self.model.details.link, np.full(len(rows.rows), np.nan)
        self.id_name = rows.id_name
        return {
            **{name: columns.get(name, none) for name in ("prediction", "lower", "upper")},
            "observed": none if rows.y is None else rows.y,
            "trials": rows.extras[:, 0] if link and link.trials else np.ones(len(none)),
            "offset": np.nan_to_num(rows.extras[:, -1] if link and link.offset else none),
            "id": np.array(rows.ids or none, dtype=object),
        }


def _joined(predictions: _Scored) -> Sheet:
    chunks = list(predictions)
    names = ("row", "id", "observed", "prediction", "lower", "upper", "trials", "offset")
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in names}


def _forecast(sheet: Sheet) -> Forecast:
    values = sheet["prediction"]
    return Forecast(values, sheet["lower"], sheet["upper"], values, values)
