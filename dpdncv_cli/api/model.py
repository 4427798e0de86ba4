"""The `Model` that the Python API returns. It is here, in a layer above the reports, since it can write one."""

from __future__ import annotations

import os
import warnings
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpdncv_cli.analysis.fit import run_main_fit
from dpdncv_cli.analysis.study import Study
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.errors import InputError
from dpdncv_cli.files import FilePath, check_outputs, write_atomically
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.making.cells import outlying_cell_table
from dpdncv_cli.model.prediction import predict_values
from dpdncv_cli.model.tables import coefficient_table
from dpdncv_cli.options import Options
from dpdncv_cli.report.tables import file_format
from dpdncv_cli.tasks.numerics import numerics

if TYPE_CHECKING:
    import pandas as pd

# A longer list among the options is more likely a value for each row than names, so a report does not print it.
MAX_PRINTED_LIST_LENGTH = 30
# With more used columns than this, the table of effects can take longer than the fit, and outweigh the data.
# It is then made only on request.
MAX_TABULATED_COLUMNS = 100


@dataclass(frozen=True)
class Call:
    """The arguments of a call of `fit`, kept so that the fit can be repeated for a report or a table.

    They refer to the caller's data, so that a model holds no copy of it.
    """

    X: Any
    y: Any
    options: dict[str, Any]
    files: dict[str, Path]
    """The absolute paths of "X" and "join", where those are files, so that they hold in any working folder."""

    @classmethod
    def of(cls, X: Any, y: Any, options: dict[str, Any]) -> Call:
        """Record the arguments of a call."""
        sources = {"X": X, "join": options.get("join")}
        files = {name: Path(source).absolute() for name, source in sources.items() if _is_path(source)}
        is_data_frame = hasattr(X, "iloc")
        if is_data_frame:
            # A shallow copy does not get the columns that the caller adds later, such as the predictions.
            X = X.copy(deep=False)
        return cls(X, y, options, files)

    def read(self, for_cell_table: bool = False) -> Study:
        """Read the call's data again, with the call's options, but on this machine."""
        given = self.options | self.files | {"scheduler": None}
        data = given.pop("X", self.X)
        options = Options.parse(given)
        if for_cell_table:
            options = options.with_feature("--cells-out", "The table of cells")
        return Study.read(data, self.y, options)

    def __str__(self) -> str:
        """The call as Python code, with names in place of the data, and without the options that change no result."""
        arguments = [_as_code(self.X, "X")]
        arguments.append(_as_code(self.y, "y") if isinstance(self.y, str) else "y")
        for name, value in self.options.items():
            if name not in ("jobs", "scheduler"):
                arguments.append(f"{name}={_as_code(value, name)}")
        return f"dpdncv_cli.fit({', '.join(arguments)})"


def _is_path(source: Any) -> bool:
    """Whether a source of data is the path of a file, and not a table in memory."""
    return isinstance(source, str | os.PathLike)


def _as_code(value: Any, name: str) -> str:
    """The argument `name` as a Python literal or, if its value is data, just its name."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    is_table = name in ("X", "join")
    if isinstance(value, list | tuple | dict) and not is_table and len(value) <= MAX_PRINTED_LIST_LENGTH:
        return repr(value)
    return name


def _field_values(model: ModelData) -> dict[str, Any]:
    """The fields of a model by name. Unlike `dataclasses.asdict`, this copies none of their values."""
    return {model_field.name: getattr(model, model_field.name) for model_field in fields(model)}


@dataclass(frozen=True, eq=False)
class Model(ModelData):
    """A fitted model in the data's own units. Make one with `fit` or `load`."""

    # None of these fields is part of the public API.
    call: Call | None = field(default=None, repr=False)
    """The arguments that it was fitted with. A loaded or unpickled model has none."""
    inputs: tuple[Path, ...] = field(default=(), repr=False)
    """The files that it was fitted to, which it must never overwrite."""
    effects: ResultTable | None = field(default=None, repr=False)
    """The result of `effect_table`, if that was made with the fit."""
    cells: ResultTable | None = field(default=None, repr=False)
    """The result of `cell_table`, if the fit repaired cells."""

    @classmethod
    def of(cls, model: ModelData, **more: Any) -> Model:
        """A `Model` with the fields of `model`, and with any of its own fields given as keywords."""
        return cls(**_field_values(model), **more)

    @classmethod
    def of_fit(cls, fit: Fit, call: Call) -> Model:
        """The model of a fresh fit, with the tables that are cheap to make while its design is at hand."""
        used_columns = {feature.column for feature in fit.model.details.features}
        effects = None
        if len(used_columns) <= MAX_TABULATED_COLUMNS:
            with numerics():
                effects = fit.effect_table()
        cells = None
        if fit.design.repairs_cells:
            cells = outlying_cell_table(fit.design, fit.tuned.method.options)
        return cls.of(fit.model, call=call, inputs=tuple(call.files.values()), effects=effects, cells=cells)

    def __getstate__(self) -> dict[str, Any]:
        """The state to pickle, without `call`, so that a pickle holds none of the caller's data."""
        return self.__dict__ | {"call": None}

    def __copy__(self) -> Model:
        """A shallow copy, which keeps `call`, unlike a pickle."""
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Model:
        """A deep copy of everything but `call`, which is shared, so that the caller's data is not copied."""
        values = _field_values(self)
        del values["call"]
        return replace(self, **deepcopy(values, memo))

    def predict(self, X: Any) -> Floats:
        """A prediction for each row of an array, a DataFrame or a file; NaN where a needed value is missing."""
        return predict_values(self, X)

    def coef_table(self) -> pd.DataFrame:
        """Estimates with standard errors, 95% intervals and p-values, conditional on the selected columns."""
        import pandas as pd

        return pd.DataFrame(coefficient_table(self))

    def weight_table(self) -> pd.DataFrame:
        """Each fitted row's residual and weight. A model file does not hold these; use `predict` there."""
        import pandas as pd

        if self.rows is None:
            raise InputError("A loaded model has no rows. Use dpdncv_cli.predict(data, model) for their weights.")
        return pd.DataFrame(self.rows)

    def save(self, path: FilePath) -> None:
        """Write the model as JSON, atomically, and never over a file that it was fitted to."""
        # Imported here, so that a fit that is not saved does not pay for the definition of the model file.
        from dpdncv_cli.model.file.storage import to_bytes

        check_outputs([path], self.inputs)
        write_atomically(path, to_bytes(self))

    def to_sql(self, table: str = "data", dialect: str = "duckdb") -> str:
        """The query of `dpdncv export`. What it does not do is said at its top, and through Python's `warnings`."""
        from dpdncv_cli.model.export import export_model

        exported = export_model(self, table, dialect)
        for warning in exported.warnings:
            warnings.warn(warning, stacklevel=2)
        return exported.query

    def report(self, path: FilePath, *, evaluate: bool = True) -> None:
        """Write the page of `fit --report`. Its held-out accuracy costs several fits, unless `evaluate` is off.

        A loaded model has no rows, so its page has only what the model file holds.
        """
        from dpdncv_cli.report.page import FORMATS
        from dpdncv_cli.report.page.fit import ReportedFit, fit_page, model_page
        from dpdncv_cli.report.page.methods import Origin
        from dpdncv_cli.report.page.render import render

        file_format(path, FORMATS)
        check_outputs([path], self.inputs)
        if self.call is None:
            write_atomically(path, render(partial(model_page, self)))
            return
        data_name = Path(self.call.X).name if _is_path(self.call.X) else ""
        study, fit = self._refit(self.call)
        reported = ReportedFit.of(study, fit, evaluate)
        origin = Origin(data_name, str(self.call))
        write_atomically(path, render(partial(fit_page, reported, origin)))

    def effect_table(self) -> pd.DataFrame:
        """Each used column's effect over its range, or at each level, with the others at typical values."""
        import pandas as pd

        if self.effects is not None:
            return pd.DataFrame(self.effects)
        if self.call is None:
            raise InputError("A loaded model has no rows, and so no ranges. Fit it again, or use fit --effects-out.")
        _, fit = self._refit(self.call)
        return pd.DataFrame(fit.effect_table())

    def cell_table(self) -> pd.DataFrame:
        """The cells that cannot be right, with what the rest of each row suggests. Rows count from 1."""
        import pandas as pd

        if self.cells is not None:
            return pd.DataFrame(self.cells)
        if self.call is None:
            raise InputError("A loaded model has no rows. Use dpdncv_cli.predict(data, model, return_cells=True).")
        study = self.call.read(for_cell_table=True)
        return pd.DataFrame(outlying_cell_table(study.design, study.options.fit))

    def _refit(self, call: Call) -> tuple[Study, Fit]:
        """Read the data and fit it again. Raises `InputError` unless that gives this model's coefficients."""
        study = call.read()
        fit = run_main_fit(study.design, study.options.fit)
        if (fit.model.intercept, fit.model.coefficients) != (self.intercept, self.coefficients):
            raise InputError("The data has changed since this model was fitted to it. Fit it again.")
        return study, fit
