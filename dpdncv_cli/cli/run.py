"""One run of a command: its outputs are checked first, and its files appear only if it succeeds."""

from __future__ import annotations

import importlib
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from dpdncv_cli.checks import check_choice
from dpdncv_cli.cli.flags import Format
from dpdncv_cli.cli.progress import showing_progress
from dpdncv_cli.errors import DpdncvError, InputError, printable
from dpdncv_cli.files import Staging, check_outputs
from dpdncv_cli.options import Options

if TYPE_CHECKING:
    from dpdncv_cli.analysis.sheet import Sheet
    from dpdncv_cli.report.layout import Part


class Run:
    """Takes the output options out of `given`. What is left are the options of the analysis."""

    def __init__(
        self,
        given: dict[str, Any],
        inputs: Sequence[str | None],
        side_files: Sequence[str | None] = (),
        default_format: str = "table",
    ) -> None:
        from dpdncv_cli.report.tables import file_format

        self.given = given
        self.output, self.plot_file, chosen = (given.pop(name, None) for name in ("output", "plot", "format"))
        self.strict, self.quiet, self.verbose = (bool(given.pop(name, None)) for name in ("strict", "quiet", "verbose"))
        check_choice("format", default_format if chosen is None else chosen, Format)
        # A table that goes to a file is not also poured into the terminal, unless that is asked for.
        silent = self.output is not None and (self.quiet or default_format != "table")
        self.format = chosen or (None if silent else default_format)
        tables = [file for file in (self.output, *side_files) if file is not None]
        for file in tables:
            file_format(file)
        if self.plot_file is not None:
            file_format(self.plot_file, importlib.import_module("dpdncv_cli.report.plots.canvas").FORMATS)
        if list(inputs).count("-") > 1:
            raise InputError("Standard input can carry the data or the model, but not both. Give one as a file.")
        check_outputs([*tables, *filter(None, [self.plot_file])], filter(None, inputs))
        self.staging, self._progress = Staging(), ExitStack()
        self.warnings: Sequence[str] = ()
        self._print: Callable[[], object] | None = None

    def options(self) -> Options:
        if isinstance(alpha := self.given.get("alpha"), str):
            with suppress(ValueError):
                self.given["alpha"] = float(alpha)
        return Options.parse(self.given)

    def __enter__(self) -> Run:
        self._progress.enter_context(showing_progress(self.verbose, self.quiet))
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """Put the files in place before printing, so that a closed pipe cannot cost them."""
        self._progress.close()
        refused = self.strict and bool(self.warnings)
        self.staging.finish(commit=failure is None and not refused)
        if failure is not None:
            return
        if self.strict or not self.quiet:
            for warning in self.warnings:
                print(f"Warning: {printable(warning)}", file=sys.stderr)
        if self._print is not None:
            self._print()
        sys.stdout.flush()
        if refused:
            raise DpdncvError("--strict makes the warnings above a failure.")

    def write(self, file: str | None, chunks: Iterable[Sheet]) -> None:
        from dpdncv_cli.report.tables import write_file

        if file is not None:
            write_file(self.staging, file, chunks)

    def write_bytes(self, file: str, content: bytes) -> None:
        with self.staging.open(file) as stream:
            stream.write(content)

    def plot(self, module: str, function: str, result: Any) -> None:
        """Draw `result` with a function of `report.plots`, which is imported only if there is a --plot."""
        if self.plot_file is None:
            return
        from dpdncv_cli.report.plots.canvas import FORMATS, save
        from dpdncv_cli.report.tables import file_format

        draw = getattr(importlib.import_module(f"dpdncv_cli.report.plots.{module}"), function)
        with self.staging.open(self.plot_file) as stream:
            save(partial(draw, result), stream, file_format(self.plot_file, FORMATS))

    def show(self, sheet: Sheet, summary: Callable[[], Sequence[Part]], as_json: bytes | None = None) -> None:
        """The result, for -o and standard output. `as_json` stands in for the table's JSON."""
        from dpdncv_cli.report.tables import WRITERS, file_format

        if as_json is not None and self.output is not None and file_format(self.output) == "json":
            self.write_bytes(self.output, as_json)
        else:
            self.write(self.output, [sheet])
        if self.format == "table":
            self._print = lambda: print_summary(summary())
        elif self.format == "json" and as_json is not None:
            self._print = partial(sys.stdout.buffer.write, as_json)
        elif self.format is not None:
            self._print = partial(WRITERS[self.format], sys.stdout.buffer, [sheet])

    def stream(self, chunks: Iterable[Sheet]) -> None:
        """A result that can be read only once, and may not fit in memory."""
        from dpdncv_cli.report.summaries import preview
        from dpdncv_cli.report.tables import WRITERS

        if self.output is not None and self.format is not None:
            chunks = self._written_first(chunks)
        if self.format is None:
            self.write(self.output, chunks)
        elif self.format == "table":
            self._print = partial(print_summary, preview(chunks))
        else:
            if sys.stdout.isatty():
                self._progress.close()
            WRITERS[self.format](sys.stdout.buffer, chunks)

    def _written_first(self, chunks: Iterable[Sheet]) -> Iterator[Sheet]:
        """Write the chunks to -o, then give them again from a spool on disk."""
        with tempfile.TemporaryFile() as spool:

            def spooling() -> Iterator[Sheet]:
                for chunk in chunks:
                    pickle.dump(chunk, spool)
                    yield chunk

            self.write(self.output, spooling())
            end = spool.tell()
            spool.seek(0)
            while spool.tell() < end:
                yield pickle.load(spool)


def print_summary(parts: Sequence[Part]) -> None:
    from rich.console import Console

    from dpdncv_cli.report.layout import WIDTH

    console = Console(width=WIDTH, highlight=False)
    with console.capture() as capture:
        for part in parts:
            console.print(part, crop=False, soft_wrap=hasattr(part, "plain"))
    sys.stdout.write("".join(f"{text.rstrip()}\n" for text in capture.get().splitlines()))
