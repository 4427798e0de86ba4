"""The command `dpdncv effect`: estimate the effect of each exposure, adjusted for the other columns."""

from __future__ import annotations

from typing import Any

from dpdncv_cli.cli import flags
from dpdncv_cli.cli.run import Run

EXAMPLE = "dpdncv effect sample_data/data.csv --y target --of x2"
COMMAND_OPTIONS = [
    flags.option(
        "of",
        list[str],
        "The exposures: each is taken in turn. Names or globs.",
        "Columns",
        metavar="LIST",
        required=True,
    ),
    flags.option("by", str, "The effect within each level of this column, and a test.", "Columns", metavar="COL"),
    flags.option("at", str, "For times: add the difference in risk by this time.", "Model", metavar="T"),
]
OUTPUT_OPTIONS = flags.output("the effects", plot="the effects before and after adjusting", report=True)


@flags.with_options(flags.RESPONSE, COMMAND_OPTIONS, flags.FITTING, [flags.SCHEDULER], OUTPUT_OPTIONS)
def command(
    data: flags.DataArgument,
    *,
    y: str,
    of: list[str],
    by: str | None,
    at: str | None,
    scheduler: str | None,
    **given: Any,
) -> None:
    """Estimate what a treatment or an exposure does, allowing for the other columns."""
    from dpdncv_cli.analysis.effect import effect
    from dpdncv_cli.report.summaries.effect import effect_summary

    with Run(given, [data]) as run:
        result = effect(data, y, of, run.options(), scheduler, by, at)
        run.warnings = result.warnings
        run.plot("exposures", "draw_exposures", result)
        run.report("effect", "effect_page", result, data, y=y, of=of, by=by, at=at)
        run.show(result.table, lambda: effect_summary(result))
