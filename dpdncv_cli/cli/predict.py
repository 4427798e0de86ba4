"""`dpdncv predict`."""

from typing import Any

from dpdncv_cli.cli import flags
from dpdncv_cli.cli.run import Run

EXAMPLE = "dpdncv predict sample_data/new.csv --model model.json --interval 0.95"
OWN = [
    flags.option("model", str, "A model from fit, or - for standard input.", "Model", metavar="FILE", required=True),
    flags.option("interval", float, "Add prediction intervals at this level, such as 0.95.", "Model"),
    flags.ID,
]


@flags.takes(OWN, flags.READING, flags.output("the predictions", default_format="csv"))
def command(data: flags.DataArgument, *, model: str, interval: float | None, **given: Any) -> None:
    """Predict each row of a table from a saved model."""
    from dpdncv_cli.analysis.predict import predict
    from dpdncv_cli.model.file.storage import read_model

    with Run(given, [data, model], default_format="csv") as run:
        predictions = predict(data, read_model(model), run.options(), interval)
        run.stream(predictions)
        run.warnings = predictions.warnings
