"""The coverage of the intervals, what `--alpha auto` gains and costs, and σ under each error law."""

from __future__ import annotations

import argparse
import warnings

import numpy as np
from common import cpu_time, header, oracle, replicate, row, simulate, squared_error

import dpdncv_cli

TEST_SEED = 1_000_000


def measure(seed: int, outliers: str) -> list[float]:
    warnings.simplefilter("ignore")  # of the new rows that are unusual by chance
    setting = "AB"[seed % 2]
    data = simulate(setting=setting, outliers=outliers, seed=seed)
    test = simulate(setting=setting, outliers="none", seed=TEST_SEED + seed)
    model, seconds = cpu_time(dpdncv_cli.fit, data.X, data.y)
    auto, auto_seconds = cpu_time(dpdncv_cli.fit, data.X, data.y, alpha="auto")
    # A true column that was not selected counts as not covered.
    table = model.coef_table().set_index("term").reindex([f"x{j + 1}" for j in data.beta.nonzero()[0]])
    truth, predicted = data.beta[data.beta != 0], dpdncv_cli.predict(test.X, model, interval=0.95)
    return [
        ((table.ci_low <= truth) & (truth <= table.ci_high)).mean(),
        ((predicted.lower <= test.y) & (test.y <= predicted.upper)).mean(),
        *(squared_error(coef, data) for coef in (oracle(data), model.coef, auto.coef)),
        seconds,
        auto_seconds,
        auto.alpha or 0.0,
    ]


def sigma_error(seed: int, law: str) -> list[float]:
    rng, n = np.random.default_rng(seed), 6000
    errors = {
        "normal": rng.normal(size=n),
        "laplace": rng.laplace(size=n) / np.sqrt(2),
        "logistic": rng.logistic(size=n) * np.sqrt(3) / np.pi,
        "t": rng.standard_t(5, n) * np.sqrt(3 / 5),
    }
    X = rng.normal(size=(n, 10))
    return [abs(dpdncv_cli.fit(X, X[:, 0] - X[:, 1] + errors[law], errors=law).sigma - 1)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=400, help="half in Setting A and half in B")
    seeds = range(parser.parse_args().reps)
    header(
        "10% outliers",
        "95% CI covers",
        "95% PI covers",
        "Error / oracle's",
        "With `auto`",
        "Median α",
        "α = 0",
        "`auto` time",
    )
    for outliers in ("none", "y", "x", "mild"):
        figures = replicate(measure, seeds, outliers=outliers)
        ci, pi, best, fixed, auto, seconds, auto_seconds, _ = figures.mean(axis=0)
        alphas = figures[:, -1]
        ratios = f"{fixed / best:.2f}", f"{auto / best:.2f}"
        row(
            f"`{outliers}`",
            f"{ci:.1%}",
            f"{pi:.1%}",
            *ratios,
            np.median(alphas),
            f"{np.mean(alphas == 0):.0%}",
            f"{auto_seconds / seconds:.1f} fits",
        )
    header("Error law, 6,000 rows", "Mean error of σ", "Worst of 20")
    for law in ("normal", "laplace", "logistic", "t"):
        misses = replicate(sigma_error, range(20), law=law)
        row(law, f"{misses.mean():.1%}", f"{misses.max():.1%}")


if __name__ == "__main__":
    main()
