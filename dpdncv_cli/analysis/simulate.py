"""`simulate`: a table with a known truth."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from dpdncv_cli.core.simulation import DISPERSION, INTERCEPTS, draw
from dpdncv_cli.data import check_memory
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.options import SimulationOptions

RESPONSE = "target"


@dataclass(frozen=True)
class Simulation:
    sheet: Sheet
    truth: dict[str, Any]


def simulate(options: SimulationOptions) -> Simulation:
    check_memory(16 * options.n * options.p + 300 * options.p, f"{options.n:,} rows of {options.p:,} columns")
    data, linear = draw(options), options.family == "gaussian"
    columns = {RESPONSE: data.y if linear else data.y.astype(int)} | {
        f"x{j}": column for j, column in enumerate(data.X.T, start=1)
    }
    truth = {
        "response": RESPONSE,
        "intercept": INTERCEPTS[options.family],
        "coefficients": {f"x{j + 1}": float(data.beta[j]) for j in data.beta.nonzero()[0]},
        "sigma": options.sigma if linear else None,
        **({"dispersion": DISPERSION} if options.family == "negbin" else {}),
        "outlier_rows": (data.spoiled + 1).tolist(),
        "options": asdict(options),
    }
    return Simulation(columns, truth)
