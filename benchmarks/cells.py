"""`--cells repair` on public tables with typos, beside gradient boosting, and what it costs in time and memory."""

from __future__ import annotations

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import COMMAND, cpu_time, header, peak, row, simulate
from joblib import Parallel, delayed
from public_tables import load

import dpdncv_cli

SHARE = 0.03


def mistype(X: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """A slipped decimal point or a code of nines, in a share of the cells of each measured column."""
    X = X.copy()
    for name in (name for name in X.select_dtypes("number") if X[name].nunique() >= 20):
        x = X[name].to_numpy(float)
        wrong = np.where(rng.random(len(x)) < 0.5, x * 10.0 ** rng.choice([-1, 1, 2], len(x)), -999)
        X[name] = np.where(rng.random(len(x)) < SHARE, wrong, x)
    return X


def errors(listed: pd.Series) -> list[float]:
    from sklearn.ensemble import HistGradientBoostingRegressor

    warnings.simplefilter("ignore")
    X, response = load(listed, 1500)
    y = response.to_numpy(float)
    folds, found = np.random.default_rng(0).permutation(len(y)) % 3, np.zeros((2, 3, len(y)))
    for guesses, table in zip(found, (X, mistype(X, np.random.default_rng(0))), strict=True):
        coded = pd.get_dummies(table, dtype=float).to_numpy()
        for test in (folds == k for k in range(3)):
            for guess, cells in zip(guesses, ("keep", "repair"), strict=False):
                guess[test] = dpdncv_cli.fit(table[~test], y[~test], goal="predict", cells=cells).predict(table[test])
            trees = HistGradientBoostingRegressor(loss="absolute_error", max_depth=3, min_samples_leaf=5)
            guesses[2, test] = trees.fit(coded[~test], y[~test]).predict(coded[test])
    sizes = np.abs(found - y).mean(axis=2).ravel()
    return list(sizes / sizes[0])


def tables() -> None:
    listed = pd.read_csv(Path(__file__).with_name("real_tables.csv"), keep_default_na=False)
    figures = np.array(Parallel(-1)(delayed(errors)(one) for _, one in listed.iterrows()))
    header(f"{len(figures)} tables", "No typos", "With typos", "Tables over 2")
    for k, name in enumerate(("`--cells keep`", "`--cells repair`", "Boosting, absolute loss")):
        clean, spoiled = np.exp(np.log(figures[:, [k, 3 + k]]).mean(axis=0))
        row(name, f"{clean:.2f}", f"{spoiled:.2f}", (figures[:, 3 + k] > 2).sum())


def cost() -> None:
    header("Rows × columns", "Seconds under `keep`", "Time with `repair`", "Memory that it adds / matrix")
    for n, p in ((100, 500), (1000, 50_000), (300_000, 50)):
        data, rng = simulate(n=n, p=p, outliers="none"), np.random.default_rng(0)
        X = data.X + 10
        X.flat[rng.integers(X.size, size=X.size // 100)] *= 10
        repeats = range(15 if n * p < 1e6 else 1)
        times = [[cpu_time(dpdncv_cli.fit, X, data.y, cells=how)[1] for how in ("keep", "repair")] for _ in repeats]
        with tempfile.TemporaryDirectory() as folder:
            pd.DataFrame(X).add_prefix("x").assign(y=data.y).to_parquet(path := Path(folder, "data.parquet"))
            peaks = [peak(COMMAND, "fit", path, "--y", "y", "-q", "--cells", how) for how in ("keep", "repair")]
        kept, repaired = np.median(times, axis=0)
        added = f"{(peaks[1] - peaks[0]) / X.nbytes:.2f}" * (n * p > 1e6)
        row(f"{n:,} × {p:,}", f"{kept:.2f}", f"{repaired / kept:.1f}", added)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=["tables", "cost"])
    warnings.simplefilter("ignore")
    {"tables": tables, "cost": cost}[parser.parse_args().section]()
