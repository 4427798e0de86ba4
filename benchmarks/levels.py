"""Grades and several labels: how many wrong labels are named, and how often intervals hold, and the time."""

from __future__ import annotations

import argparse
import time

import numpy as np
from common import header, replicate, row

import dpdncv_cli

N, CUTS = 400, [-2.5, 0, 2.5]
SLOPES = {
    "ordinal": np.array([[2.5, -2, 1.5]]),
    "multinomial": np.array([[3, 0, -1.5], [-3, 1.5, 0], [0, -3, 3]]),
}


def study(seed: int, family: str, goal: str, wrong: bool) -> list[float]:
    """Three of 200 columns matter. The wrong labels are 5% of all, drawn from the clearest tenth."""
    rng, slopes = np.random.default_rng(seed), SLOPES[family]
    eta = (X := rng.normal(size=(N, 200)))[:, :3] @ slopes.T
    if family == "ordinal":
        y, clearness = np.searchsorted(CUTS, eta[:, 0] + rng.logistic(size=N)), np.abs(eta[:, 0])
    else:
        eta = np.pad(eta, ((0, 0), (1, 0)))
        y = (eta + rng.gumbel(size=eta.shape)).argmax(axis=1)
        clearness = eta[np.arange(N), y] - np.logaddexp.reduce(eta, axis=1)
    bad = np.isin(np.arange(N), rng.choice(np.argsort(-clearness)[: N // 10], N // 20 * wrong, replace=False))
    y[bad] = (y[bad] + rng.integers(1, 4, bad.sum())) % 4
    model = dpdncv_cli.fit(X, y, family=family, goal=goal)
    named, table = model.weight_table().outlier.to_numpy(), model.coef_table().query("term in ['x1', 'x2', 'x3']")
    held = (
        np.mean((table.ci_low < slopes.ravel()) & (table.ci_high > slopes.ravel())) if len(table) == slopes.size else 0
    )
    return [named[bad].sum() / max(bad.sum(), 1), named[~bad].mean(), held]


def seconds(labels: int, **options: object) -> float:
    """Of one fit to 2,500 rows and 50 columns, five of which matter."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2500, 50))
    y = (X[:, :5] @ rng.normal(size=(5, labels)) + rng.gumbel(size=(2500, labels))).argmax(axis=1)
    y = np.where(np.bincount(y)[y] < 3, np.bincount(y).argmax(), y)
    began = time.perf_counter()
    dpdncv_cli.fit(X, y, family="multinomial", **options)
    return time.perf_counter() - began


def speed() -> None:
    counts = (6, 12, 25, 50)
    header("Seconds", *(f"{labels} labels" for labels in counts))
    for name, options in (
        ("The default", {}),
        ("`--penalty lasso --lambda 0.01`", {"penalty": "lasso", "lam": 0.01}),
        ("`--ridge 0.1`", {"ridge": 0.1}),
        ("`--lambda 0`", {"lam": 0}),
        ("`--goal predict`", {"goal": "predict"}),
    ):
        row(name, *(f"{seconds(labels, **options):.1f}" for labels in counts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speed", action="store_true", help="time the fits in place of scoring them")
    if parser.parse_args().speed:
        speed()
        return
    header("Family", "Goal", "Wrong labels named", "Others named", "Intervals that hold", "With no wrong labels")
    for family in SLOPES:
        for goal, tables in (("explain", 100), ("predict", 20)):
            found, false, held = replicate(study, range(tables), family=family, goal=goal, wrong=True).mean(axis=0)
            intervals = ["", ""]
            if goal == "explain":
                clean = replicate(study, range(tables), family=family, goal=goal, wrong=False).mean(axis=0)[2]
                intervals = [f"{held:.0%}", f"{clean:.0%}"]
            row(f"`{family}`", f"`{goal}`", f"{found:.0%}", f"{false:.2%}", *intervals)


if __name__ == "__main__":
    main()
