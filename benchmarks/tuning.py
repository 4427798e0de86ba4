"""What cross-validation, stability selection and the other families cost, in default fits of the same size."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

from common import cpu_time, header, row, simulate

import dpdncv_cli

LASSO = {"penalty": "lasso", "select": "cv"}


def cost(name: str, n: int, p: int, tables: int, task: Callable[..., Any] = dpdncv_cli.fit, **options: Any) -> None:
    plain = other = 0.0
    for seed in range(tables):
        data = simulate(n=n, p=p, seed=seed)
        plain += cpu_time(dpdncv_cli.fit, data.X, data.y)[1]
        data = simulate(n=n, p=p, seed=seed, family=options.get("family", "gaussian"))
        other += cpu_time(task, data.X, data.y, **options)[1]
    row(name, f"{n:,} × {p:,}", f"{other / tables:.2f}", f"{other / plain:.1f}")


def main() -> None:
    warnings.simplefilter("ignore")
    dpdncv_cli.fit((data := simulate()).X, data.y)  # imports are not timed
    header("Task", "Rows × columns", "CPU seconds", "In default fits")
    for n, p, tables in ((100, 500, 10), (200, 5000, 5), (20_000, 200, 3)):
        cost("`--penalty lasso --select cv`", n, p, tables, **LASSO)
    cost("`stability`", 400, 500, 4, dpdncv_cli.stability)
    for family in ("binomial", "poisson", "negbin"):
        cost(f"`--family {family}`", 400, 500, 10, family=family)


if __name__ == "__main__":
    main()
