"""The model as programs see it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.errors import InputError
from dpdncv_cli.files import FilePath
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.prediction import predict_values
from dpdncv_cli.model.tables import coefficient_sheet

if TYPE_CHECKING:
    import pandas as pd


class Model(ModelData):
    """A linear or generalised linear model in the data's own units. Make one with `fit` or `load`."""

    def predict(self, X: Any) -> Floats:
        """A prediction for each row of an array, a DataFrame or a file; NaN where a needed value is missing."""
        return predict_values(self, X)

    def save(self, path: FilePath) -> None:
        """Write the model as JSON, atomically."""
        from dpdncv_cli.model.file.storage import save  # a plain fit does not pay for importing the file's definition

        save(self, path)

    def coef_table(self) -> pd.DataFrame:
        """Estimates with standard errors, 95% intervals and p-values, conditional on the selected columns."""
        import pandas as pd

        return pd.DataFrame(coefficient_sheet(self))

    def weight_table(self) -> pd.DataFrame:
        """Each fitted row's residual and weight. A model file does not hold these; use `predict` there."""
        import pandas as pd

        if self.rows is None:
            raise InputError("A loaded model has no rows. Use dpdncv_cli.predict(data, model) for their weights.")
        return pd.DataFrame(self.rows)


def as_model(contents: ModelData) -> Model:
    return Model(**{field.name: getattr(contents, field.name) for field in fields(contents)})


def representative(models: Sequence[Model]) -> Model:
    """One that describes how all were fitted. It has no α if each chose its own."""
    return models[0] if len({model.alpha for model in models}) == 1 else replace(models[0], alpha=None)


def load_model(source: FilePath) -> Model:
    from dpdncv_cli.model.file.storage import read_model

    return as_model(read_model(source))
