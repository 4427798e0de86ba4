"""The Python API. Options are the command line's, as keywords: `max_iter`, `lam` for `--lambda`.

`X` and `data` are an array, a DataFrame or the path of a file. `y` is the response's values or, for a
DataFrame or a file, its column's name.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from dpdncv_cli.analysis import batch as batch_analysis
from dpdncv_cli.analysis import compare as compare_analysis
from dpdncv_cli.analysis import effect as effect_analysis
from dpdncv_cli.analysis import evaluate as evaluate_analysis
from dpdncv_cli.analysis import fit as fit_analysis
from dpdncv_cli.analysis import influence as influence_analysis
from dpdncv_cli.analysis import predict as predict_analysis
from dpdncv_cli.analysis import select_alpha as select_alpha_analysis
from dpdncv_cli.analysis import simulate as simulate_analysis
from dpdncv_cli.analysis import stability as stability_analysis
from dpdncv_cli.api.model import Call, Model
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.files import FilePath
from dpdncv_cli.options import Options, SimulationOptions, check_y_or_model
from dpdncv_cli.report.tables import write_files

if TYPE_CHECKING:
    import pandas as pd


def _frame(chunks: Sequence[ResultTable], warning_messages: Sequence[str] = ()) -> pd.DataFrame:
    """The chunks of a result table as one DataFrame. Each message is issued as a warning at the user's own call."""
    import pandas as pd

    for message in warning_messages:
        warnings.warn(message, stacklevel=3)
    return pd.concat([pd.DataFrame(chunk) for chunk in chunks], ignore_index=True)


def _as_model(model: Model | FilePath) -> Model:
    """The model itself or, given a path, the model that is saved there."""
    return model if isinstance(model, Model) else load(model)


def fit(X: Any, y: Any, **options: Any) -> Model:
    """Fit a robust model, to explain or to predict. What went wrong, if anything, is in its `warnings`."""
    result = fit_analysis.fit(X, y, Options.parse(options))
    return Model.of_fit(result, Call.of(X, y, options))


def path(X: Any, y: Any, **options: Any) -> pd.DataFrame:
    """Fit along the penalty's path. Returns one row per λ: σ, HBIC, the number of terms and the coefficients."""
    result = fit_analysis.path(X, y, Options.parse(options))
    return _frame([result.path_table()], result.model.warnings)


def candidates(X: Any, y: Any, **options: Any) -> pd.DataFrame:
    """Fit, and return one row per term that is left out, as if it alone were added. The nearest miss is first."""
    parsed = Options.parse(options).with_feature("--candidates-out", "The table of candidates")
    result = fit_analysis.fit(X, y, parsed)
    return _frame([result.candidate_table()], result.model.warnings)


def signals(X: Any, y: Any, **options: Any) -> pd.DataFrame:
    """Fit, and return each likely term's inclusion probability, its 95% credible set and its averaged effect."""
    parsed = Options.parse(options).with_feature("--signals-out", "The table of signals")
    result = fit_analysis.fit(X, y, parsed)
    table = _frame([result.signals.table()], result.warnings_with_signals)
    return table.astype({"signal": "Int64"})


def effect(
    X: Any,
    y: Any,
    *,
    of: Sequence[str] | str,
    scheduler: str | None = None,
    by: str | None = None,
    at: float | None = None,
    **options: Any,
) -> pd.DataFrame:
    """A table of the robust and the average effect of each column of `of`, with controls chosen from the others.

    `by` names a column of subgroups. For times to an event, `at` is the time of the difference in risk.
    """
    result = effect_analysis.effect(X, y, of, Options.parse(options), scheduler, by, at)
    return _frame([result.table], result.warnings)


def predict(
    data: Any,
    model: Model | FilePath,
    *,
    interval: float | None = None,
    carry: Sequence[str] | str | None = None,
    max_unusual: float | str | None = None,
    return_cells: bool = False,
    at: Sequence[float] | float | None = None,
    **options: Any,
) -> Any:
    """Predict from a model. Returns one row per row of `data`; with `return_cells`, also the table of bad cells.

    `interval` is the level of a prediction interval, such as 0.95. `carry` names columns to copy to the result.
    `max_unusual` is the share of unusual rows above which the call fails. `at` has the times at which to give
    the survival and the risk. The options are `id`, `cells` and those of reading.
    """
    if isinstance(data, Model):
        raise TypeError("The data comes first, as on the command line: predict(data, model).")
    parsed = Options.parse(options)
    check_y_or_model(None, model, options)
    predictions = predict_analysis.predict(
        data, _as_model(model), parsed, interval, carry, max_unusual, return_cells, at
    )
    # The predictions are made as they are read, and their warnings are known only after that.
    table = _frame(list(predictions), predictions.warnings)

    is_data_frame = hasattr(data, "iloc")
    if is_data_frame and len(data) == len(table):
        # The carried columns are copied from the DataFrame itself, so that they keep their types.
        for name in predictions.carried_names.keys() & set(data.columns):
            table[predictions.carried_names[name]] = data[name].array
    if return_cells:
        return table, _frame([predictions.cell_table])
    return table


def evaluate(
    X: Any,
    y: Any = None,
    *,
    model: Model | FilePath | None = None,
    repeats: int | None = None,
    scheduler: str | None = None,
    return_rows: bool = False,
    at: float | None = None,
    **options: Any,
) -> Any:
    """Measure held-out accuracy. Returns one row per metric; with `return_rows`, also the table of predictions.

    Give `y` to redo the whole fit in each fold, or a `model` to score it on rows that hold its response. For
    times to an event, `at` is when the risk is scored.
    """
    parsed = Options.parse(options)
    evaluate_analysis.check_request(X, y, model, options | {"repeats": repeats, "scheduler": scheduler})
    if model is None:
        n_repeats = 1 if repeats is None else repeats
        result = evaluate_analysis.evaluate(X, y, parsed, n_repeats, scheduler, at)
    else:
        result = evaluate_analysis.score_model(X, _as_model(model), parsed, at)
    metrics = _frame([result.table], result.warnings)
    if return_rows:
        return metrics, _frame([result.row_table()])
    return metrics


def stability(
    X: Any,
    y: Any,
    *,
    resamples: int = stability_analysis.DEFAULT_RESAMPLES,
    expected_false: float = stability_analysis.DEFAULT_EXPECTED_FALSE,
    scheduler: str | None = None,
    return_rows: bool = False,
    **options: Any,
) -> Any:
    """Refit on random halves of the rows. Returns one row per term, with how often it is selected.

    The table's `attrs` hold the `threshold` of a stable term, and the `bound` on the expected number of false ones.
    With `return_rows`, a second table says how often each row is an outlier.
    """
    result = stability_analysis.stability(X, y, Options.parse(options), resamples, expected_false, scheduler)
    terms = _frame([result.table], result.warnings)
    terms.attrs = {"threshold": result.rule.threshold, "bound": result.rule.r_concave_bound()}
    if return_rows:
        return terms, _frame([result.row_table])
    return terms


def influence(X: Any, y: Any = None, *, model: Model | FilePath | None = None, **options: Any) -> pd.DataFrame:
    """A table of each row's weight, leverage and influence. Give `y` to fit first, or a `model`.

    With a model, the data holds the response under the name that the model has for it.
    """
    parsed = Options.parse(options)
    check_y_or_model(y, model, options)
    loaded_model = None if model is None else _as_model(model)
    result = influence_analysis.influence(X, y, loaded_model, parsed)
    return _frame([result.table], result.warnings)


def select_alpha(
    X: Any, y: Any, *, alphas: Sequence[float] | None = None, criterion: str = "mse", **options: Any
) -> pd.DataFrame:
    """Fit at each of the `alphas`. Returns one row per α, with `selected` true for the best by `criterion`."""
    choice = select_alpha_analysis.select_alpha(X, y, Options.parse(options), alphas, criterion)
    return _frame([choice.table], choice.model.warnings)


def compare(X: Any, y: Any, *, methods: Sequence[str] | str | None = None, **options: Any) -> pd.DataFrame:
    """Cross-validate the methods on the same folds. Returns one row per method, with its error."""
    comparison = compare_analysis.compare(X, y, Options.parse(options), methods)
    return _frame([comparison.table], comparison.warnings)


def batch(
    data: Any,
    y: Sequence[str] | str,
    out_dir: FilePath,
    *,
    by: str | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit each response in each group of `by`, write the model files to `out_dir`, and return the summary table."""
    result = batch_analysis.batch(data, y, out_dir, Options.parse(options), by, scheduler)
    write_files(result.tables())
    return _frame([result.summary], result.warnings)


def simulate(**options: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A simulated table, whose response is the column `target`, and a dictionary of the truth that it was made from."""
    simulation = simulate_analysis.simulate(SimulationOptions(**options))
    return _frame([simulation.table]), simulation.truth


def load(path: FilePath) -> Model:
    """Read the model that `Model.save` or `dpdncv fit -o` wrote to a file."""
    from dpdncv_cli.model.file.storage import read_model

    return Model.of(read_model(path))
