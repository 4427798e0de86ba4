"""Held-out accuracy in words, for the terminal and the page."""

from __future__ import annotations

import math

from dpdncv_cli.analysis.evaluate import Evaluation
from dpdncv_cli.analysis.scores import LEVEL, TRIM
from dpdncv_cli.phrases import count
from dpdncv_cli.report.text import rounded

MEANINGS = {
    "rmse": "root mean squared error",
    "mae": "mean absolute error",
    "r2": "share of the variance predicted",
    "trimmed": f"rmse without the worst {TRIM:.0%} of rows",
    "coverage": f"share inside their {LEVEL:.0%} intervals",
    "log_loss": "log loss; lower is better",
    "brier": "squared error of the probability",
    "auc": "chance of ranking a pair rightly",
    "accuracy": "share labelled rightly",
    "deviance": "mean Poisson deviance",
    "total_ratio": "predicted total over observed",
}
# An error must be under this share of the baseline's to count as smaller.
GAIN = 0.98
# Under normal errors the rmse is 1.27 times the trimmed one. From this ratio on, a few rows make most of it.
DOMINATED = 2.5


def how_held_out(result: Evaluation) -> str:
    if result.study is None:
        return f"The saved model, scored on {count(len(result.rounds[0].places), 'row')}"
    repeats = f", drawn {len(result.rounds):,} times" * (len(result.rounds) > 1)
    return f"{result.folds:,} folds{repeats}, with the whole fit redone in each"


def verdict(result: Evaluation) -> list[str]:
    """What the metrics come to, in a sentence or two."""
    sheet, model = result.sheet, result.models[0]
    ours, plain = (dict(zip(sheet["metric"], sheet[name], strict=True)) for name in ("value", "baseline"))
    where = "On these rows" if result.study is None else "On held-out rows"
    main = "log_loss" if model.family == "binomial" else "mae" if model.family == "gaussian" else "deviance"
    if not math.isfinite(ours[main]):
        return ["Some predictions are not finite, so the error is not known."]
    errors = f"{rounded(ours['mae'])}, against {rounded(plain['mae'])}" if "mae" in ours else ""
    if model.family == "gaussian" and ours["rmse"] > DOMINATED * ours["trimmed"]:
        main = "trimmed"
    if not ours[main] < GAIN * plain[main]:
        how = "no" if ours[main] >= plain[main] else "hardly"
        return [f"{where} the model predicts {how} better than one with no columns."]
    if main == "trimmed":
        return [
            f"{where} the model's error is {rounded(ours['trimmed'])} without the worst {TRIM:.0%} of them, "
            f"against {rounded(plain['trimmed'])} for one with no columns.",
            f"A few rows are far off, and make most of the error over all rows (R² = {rounded(ours['r2'], 2)}).",
        ]
    if model.family == "gaussian":
        r2 = f"{ours['r2']:.2f}".replace("-", "−") if ours["r2"] < 0.995 else "over 0.99"
        return [f"{where} R² is {r2}, and the mean absolute error is {errors} for a model with no columns."]
    if model.family != "binomial":
        share = 1 - ours["deviance"] / plain["deviance"]
        return [
            f"{where} the deviance is {share:.0%} less than that of a model with no columns, "
            f"and the mean absolute error is {errors}."
        ]
    area = f" Its AUC is {ours['auc']:.2f}." if math.isfinite(ours["auc"]) else ""
    return [
        f"{where} the model gets {ours['accuracy']:.0%} of the {'labels' if model.classes else 'trials'} right, "
        f"against {plain['accuracy']:.0%} for one with no columns.{area}"
    ]
