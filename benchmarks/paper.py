"""Rerun the simulation tables of Ghosh and Majumdar, with their figures and the oracle beside ours.

paper_figures.csv holds the figures printed in "Ultrahigh-dimensional Robust and Efficient Sparse
Regression using Non-Concave Penalized Density Power Divergence", which are means of 100 replications.
"""

from __future__ import annotations

import argparse
import csv
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from common import cpu_time, header, oracle, replicate, row, simulate, squared_error

import dpdncv_cli

OPTIONS: dict[str, dict[str, Any]] = {
    "DPD-ncv": {},
    "DPD-Lasso": {"penalty": "lasso"},
    "LDPD-Lasso": {"method": "ldpd"},
    "RLARS": {"method": "rlars"},
    "sLTS": {"method": "slts"},
    "RANSAC": {"method": "ransac"},
    "LAD-Lasso": {"method": "lad"},
    "Lasso": {"method": "ls", "penalty": "lasso"},
    "SCAD": {"method": "ls", "penalty": "scad"},
    "MCP": {"method": "ls", "penalty": "mcp"},
}
TEST_SEED = 1_000_000


def measure(seed: int, design: dict[str, Any], options: dict[str, Any] | None) -> list[float]:
    data, test = simulate(**design, seed=seed), simulate(**design | {"outliers": "none"}, seed=TEST_SEED + seed)
    if options is None:
        coef, intercept, sigma, seconds = oracle(data), 0.0, np.nan, np.nan
    else:
        model, seconds = cpu_time(dpdncv_cli.fit, data.X, data.y, **options)
        coef, intercept, sigma = model.coef, model.intercept, model.sigma
    true, chosen = data.beta != 0, coef != 0
    msee, rmspe = (
        1e4 * squared_error(coef, data) / len(coef),
        np.sqrt(np.mean((test.y - intercept - test.X @ coef) ** 2)),
    )
    return [msee, rmspe, abs(sigma - 0.5), chosen[true].mean(), 1 - chosen[~true].mean(), chosen.sum(), seconds]


def report(name: str, figures: Any, paper: dict[str, str] | None) -> None:
    msee, rmspe, sigma, positives, negatives, size, seconds = figures.mean(axis=0)

    def beside(value: float, key: str, digits: int = 2) -> str:
        ours = "" if np.isnan(value) else f"{value:.{digits}f}"
        return f"{ours} ({paper[key]})" if paper else ours

    row(
        name,
        beside(msee, "msee_e4"),
        f"{np.median(figures[:, 0]):.2f}",
        f"{rmspe:.2f}",
        beside(sigma, "sigma_error"),
        beside(positives, "true_positive"),
        beside(negatives, "true_negative"),
        beside(size, "size", 1),
        "" if np.isnan(seconds) else f"{seconds:.3f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=100)
    parser.add_argument("--p", type=int, nargs="+", default=[100, 200, 500], choices=[100, 200, 500])
    parser.add_argument("--setting", nargs="+", default=["A", "B"], choices=["A", "B"])
    parser.add_argument("--outliers", nargs="+", default=["y", "x", "none"], choices=["y", "x", "none"])
    parser.add_argument("--alpha", nargs="+", type=float, help="only these of the paper's α")
    parser.add_argument("--starts", action="store_true", help="add the DPD fit from the paper's three starts")
    arguments = parser.parse_args()
    with Path(__file__).with_name("paper_figures.csv").open() as file:
        printed = list(csv.DictReader(file))
    seeds = range(arguments.reps)
    for p, setting, outliers in product(arguments.p, arguments.setting, arguments.outliers):
        design = {"p": p, "setting": setting, "outliers": outliers}
        print(f"\np = {p}, Setting {setting}, outliers: {outliers}. Means, with the paper's in brackets.")
        header("Method", "MSEE × 10⁴", "Median", "RMSPE", "σ error", "TP", "TN", "Size", "CPU s")
        report("Oracle", replicate(measure, seeds, design=design, options=None), None)
        papers = [line for line in printed if all(line[key] == str(value) for key, value in design.items())]
        for paper in sorted(papers, key=lambda line: list(OPTIONS).index(line["method"])):
            name, options = paper["method"], OPTIONS[paper["method"]]
            if paper["alpha"]:
                name, options = f"{name}, α = {paper['alpha']}", options | {"alpha": float(paper["alpha"])}
                if arguments.alpha and options["alpha"] not in arguments.alpha:
                    continue
            report(name, replicate(measure, seeds, design=design, options=options), paper)
            for start in ("rlars", "slts", "ransac") if arguments.starts and options == {"alpha": 0.4} else ():
                figures = replicate(measure, seeds, design=design, options={"start": start})
                report(f"{name}, from {start}", figures, paper)


if __name__ == "__main__":
    main()
