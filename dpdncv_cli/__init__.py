"""Robust sparse linear regression with the density power divergence.

The names in `__all__`, and `dpdncv_cli.sklearn.DPDRegressor`, are the public API. Every other module
is internal. The numerical libraries are imported on first use, so that the command starts quickly.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dpdncv_cli.errors import DpdncvError, InputError

if TYPE_CHECKING:
    from dpdncv_cli.analysis.model import Model
    from dpdncv_cli.api import batch, compare, fit, influence, load, path, predict, select_alpha, simulate

__version__ = "0.1.0"
__all__ = [
    "DpdncvError",
    "InputError",
    "Model",
    "batch",
    "compare",
    "fit",
    "influence",
    "load",
    "path",
    "predict",
    "select_alpha",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dpdncv_cli import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
