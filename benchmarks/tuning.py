"""What the slower analyses cost, in default fits of the same table."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from common import cpu_time, header, row, simulate

import dpdncv_cli

TASKS: dict[str, Callable[..., Any]] = {
    "`--goal predict`": partial(dpdncv_cli.fit, goal="predict"),
    "`evaluate`, 5 folds": dpdncv_cli.evaluate,
    "`stability`": dpdncv_cli.stability,
}
# The family, the rows, the columns and the number of tables.
SIZES = (
    ("gaussian", 100, 500, 8),
    ("gaussian", 20_000, 100, 2),
    ("binomial", 400, 500, 8),
    ("binomial", 20_000, 100, 2),
    ("negbin", 400, 500, 8),
    ("negbin", 20_000, 100, 2),
)


def main() -> None:
    warnings.simplefilter("ignore")
    dpdncv_cli.evaluate((data := simulate(family="negbin", p=20)).X, data.y, family="negbin")  # imports are not timed
    tasks = (dpdncv_cli.fit, *TASKS.values())
    header("Family", "Rows × columns", *TASKS)
    for family, n, p, tables in SIZES:
        draws = [simulate(n=n, p=p, seed=seed, family=family) for seed in range(tables)]
        # The tasks take turns, so that a change in the machine's speed falls on all of them.
        times = [[cpu_time(task, data.X, data.y, family=family)[1] for task in tasks] for data in draws]
        plain, *others = map(sum, zip(*times, strict=True))
        row(family, f"{n:,} × {p:,}", *(f"{seconds / plain:.1f}" for seconds in others))


if __name__ == "__main__":
    main()
