"""What the whole command costs: its start-up, how time and memory grow, and `batch` against a loop."""

from __future__ import annotations

import argparse
import compileall
import json
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import COMMAND, header, row, run

import dpdncv_cli

TRUE_TERMS = {"x1", "x2", "x4", "x7", "x11"}
# Each second size has ten times the cells of the one before it.
SIZES = ((1000, 5000), (1000, 50_000), (100_000, 50), (1_000_000, 50))
PREDICTED = (300_000, 50)
WAYS = {"Default": (), "CV lasso": ("--penalty", "lasso", "--select", "cv")}


def startup(folder: Path) -> None:
    run(COMMAND, "simulate", "-o", data := folder / "small.csv")
    commands = {
        "`import pandas, scipy.linalg, typer, rich.table`": (
            sys.executable,
            "-c",
            "import pandas, scipy.linalg, typer, rich.table",
        ),
        "`dpdncv fit` on a 100 × 500 CSV": (COMMAND, "fit", data, "--y", "target"),
        "`dpdncv --version`": (COMMAND, "--version"),
    }
    rounds = [[run(*command)[1] for command in commands.values()] for _ in range(15)]
    medians = [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]
    header("Command", "CPU seconds", "Ratio")
    for name, seconds in zip(commands, medians, strict=True):
        row(name, f"{seconds:.2f}", f"{seconds / medians[0]:.2f}")


def scaling(folder: Path) -> None:
    data, model = folder / "large.parquet", folder / "model.json"
    run(COMMAND, "simulate", "-o", data)
    imports = run(COMMAND, "fit", data, "--y", "target", "-o", model)[2]
    header("Parquet file", "Fit", "Seconds", "CPU seconds", "Peak memory / matrix", "True columns found", "Others")
    for n, p in (*SIZES, PREDICTED):
        run(COMMAND, "simulate", "--n", str(n), "--p", str(p), "-o", data)
        for name, flags in ({"`--goal predict`": ("--goal", "predict")} if (n, p) == PREDICTED else WAYS).items():
            wall, cpu, memory = run(COMMAND, "fit", data, "--y", "target", "-o", model, *flags)
            terms = set(json.loads(model.read_text())["coefficients"])
            figures = f"{wall:.1f}", f"{cpu:.1f}", f"{(memory - imports) / (8 * n * p):.2f}"
            row(f"{n:,} × {p:,}", name, *figures, len(terms & TRUE_TERMS), len(terms - TRUE_TERMS))


def batch(folder: Path, responses: int = 200, looped: int = 20) -> None:
    """Each response has five true columns of its own and 10% outliers."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 5000))
    Y = np.column_stack([X[:, rng.choice(5000, 5, replace=False)] @ [1.5, 0.5, 1, 1.5, 1] for _ in range(responses)])
    Y += rng.normal(0, 0.5, Y.shape) + 20 * (rng.random(Y.shape) < 0.1)
    names = [f"p{j}" for j in range(responses)] + [f"g{j}" for j in range(5000)]
    pd.DataFrame(np.hstack([Y, X]).round(4), columns=names).to_csv(data := folder / "omics.csv", index=False)
    fits = [
        run(COMMAND, "fit", data, "--y", name, "--x", "g*", "-q", "-o", folder / "one.json")[0]
        for name in names[:looped]
    ]
    previous = statistics.mean(fits) * responses
    header(f"{responses} responses on 100 × 5,000", "Seconds", "Times faster than the line above")
    row(f"A shell loop of `fit` ({looped} timed)", f"{previous:.1f}", "")
    walls: dict[str, list[float]] = {"1": [], "2": []}
    for i, jobs in enumerate("12" * 5):
        walls[jobs].append(
            run(COMMAND, "batch", data, "--y", "p*", "--jobs", jobs, "-q", "--out-dir", folder / str(i))[0]
        )
    for jobs, seconds in walls.items():
        wall = statistics.median(seconds)
        row(f"`batch --jobs {jobs}`", f"{wall:.1f}", f"{previous / wall:.2f}")
        previous = wall


def main() -> None:
    parts = {part.__name__: part for part in (startup, scaling, batch)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    compileall.compile_dir(Path(dpdncv_cli.__file__).parent, quiet=1)  # as an installation does
    with tempfile.TemporaryDirectory() as folder:
        parts[parser.parse_args().part](Path(folder))


if __name__ == "__main__":
    main()
