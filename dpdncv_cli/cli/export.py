"""The command `dpdncv export`: a saved model as one SQL query."""

from typing import Any

from dpdncv_cli.cli import flags
from dpdncv_cli.cli.run import Run

EXAMPLE = "dpdncv export --model model.json --table customers --dialect postgres"
COMMAND_OPTIONS = [
    flags.option("model", str, "A model from fit, or - for standard input.", "Model", metavar="FILE", required=True),
    flags.option("table", str, "The table to score, or schema.table. Default: data.", "Model", metavar="NAME"),
    flags.option(
        "dialect", str, "duckdb, sqlite, postgres, or another of sqlglot's. Default: duckdb.", "Model", metavar="NAME"
    ),
    flags.file_option("output", "Write the query to this file.", "-o"),
]


@flags.with_options(COMMAND_OPTIONS, flags.MESSAGES)
def command(*, model: str, table: str | None, dialect: str | None, output: str | None, **given: Any) -> None:
    """Write a saved model as an SQL query."""
    from dpdncv_cli.model.export import DEFAULT_DIALECT, DEFAULT_TABLE, export_model
    from dpdncv_cli.model.file.storage import read_model

    with Run(given, [model], other_files=[output]) as run:
        table = DEFAULT_TABLE if table is None else table
        query, run.warnings = export_model(read_model(model), table, DEFAULT_DIALECT if dialect is None else dialect)
        run.show_text(output, query)
