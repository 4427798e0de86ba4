"""All that the rest of the core knows of a response."""

from __future__ import annotations

from typing import Any, NamedTuple

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.families.law import Law
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.core.families.outliers import OutlierModel


class Family(NamedTuple):
    """The law of the sound rows, that of the outliers, and the loss that a fit minimises."""

    law: Law
    outliers: OutlierModel[Any]
    loss: type[DensityPower[Any]] = DensityPower

    def on(self, rows: Indices | slice) -> Family:
        return Family(self.law.on(rows), self.outliers.on(rows), self.loss)

    def counting(self, cases: Floats) -> Family:
        """For rows that stand for so many cases each."""
        return self._replace(law=self.law.counting(cases))

    def carried_to(self, other: Family, eta: Floats) -> Family:
        """For the rows of `other`, whose linear predictor is `eta`."""
        return Family(self.law.carried_to(other.law, eta), self.outliers.with_rows_of(other.outliers), self.loss)

    def updated(self, eta: Floats, weights: Floats, terms: Any) -> Family:
        return Family(self.law.updated(eta, weights, terms), self.outliers, self.loss)

    def densities(self, eta: Floats, inlier: Floats, leverage: float) -> tuple[Floats, Floats, Floats]:
        return self.outliers.densities(self.law, eta, inlier, leverage)

    def price(self, weights: Floats, inlier: Floats) -> Any:
        return self.law.price() + self.outliers.price(self.law, weights, inlier)
