"""The command `dpdncv predict`: predict new rows from a saved model, a chunk at a time."""

from typing import Any

from dpdncv_cli.cli import flags
from dpdncv_cli.cli.run import Run
from dpdncv_cli.options import CellRule

EXAMPLE = "dpdncv predict sample_data/new.csv --model model.json --interval 0.95"
COMMAND_OPTIONS = [
    flags.option("model", str, "A model from fit, or - for standard input.", "Model", metavar="FILE", required=True),
    flags.option("interval", float, "Add intervals at this level, such as 0.95.", "Model"),
    flags.option(
        "at", list[str], "For a time to an event: add survival and risk at these times.", "Model", metavar="LIST"
    ),
    flags.ID,
    flags.option("carry", list[str], "Copy these columns of the data to the output.", "Columns", metavar="LIST"),
    flags.option("cells", CellRule, "For typos in the predictors: {}. Default: as the model was fitted.", "Columns"),
    flags.option(
        "max_unusual", str, "Fail, and write nothing, if more rows are unusual: 0.05 or 5%.", "Model", metavar="SHARE"
    ),
]


@flags.with_options(
    COMMAND_OPTIONS, flags.READING, flags.output("the predictions", default_format="csv"), [flags.CELLS_OUT]
)
def command(
    data: flags.DataArgument,
    *,
    model: str,
    interval: float | None,
    at: list[str] | None,
    carry: list[str] | None,
    max_unusual: str | None,
    cells_out: str | None,
    **given: Any,
) -> None:
    """Predict each row of a table from a saved model."""
    from dpdncv_cli.analysis.predict import predict
    from dpdncv_cli.model.file.storage import read_model

    wants_cells = cells_out is not None
    with Run(given, [data, model], [cells_out], default_format="csv") as run:
        predictions = predict(data, read_model(model), run.options(), interval, carry, max_unusual, wants_cells, at)
        # --max-unusual must fail before any row is printed, and --cells-out needs every row to have been read.
        run.stream(predictions, read_all_first=max_unusual is not None or wants_cells)
        if wants_cells:
            run.write(cells_out, [predictions.cell_table])
        run.warnings = predictions.warnings
