"""Times and limits: how often 95% intervals hold the truth at the default α, and the error beside the likelihood's."""

from __future__ import annotations

import argparse

import numpy as np
from common import header, replicate, row

import dpdncv_cli

N, BETA = 300, np.array([1.0, -0.7, 0.5])


def study(seed: int, kind: str, spoiled: bool) -> list[float]:
    """Three of 100 columns matter, about 40% of the rows are censored, and 5% may have the opposite η."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, 100))
    eta = X[:, :3] @ BETA
    eta[rng.choice(np.argsort(-np.abs(eta))[: N // 4], N // 20 * spoiled, replace=False)] *= -1
    if kind == "floor":
        y, options = np.maximum(eta + rng.normal(0, 0.5, N), -0.3), {"floor": -0.3}
    else:
        logs = np.log(rng.exponential(size=N)) - eta if kind != "log-normal" else eta + rng.normal(0, 0.5, N)
        ends = rng.normal(0.2, 1, N)
        y, options = np.exp(np.minimum(logs, ends)), {"event": logs < ends}
        y = np.ceil(10 * y) if kind == "Cox, tied" else np.log(y) if kind == "log-normal" else y
        options |= {"family": "gaussian"} if kind == "log-normal" else {}
    robust, plain = (dpdncv_cli.fit(X, y, alpha=alpha, **options) for alpha in (0.4, 0))
    table = robust.coef_table().set_index("term").reindex(["x1", "x2", "x3"])
    held = np.mean((table.ci_low < BETA) & (table.ci_high > BETA))
    return [held, *(((one.coef - np.pad(BETA, (0, 97))) ** 2).sum() for one in (robust, plain))]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    header("Response", "Covered", "Error / α = 0's", "With bad rows: covered", "Error / α = 0's")
    for kind in ("Cox", "Cox, tied", "log-normal", "floor"):
        cells = []
        for spoiled in (False, True):
            held, ours, plain = replicate(study, range(200), kind=kind, spoiled=spoiled).mean(axis=0)
            cells += [f"{held:.1%}", f"{ours / plain:.2f}"]
        row(kind, *cells)


if __name__ == "__main__":
    main()
