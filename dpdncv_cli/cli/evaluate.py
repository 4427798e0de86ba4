"""The command `dpdncv evaluate`: measure held-out accuracy, by cross-validation or from a saved model."""

from typing import Any

from dpdncv_cli.cli import flags
from dpdncv_cli.cli.run import Run

EXAMPLE = "dpdncv evaluate sample_data/biopsies.csv --y tissue --rows-out held.csv"
COMMAND_OPTIONS = [
    flags.option("y", str, "The response column, to redo the whole fit in each fold.", "Columns", metavar="COL"),
    flags.file_option("model", "A saved model, or -, to score on these rows instead.", panel="Model"),
    flags.option("repeats", int, "How often to draw the folds afresh. Default: 1.", "Search"),
    flags.option("at", str, "For times: when to score the risk. Default: the median time.", "Model", metavar="T"),
]
OUTPUT_OPTIONS = [
    *flags.output("the metrics", plot="the held-out predictions against what was observed", report=True),
    flags.file_option("rows_out", "Write each row's fold, response and held-out prediction."),
]


@flags.with_options(COMMAND_OPTIONS, flags.FITTING, [flags.SCHEDULER], OUTPUT_OPTIONS)
def command(
    data: flags.DataArgument, *, y: str | None, model: str | None, at: str | None, rows_out: str | None, **given: Any
) -> None:
    """Measure how well the model predicts rows that it has not seen."""
    from dpdncv_cli.analysis.evaluate import check_request, evaluate, score_model
    from dpdncv_cli.model.file.storage import read_model
    from dpdncv_cli.report.summaries.evaluate import evaluation_summary

    with Run(given, [data, model], [rows_out]) as run:
        check_request(data, y, model, run.given)
        # These two stay in `given` until here, so that the check refuses them with --model.
        repeats = run.given.pop("repeats")
        scheduler = run.given.pop("scheduler")
        if model is None:
            n_repeats = 1 if repeats is None else repeats
            result = evaluate(data, y, run.options(), n_repeats, scheduler, at)
        else:
            result = score_model(data, read_model(model), run.options(), at)
        run.warnings = result.warnings
        if rows_out is not None:
            run.write(rows_out, [result.row_table()])
        run.plot("accuracy", "draw_evaluation", result)
        run.report("evaluate", "evaluation_page", result, data, y=y, model=model, repeats=repeats, at=at)
        run.show(result.table, lambda: evaluation_summary(result))
