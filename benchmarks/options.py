"""Every method, penalty and selector on the same tables, against the figures that `options.csv` records.

It exits with 1 if one has decayed. The seeds are fixed, so only a change to the code moves a figure.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd
from common import header, replicate, row, simulate, squared_error

import dpdncv_cli
from dpdncv_cli.options import METHOD_RULES, ErrorDistribution, PenaltyName, Selector, StartName

RECORD = Path(__file__).with_suffix(".csv")
TABLES = 24
# A figure has decayed if it is this many times the recorded one.
DECAY = 1.25
# The tables of each family take these designs in turn.
DESIGNS: dict[str, list[dict[str, Any]]] = {
    "gaussian": [{"setting": setting, "outliers": kind} for setting in "AB" for kind in ("none", "y", "x")],
    "binomial": [{"n": 400, "outliers": kind, "share": 0.05} for kind in ("none", "flip", "sure")],
    "negbin": [{"n": 400, "outliers": kind, "share": 0.05} for kind in ("none", "y", "x")],
}
# A method is not tried on the bad rows that are known to break it, since those would hide any decay.
BREAKS = {"ls": ("y", "x"), "lad": ("x",), "rlars": ("x",)}
# The tables are too wide for the plain model.
SELECTORS = [name for name in get_args(Selector) if name != "none"]


def ways(family: str) -> Iterator[dict[str, Any]]:
    for method, rules in METHOD_RULES.items() if family == "gaussian" else [("dpd", METHOD_RULES["dpd"])]:
        for penalty in get_args(PenaltyName) if "penalty" in rules.takes else [None]:
            for select in SELECTORS if "select" in rules.takes else [None]:
                yield {"method": method, "penalty": penalty, "select": select}
    yield from ({"alpha": alpha} for alpha in (0.2, 1.0, "auto"))
    yield {"goal": "predict"}
    if family == "gaussian":
        yield from ({"errors": law} for law in get_args(ErrorDistribution)[1:])
        yield from ({"start": start} for start in get_args(StartName)[1:])
        yield from ({"ridge": 0.01}, {"standardize": False}, {"spread": "constant", "select": "hbic"})


def errors(seed: int, family: str, options: dict[str, Any]) -> list[float]:
    """Of the fit and of the oracle, which is maximum likelihood on the true columns and the clean rows."""
    warnings.simplefilter("ignore")
    designs = [one for one in DESIGNS[family] if one["outliers"] not in BREAKS.get(options.get("method", ""), ())]
    data = simulate(family=family, seed=seed, **designs[seed % len(designs)])
    true, clean = data.beta != 0, np.delete(np.arange(len(data.y)), data.contaminated_rows)
    best = np.zeros(len(true))
    best[true] = dpdncv_cli.fit(data.X[clean][:, true], data.y[clean], family=family, alpha=0, lam=0).coef
    coef = dpdncv_cli.fit(data.X, data.y, family=family, **options).coef
    return [squared_error(coef, data), squared_error(best, data), np.count_nonzero(coef)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the lines that hold this text, such as penalty=mcp")
    parser.add_argument("--record", action="store_true", help="replace the recorded figures with these")
    arguments, decayed = parser.parse_args(), []
    record = pd.read_csv(RECORD, index_col="options")
    header("Options", "Median error / oracle's", "Mean", "Size", "Recorded median", "Mean")
    for family in DESIGNS:
        for options in ways(family):
            name = " ".join([family, *(f"{key}={value}" for key, value in options.items() if value is not None)])
            if arguments.only not in name:
                continue
            ours, best, size = replicate(errors, range(TABLES), family=family, options=options).T
            figures = np.round([np.median(ours) / np.median(best), ours.mean() / best.mean()], 2)
            recorded = record.reindex([name]).to_numpy(float)[0]
            row(name, *figures, f"{size.mean():.1f}", *recorded)
            decayed += [name] * (not (figures <= DECAY * recorded).all())
            record.loc[name] = figures
    if arguments.record:
        record.to_csv(RECORD)
    elif decayed:
        sys.exit(f"Decayed, or not recorded: {'; '.join(decayed)}")


if __name__ == "__main__":
    main()
