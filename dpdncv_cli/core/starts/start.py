"""What every start hands to the descent."""

from __future__ import annotations

from dataclasses import dataclass

from dpdncv_cli.core.arrays import Mask
from dpdncv_cli.core.families.spread import RowScales, Spread
from dpdncv_cli.core.sample import Coefficients
from dpdncv_cli.core.subsets import Weighting

# A start trusts the rows within this many σ of it.
TRUSTED = 3.0


@dataclass(frozen=True)
class Start:
    line: Coefficients
    sigma: float
    """The standard deviation of the typical trusted row's error, in the response's units."""
    trusted: Mask
    spread: Spread
    scales: RowScales
    rows: Weighting
    """How the rows count when subsets of the columns are compared, in the sample's robust units."""
    exact: bool = False
    """Whether the trusted rows lie on the line, so that `sigma` is only a floor."""
    contested: bool = False
    """Whether a quite different fit explained the data about as well."""
