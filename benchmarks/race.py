"""CPU time beside R's cv.glmnet, adelie, skglm and abess, on the same tables and one thread.

python benchmarks/race.py [FAMILY...] [--adelie PYTHON]     (needs R with glmnet, and a Python that has adelie)

The tables are those of `dpdncv simulate`, with a tenth of the numbers or 2% of other responses spoiled. Imports,
compilation and reading are not timed.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import abess
import numpy as np
from common import cpu_time, header, oracle, row, simulate, squared_error
from skglm import GeneralizedLinearEstimator
from skglm.datafits import Huber
from skglm.penalties import MCPenalty
from skglm.solvers import AndersonCD
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

import dpdncv_cli
from dpdncv_cli.analysis.simulate import SimulatedData
from dpdncv_cli.core.arrays import Floats

# The family, the rows, the columns and the number of tables.
RACES = (
    ("gaussian", 100, 500, 10),
    ("gaussian", 200, 5000, 4),
    ("gaussian", 3000, 4000, 1),
    ("gaussian", 20_000, 200, 1),
    ("gaussian", 300_000, 50, 1),
    ("binomial", 400, 500, 4),
    ("binomial", 20_000, 100, 1),
    ("negbin", 400, 500, 4),
    ("negbin", 20_000, 100, 1),
    ("cox", 400, 500, 4),
    ("cox", 20_000, 100, 1),
    ("multinomial", 400, 500, 4),
    ("multinomial", 20_000, 100, 1),
)
# Times are censored here.
STUDY_ENDS = 3
WAYS: dict[str, dict[str, Any]] = {
    "Default": {},
    "CV lasso": {"penalty": "lasso", "select": "cv"},
    "CV SCAD": {"select": "cv"},
    "CV MCP": {"penalty": "mcp", "select": "cv"},
    "`--goal predict`": {"goal": "predict"},
}
# Huber's usual constant at the true σ, which a user would not know.
HUBER_DELTA = 1.345 * 0.5
# abess takes minutes on a table with more rows.
ABESS_ROWS = 1000
TIMED_IN_R = """
invisible(loadNamespace("glmnet"))
cells <- readBin(Sys.getenv("CELLS"), "double", file.size(Sys.getenv("CELLS")) / 8)
table <- matrix(cells, nrow = as.integer(Sys.getenv("ROWS")))
tune <- function(x, y) glmnet::cv.glmnet(x, y, family = Sys.getenv("FAMILY"), nfolds = 5)
x <- table[, -1]
y <- table[, 1]
end <- as.numeric(Sys.getenv("END"))
if (Sys.getenv("FAMILY") == "cox") y <- survival::Surv(pmin(y, end), y < end)
warm <- tune(x[1:100, 1:3], y[1:100])
spent <- system.time(tune(x, y))
cat(spent[["user.self"]] + spent[["sys.self"]])
"""
TIMED_IN_ADELIE = """
import os, time, adelie, numpy as np
table = np.fromfile(os.environ["CELLS"]).reshape(-1, int(os.environ["ROWS"])).T
def tune(x, y):
    family, end = os.environ["FAMILY"], float(os.environ["END"])
    if family == "cox":
        glm = adelie.glm.cox(np.zeros(len(y)), np.minimum(y, end), 1.0 * (y < end))
    elif family == "multinomial":
        glm = adelie.glm.multinomial(1.0 * (y[:, None] == np.unique(y)))
    else:
        glm = getattr(adelie.glm, family)(y)
    settings = {"progress_bar": False, "intercept": family != "cox"}
    adelie.cv_grpnet(x, glm, n_folds=5, seed=0, **settings).fit(x, glm, **settings)
x, y = np.asfortranarray(table[:, 1:]), table[:, 0].copy()
tune(np.asfortranarray(x[:100, :3]), y[:100])
began = time.process_time()
tune(x, y)
print(time.process_time() - began)
"""


def peer_seconds(command: list[str], data: SimulatedData, family: str) -> float:
    """The CPU time that a peer prints, when its `command` is run on the table."""
    with tempfile.TemporaryDirectory() as folder:
        np.vstack([data.y, data.X.T]).astype(float).tofile(cells := Path(folder) / "cells")
        settings = {"CELLS": cells, "ROWS": len(data.y), "FAMILY": "poisson" if family == "negbin" else family}
        settings |= {"END": STUDY_ENDS, "OPENBLAS_NUM_THREADS": 1, "OMP_NUM_THREADS": 1}
        words = [f"{name}={value}" for name, value in settings.items()]
        return float(subprocess.check_output(["env", *words, *command], stderr=subprocess.DEVNULL))


def our_seconds(data: SimulatedData, family: str, way: dict[str, Any]) -> float:
    y, events = (np.minimum(data.y, STUDY_ENDS), {"event": data.y < STUDY_ENDS}) if family == "cox" else (data.y, {})
    return cpu_time(dpdncv_cli.fit, data.X, y, family=family, **events, **way)[1]


def huber_mcp_path(X: Floats, y: Floats, lams: Floats) -> list[tuple[Floats, float]]:
    penalty, X = MCPenalty(lams[0], gamma=3), np.asfortranarray(X)
    model = GeneralizedLinearEstimator(Huber(HUBER_DELTA), penalty, AndersonCD(warm_start=True, fit_intercept=True))
    path = []
    for lam in lams:
        model.penalty = MCPenalty(lam, gamma=3)
        model.fit(X, y)
        path.append((model.coef_.copy(), float(model.intercept_)))
    return path


def huber_mcp(X: Floats, y: Floats) -> Floats:
    """Ten λ with warm starts, chosen by the median absolute error in 5 folds."""
    top = np.abs(X.T @ np.clip(y - np.median(y), -HUBER_DELTA, HUBER_DELTA)).max() / len(y)
    lams = np.geomspace(top, top / 5, 10)
    residuals = [
        [y[test] - X[test] @ coef - level for coef, level in huber_mcp_path(X[train], y[train], lams)]
        for train, test in KFold(5).split(X)
    ]
    best = np.median(np.abs(np.hstack(residuals)), axis=1).argmin()
    return huber_mcp_path(X, y, lams[: best + 1])[-1][0]


FITTERS = {
    "Default": lambda X, y: dpdncv_cli.fit(X, y).coef,
    "skglm": huber_mcp,
    "abess": lambda X, y: abess.LinearRegression().fit(X, y).coef_,
}


def beside_peers(draws: list[SimulatedData]) -> list[str]:
    """Each fitter's error over the oracle's, and each peer's time over ours."""
    best, errors, times = sum(squared_error(oracle(data), data) for data in draws), [], []
    for name, fitter in FITTERS.items():
        if name != "abess" or len(draws[0].y) <= ABESS_ROWS:
            fits = [cpu_time(fitter, data.X, data.y) for data in draws]
            errors.append(sum(squared_error(coef, data) for (coef, _), data in zip(fits, draws, strict=True)) / best)
            times.append(sum(seconds for _, seconds in fits))
    peers = [f"{error:,.1f}; {seconds / times[0]:.1f}" for error, seconds in zip(errors[1:], times[1:], strict=True)]
    return [f"{errors[0]:.1f}", *peers, *[""] * (len(FITTERS) - len(errors))]


def main(families: list[str], adelie_python: str) -> None:
    lassos = (["Rscript", "-e", TIMED_IN_R], [adelie_python, "-c", TIMED_IN_ADELIE])
    warnings.simplefilter("ignore")
    for fitter in FITTERS.values():
        fitter((warm := simulate(p=20)).X, warm.y)
    header("Family", "Rows × columns", "cv.glmnet, seconds", "adelie", *WAYS)
    peers = []
    for family, n, p, tables in RACES:
        if families and family not in families:
            continue
        spoiled = {"outliers": "y" if family in ("gaussian", "negbin") else "flip"}
        spoiled["share"] = 0.1 if family == "gaussian" else 0.02
        draws = [simulate(family=family, n=n, p=p, seed=seed, **spoiled) for seed in range(tables)]
        for way in WAYS.values():
            our_seconds(simulate(family=family, p=20), family, way)
        unit, adelie = (np.mean([peer_seconds(lasso, data, family) for data in draws]) for lasso in lassos)
        ours = [np.mean([our_seconds(data, family, way) for data in draws]) for way in WAYS.values()]
        row(family, size := f"{n:,} × {p:,}", f"{unit:.2f}", *(f"{seconds / unit:.2f}" for seconds in (adelie, *ours)))
        peers += [[size, *beside_peers(draws)]] if family == "gaussian" else []
    header("Rows × columns", "Our error", *(f"{name}: error; time / ours" for name in list(FITTERS)[1:]))
    for cells in peers:
        row(*cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--adelie", default=sys.executable, help="adelie needs NumPy 1, and so its own environment")
    given = parser.parse_args()
    with threadpool_limits(1):
        main(given.families, given.adelie)
