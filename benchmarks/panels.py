"""Clusters and absorbed levels: intervals and false terms, and time and memory beside pyfixest."""

from __future__ import annotations

import argparse
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import COMMAND, cpu_time, header, peak, replicate, row

import dpdncv_cli


def clustered(seed: int, clusters: int, allowed: bool) -> list[float]:
    """Of 100 noise columns, half are constant within the clusters, which share half of their errors' variance."""
    rng, unit = np.random.default_rng(seed), np.repeat(np.arange(clusters), 300 // clusters)
    X = np.hstack([rng.normal(size=(300, 51)), rng.normal(size=(clusters, 51))[unit]])
    y = X[:, 0] + 0.5 * X[:, -1] + rng.normal(size=clusters)[unit] + rng.normal(size=300)
    terms = dpdncv_cli.fit(X, y, keep="x102", cluster=unit if allowed else None).coef_table().set_index("term")
    numbers, clear = np.array([int(term[1:]) for term in terms.index[1:]]), terms.p_adjusted[1:].to_numpy() < 0.05
    kinds = (numbers > 1) & (numbers <= 51), (numbers > 51) & (numbers < 102)
    missed = not terms.ci_low.x102 < 0.5 < terms.ci_high.x102
    return [missed, 1 in numbers, *(np.sum(kind & own) for kind in kinds for own in (True, clear))]


def intervals() -> None:
    header("Clusters", "`--cluster`", "Missed", "True one found", "Row noise: selected; clear", "Cluster noise")
    for clusters, allowed in ((15, False), (15, True), (30, True), (60, True)):
        missed, found, *noise = replicate(clustered, range(200), clusters=clusters, allowed=allowed).mean(axis=0)
        shown = (f"{a:.2f}; {b:.2f}" for a, b in (noise[:2], noise[2:]))
        row(clusters, "yes" if allowed else "no", f"{missed:.1%}", f"{found:.0%}", *shown)


def speed(n: int = 1_000_000, p: int = 20, levels: int = 50_000) -> None:
    import pyfixest

    logging.disable()
    rng = np.random.default_rng(0)
    unit, year, level = rng.integers(levels, size=n), rng.integers(20, size=n), rng.normal(size=levels)
    table = pd.DataFrame(rng.normal(size=(n, p)) + level[unit, None] / 2).add_prefix("x")
    plain = table.assign(y=table.x0 - table.x1 + table.x2 / 2 + rng.normal(size=n) + 15 * (rng.random(n) < 0.02))
    table = plain.assign(y=plain.y + level[unit] + year / 10, unit=unit, year=year)
    dpdncv_cli.fit(table[:5000], "y", absorb="year")
    pyfixest.feols("y ~ x0 | unit + year", table[:50_000])
    own = cpu_time(dpdncv_cli.fit, plain, "y")[1]
    header("Absorbed", "Time / our plain fit's", "pyfixest's", "Peak memory / matrix", "Largest error", "pyfixest's")
    with tempfile.TemporaryDirectory() as folder:
        table.to_parquet(path := Path(folder, "data.parquet"))
        idle = peak(sys.executable, "-c", "import dpdncv_cli.analysis.fit, pyarrow.parquet")
        for absorb in ("unit", "unit,year"):
            model, ours = cpu_time(dpdncv_cli.fit, table, "y", x="x*", absorb=absorb)
            peer, theirs = cpu_time(
                pyfixest.feols, f"y ~ {'+'.join(plain.columns[:p])} | {absorb.replace(',', '+')}", table
            )
            most = peak(COMMAND, "fit", path, "--y", "y", "--x", "x*", "--absorb", absorb) - idle
            errors = (np.abs(np.asarray(b) - [1, -1, 0.5, *[0] * (p - 3)]).max() for b in (model.coef, peer.coef()))
            row(
                absorb,
                f"{ours / own:.1f}",
                f"{theirs / own:.1f}",
                f"{most / (8 * n * p):.1f}",
                *(f"{e:.4f}" for e in errors),
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=["intervals", "speed"])
    warnings.simplefilter("ignore")
    intervals() if parser.parse_args().section == "intervals" else speed()
