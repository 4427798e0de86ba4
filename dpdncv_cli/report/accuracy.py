"""Held-out accuracy in words, for the terminal and the page."""

from __future__ import annotations

import math

from dpdncv_cli.analysis.evaluate import Evaluation
from dpdncv_cli.phrases import count

# An error must be under this share of the baseline's to count as smaller.
GAIN = 0.98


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
    main, (first, *rest) = model.details.kind.verdict(ours, plain)
    if not math.isfinite(ours[main]):
        return ["Some predictions are not finite, so the error is not known."]
    if not ours[main] < GAIN * plain[main]:
        how = "no" if ours[main] >= plain[main] else "hardly"
        return [f"{where} the model predicts {how} better than one with no columns."]
    return [f"{where} {first}", *rest]
