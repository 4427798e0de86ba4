"""What a command was asked to write, checked before any work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dpdncv_cli.cli.flags import Format
from dpdncv_cli.cli.streams import redirected_to
from dpdncv_cli.errors import InputError
from dpdncv_cli.files import check_outputs, is_input
from dpdncv_cli.options.checks import check_choice


@dataclass(frozen=True)
class Outputs:
    file: str | None
    plot: str | None
    report: str | None
    files: list[str]
    """Those three, and every other."""
    format: str | None
    """Of standard output, which None leaves empty."""
    strict: bool
    quiet: bool
    verbose: bool

    @classmethod
    def take(
        cls, given: dict[str, Any], inputs: Sequence[str | None], side_files: Sequence[str | None], default_format: str
    ) -> Outputs:
        """Take the output options out of `given`. What is left are the options of the analysis."""
        from dpdncv_cli.report.tables import file_format

        file, plot, report, chosen = (given.pop(name, None) for name in ("output", "plot", "report", "format"))
        strict, quiet, verbose = (bool(given.pop(name, None)) for name in ("strict", "quiet", "verbose"))
        check_choice("format", default_format if chosen is None else chosen, Format)
        tables = [name for name in (file, *side_files) if name is not None]
        for name in tables:
            file_format(name)
        if plot is not None:
            from dpdncv_cli.report.plots.canvas import FORMATS

            file_format(plot, FORMATS)
        if report is not None:
            from dpdncv_cli.report.page import FORMATS as PAGE_FORMATS

            file_format(report, PAGE_FORMATS)
        inputs = [*inputs, given.get("join")]
        if inputs.count("-") > 1:
            raise InputError("Standard input can carry one input, but not both. Give the other as a file.")
        files, sources = [*tables, *filter(None, [plot, report])], list(filter(None, inputs))
        check_outputs(files, sources)
        if (redirected := redirected_to()) is not None and is_input(redirected, sources):
            raise InputError("Standard output goes to a file that is an input. Redirect it to another.")
        # A table that goes to a file is not also poured into the terminal, unless that is asked for.
        silent = file is not None and (quiet or default_format != "table")
        return cls(file, plot, report, files, chosen or (None if silent else default_format), strict, quiet, verbose)
