"""CPU time and error beside other tuned sparse fits, on one thread. Needs the extra `bench`.

The data is the paper's Setting B with 10% outliers in y. The error is the squared coefficient error
over the oracle's. Imports and compilation are not timed.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
from abess import LinearRegression
from common import cpu_time, header, oracle, row, simulate, squared_error
from skglm import GeneralizedLinearEstimator
from skglm.datafits import Huber
from skglm.penalties import MCPenalty
from skglm.solvers import AndersonCD
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

import dpdncv_cli
from dpdncv_cli.core.arrays import Floats

SIZES = ((100, 500, 10), (200, 5000, 3), (500, 20000, 1), (20000, 200, 1))
# Huber's usual constant at the true σ, which a user would not know.
HUBER_DELTA = 1.345 * 0.5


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
    "dpdncv": lambda X, y: dpdncv_cli.fit(X, y).coef,
    "LassoCV": lambda X, y: LassoCV(cv=5).fit(X, y).coef_,
    "skglm": huber_mcp,
    "abess": lambda X, y: LinearRegression().fit(X, y).coef_,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outliers", default="y", help="a kind of `dpdncv simulate`")
    outliers = parser.parse_args().outliers
    warnings.simplefilter("ignore")
    warm_up = simulate(p=20)
    for fitter in FITTERS.values():
        fitter(warm_up.X, warm_up.y)
    header("Rows × columns", *(f"{name}: seconds, error" for name in FITTERS))
    for n, p, reps in SIZES:
        draws, cells = [simulate(n=n, p=p, outliers=outliers, seed=seed) for seed in range(reps)], []
        best = sum(squared_error(oracle(data), data) for data in draws)
        for fitter in FITTERS.values():
            with threadpool_limits(1):
                fits = [cpu_time(fitter, data.X, data.y) for data in draws]
            error = sum(squared_error(coef, data) for (coef, _), data in zip(fits, draws, strict=True)) / best
            cells.append(f"{np.mean([seconds for _, seconds in fits]):.3f} s, {error:,.1f}")
        row(f"{n:,} × {p:,}", *cells)


if __name__ == "__main__":
    main()
