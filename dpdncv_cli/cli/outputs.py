"""The output options of a command, which are checked before any work is done."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dpdncv_cli.cli.flags import Format
from dpdncv_cli.cli.streams import stdout_file_status
from dpdncv_cli.errors import InputError
from dpdncv_cli.files import check_outputs, is_input
from dpdncv_cli.options.checks import check_choice


@dataclass(frozen=True)
class Outputs:
    """Where a command writes its results, and how much it says on the way."""

    file: str | None
    """The path of -o."""
    plot: str | None
    """The path of --plot."""
    report: str | None
    """The path of --report."""
    files: list[str]
    """Every output path: those three, and those of options such as --weights-out."""
    format: str | None
    """The format of standard output. None means that nothing is printed there."""
    strict: bool
    quiet: bool
    verbose: bool

    @classmethod
    def pop_from(
        cls,
        given: dict[str, Any],
        inputs: Sequence[str | None],
        side_files: Sequence[str | None],
        default_format: str,
        other_files: Sequence[str | None] = (),
    ) -> Outputs:
        """Remove the output options from `given`, which leaves those of the analysis, and check them.

        `inputs` are the paths that the command reads, and `side_files` those of the tables that it writes besides
        -o. `other_files` are outputs of any extension. None in any of them stands for an option that was not given.
        """
        file = given.pop("output", None)
        plot = given.pop("plot", None)
        report = given.pop("report", None)
        chosen_format = given.pop("format", None)
        strict = bool(given.pop("strict", None))
        quiet = bool(given.pop("quiet", None))
        verbose = bool(given.pop("verbose", None))

        if chosen_format is not None:
            check_choice("format", chosen_format, Format)
        table_files = [path for path in (file, *side_files) if path is not None]
        _check_extensions(table_files, plot, report)
        files = table_files + [path for path in (plot, report, *other_files) if path]
        _check_paths(files, [*inputs, given.get("join")])

        if chosen_format is not None:
            stdout_format = chosen_format
        elif file is not None and (quiet or default_format != "table"):
            # Rows that go to a file are not also poured into the terminal, and -q drops the summary too.
            stdout_format = None
        else:
            stdout_format = default_format
        return cls(file, plot, report, files, stdout_format, strict, quiet, verbose)


def _check_extensions(table_files: Sequence[str], plot: str | None, report: str | None) -> None:
    """Raise `InputError` if the extension of an output names no format that it can be written in."""
    from dpdncv_cli.report.tables import file_format

    for path in table_files:
        file_format(path)
    if plot is not None:
        from dpdncv_cli.report.plots.canvas import FORMATS as PLOT_FORMATS

        file_format(plot, PLOT_FORMATS)
    if report is not None:
        from dpdncv_cli.report.page import FORMATS as PAGE_FORMATS

        file_format(report, PAGE_FORMATS)


def _check_paths(files: Sequence[str], inputs: Sequence[str | None]) -> None:
    """Raise `InputError` if two inputs are `-`, a file cannot be written, or any output would overwrite an input."""
    if inputs.count("-") > 1:
        raise InputError("Standard input can carry one input, but not both. Give the other as a file.")
    input_paths = [path for path in inputs if path]
    check_outputs(files, input_paths)
    stdout_status = stdout_file_status()
    if stdout_status is not None and is_input(stdout_status, input_paths):
        raise InputError("Standard output goes to a file that is an input. Redirect it to another.")
