"""Sampling weights, matched sets and competing endings: the coverage of 95% intervals, and the cost of each design."""

from __future__ import annotations

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import cpu_time, header, replicate, row

import dpdncv_cli

N, N_NOISE = 600, 100
BETA = pd.Series({"x0": 0.8, "x1": -0.6, "x2": 0.5})
# The weighted samples are drawn from a population so many times as large.
POPULATION_FACTOR = 15


class Study(NamedTuple):
    """A table, with the options of its plain fit and those that its design adds."""

    table: pd.DataFrame
    plain: dict[str, Any]
    design: dict[str, Any]


def columns(rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Normal columns, and their linear predictor."""
    table = pd.DataFrame(rng.normal(size=(n, len(BETA) + N_NOISE))).add_prefix("x")
    return table, table[BETA.index].to_numpy() @ BETA.to_numpy()


def weighted(rng: np.random.Generator, kind: str) -> Study:
    """A sample in which the rows with a high response, or with the event, are eight times as likely."""
    n = POPULATION_FACTOR * N
    table, eta = columns(rng, n)
    plain: dict[str, Any] = {}
    if kind == "numbers":
        table["y"] = eta + rng.normal(size=n)
        is_oversampled = table.y > 1.3
    elif kind == "labels":
        is_oversampled = table["y"] = rng.logistic(size=n) < eta - 2.7
        plain = {"family": "binomial"}
    else:
        waits = rng.exponential(np.exp(2.5 - eta))
        table["y"] = np.minimum(waits, 1)
        is_oversampled = table["event"] = waits <= 1
        plain = {"event": "event"}
    chances = 1 + 7 * np.asarray(is_oversampled)
    chances = chances * N / chances.sum()
    return Study(table.assign(w=1 / chances)[rng.random(n) < chances], plain, {"weights": "w"})


def matched(rng: np.random.Generator, size: int) -> Study:
    """Sets of `size` rows with one case each."""
    table, eta = columns(rng, N)
    cases = (eta + rng.gumbel(size=N)).reshape(-1, size).argmax(axis=1)
    table = table.assign(y=np.eye(size, dtype=bool)[cases].ravel(), set=np.arange(N) // size)
    return Study(table, {"family": "binomial"}, {"strata": "set"})


def competing(rng: np.random.Generator) -> Study:
    """An event, another ending that depends on other columns, and censoring."""
    table, eta = columns(rng, N)
    waits = np.array([rng.uniform(0, 4, N), rng.exponential(np.exp(-eta)), rng.exponential(np.exp(0.7 * table.x3))])
    return Study(
        table.assign(y=waits.min(axis=0), ending=waits.argmin(axis=0)), {"event": "ending=1"}, {"competing": "2"}
    )


DESIGNS = {
    "`--weights`, numbers": lambda rng: weighted(rng, "numbers"),
    "`--weights`, labels": lambda rng: weighted(rng, "labels"),
    "`--weights`, times": lambda rng: weighted(rng, "times"),
    "`--strata`, pairs": lambda rng: matched(rng, 2),
    "`--strata`, sets of five": lambda rng: matched(rng, 5),
    "`--competing`": competing,
}


def trial(seed: int, name: str) -> list[float]:
    """The share of intervals that hold their effects, the noise terms selected, and the times of both fits."""
    warnings.simplefilter("ignore")
    table, plain, design = DESIGNS[name](np.random.default_rng(seed))
    _, plain_seconds = cpu_time(dpdncv_cli.fit, table, "y", x="x*", **plain)
    model, seconds = cpu_time(dpdncv_cli.fit, table, "y", x="x*", **plain, **design)
    kept = dpdncv_cli.fit(table, "y", x=list(BETA.index), lam=0, **plain, **design)
    intervals = kept.coef_table().set_index("term").loc[BETA.index]
    coverage = BETA.between(intervals.ci_low, intervals.ci_high).mean()
    return [coverage, len(set(model.coefficients) - set(BETA.index)), seconds, plain_seconds]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    header("Design", "95% intervals that hold", "Noise terms", "Time over the plain fit's")
    for name in DESIGNS:
        coverage, n_noise, seconds, plain_seconds = replicate(trial, range(200), name=name).mean(axis=0)
        row(name, f"{coverage:.1%}", f"{n_noise:.2f}", f"{seconds / plain_seconds:.1f}")


if __name__ == "__main__":
    main()
