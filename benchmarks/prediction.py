"""Held-out error on real data with a tenth of the training responses spoiled. Needs scikit-learn.

Give each data set as FILE:RESPONSE. The error is the root mean square of the best 90% of the held-out
residuals in 5 folds, over that of LassoCV trained on the unspoiled data.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import header, replicate, row
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dpdncv_cli
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.tuning.trimming import trimmed_error


def errors(seed: int, X: Floats, y: Floats) -> list[float]:
    warnings.simplefilter("ignore")
    rng, residuals = np.random.default_rng(seed), []
    for train, test in KFold(5, shuffle=True, random_state=seed).split(X):
        spoiled = y[train].copy()
        spoiled[rng.choice(len(train), round(len(train) / 10), replace=False)] += 10 * y.std()
        models = [
            make_pipeline(StandardScaler(), LassoCV(cv=5)).fit(X[train], y[train]),
            dpdncv_cli.fit(X[train], spoiled, penalty="lasso", select="cv"),
            dpdncv_cli.fit(X[train], spoiled),
            make_pipeline(StandardScaler(), LassoCV(cv=5)).fit(X[train], spoiled),
        ]
        residuals.append([y[test] - model.predict(X[test]) for model in models])
    return [trimmed_error(own, 0.1) for own in np.hstack(residuals)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+", metavar="FILE:RESPONSE")
    parser.add_argument("--reps", type=int, default=6)
    arguments = parser.parse_args()
    header("Data", "`--penalty lasso --select cv`", "Its worst split", "Default fit", "LassoCV, spoiled")
    for entry in arguments.data:
        file, _, response = entry.rpartition(":")
        table = pd.read_csv(file)
        y = table.pop(response).to_numpy()
        figures = replicate(errors, range(arguments.reps), X=table.to_numpy(), y=y)
        ratios = figures[:, 1:] / figures[:, :1]
        lasso, default, spoiled = (f"{ratio:.2f}" for ratio in ratios.mean(axis=0))
        row(
            f"{Path(file).name.split('.')[0]}, {len(y)} × {table.shape[1]:,}",
            lasso,
            f"{ratios[:, 0].max():.2f}",
            default,
            spoiled,
        )


if __name__ == "__main__":
    main()
