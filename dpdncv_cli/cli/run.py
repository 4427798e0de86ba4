"""One run of a command: its outputs are checked first, and its files appear only if it succeeds."""

from __future__ import annotations

import importlib
import shlex
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpdncv_cli.cli.outputs import Outputs
from dpdncv_cli.cli.printing import Spool, print_summary, print_table
from dpdncv_cli.cli.progress import showing_progress
from dpdncv_cli.cli.streams import print_to_stderr
from dpdncv_cli.errors import DpdncvError, printable
from dpdncv_cli.files import Staging
from dpdncv_cli.options import Options
from dpdncv_cli.options.checks import flag

if TYPE_CHECKING:
    from dpdncv_cli.data.result_table import ResultTable
    from dpdncv_cli.report.blocks import SummaryBlock


def command_line(name: str, data: str, given: dict[str, Any]) -> str:
    """The command `name` with this data and these options, as a line that is quoted for a shell.

    A list repeats its flag, True is a switch, and an option that is None or False is left out.
    """
    words = ["dpdncv", name, data]
    for option, value in given.items():
        items = value if isinstance(value, list) else [value]
        for item in items:
            if item is None or item is False:
                continue
            if item is True:
                words.append(flag(option))
            elif str(item).startswith("-"):
                words.append(f"{flag(option)}={item}")  # as a word of its own, the value would look like a flag
            else:
                words += [flag(option), str(item)]
    return shlex.join(words)


class Run:
    """The context in which a command does its work, and through which it writes and prints its results.

    Making it removes the output options from `given` and checks them: see `Outputs.pop_from` for the arguments.
    Inside the block, progress is shown and files are only staged. If the block succeeds, the warnings and the
    result are printed, and then the files take their places. They come last, since printing may fail.
    """

    def __init__(
        self,
        given: dict[str, Any],
        inputs: Sequence[str | None],
        side_files: Sequence[str | None] = (),
        default_format: str = "table",
        other_files: Sequence[str | None] = (),
    ) -> None:
        self.outputs = Outputs.pop_from(given, inputs, side_files, default_format, other_files)
        self.given = given
        """The options of the analysis, as they were typed."""
        self.staging = Staging()
        self.warnings: Sequence[str] = ()
        """The warnings of the analysis, which the command sets."""
        self._plot_warnings: list[str] = []
        self._progress = ExitStack()
        self._temporary_files = ExitStack()
        self._print_result: Callable[[], object] | None = None
        """The function that prints the result, which is called at the end."""
        self._result_has_warnings = False
        """Whether that function prints a summary, which holds the warnings of the analysis."""

    def options(self) -> Options:
        """The checked options of the analysis."""
        # --alpha arrives as text, since it may be "auto". Other text that is no number is refused by the checks.
        alpha = self.given.get("alpha")
        if isinstance(alpha, str):
            with suppress(ValueError):
                self.given["alpha"] = float(alpha)
        return Options.parse(self.given)

    def __enter__(self) -> Run:
        self._progress.enter_context(showing_progress(self.outputs.verbose, self.outputs.quiet))
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """Print and commit the files if the block succeeded. Under --strict, a warning discards them and fails."""
        self._progress.close()
        fails_strict = self.outputs.strict and bool(self.warnings or self._plot_warnings)
        commit = False
        try:
            with self._temporary_files:
                if failure is BrokenPipeError:
                    raise DpdncvError("A pipe broke before the work was done, so nothing was written.")
                if failure is not None:
                    return
                self._print_warnings()
                with suppress(BrokenPipeError):  # a reader such as `head` has all that it wants
                    if self._print_result is not None:
                        self._print_result()
                    sys.stdout.flush()
            commit = not fails_strict
        finally:
            self.staging.finish(commit)
        if fails_strict:
            raise DpdncvError("--strict makes the warnings above a failure.")

    def _print_warnings(self) -> None:
        """Print the warnings on standard error: always under --strict, and otherwise not under --quiet."""
        if self.outputs.strict:
            warnings = [*self.warnings, *self._plot_warnings]
        elif self.outputs.quiet:
            warnings = []
        elif self._result_has_warnings and sys.stdout.isatty() and sys.stderr.isatty():
            # The warnings of the analysis would stand on the terminal twice.
            warnings = self._plot_warnings
        else:
            warnings = [*self.warnings, *self._plot_warnings]
        for warning in warnings:
            print_to_stderr(f"Warning: {printable(warning)}")

    def write(self, file: str | None, chunks: Iterable[ResultTable]) -> None:
        """Stage a table, given as chunks of rows, in the format of the file's extension, unless `file` is None."""
        from dpdncv_cli.report.tables import write_file

        if file is not None:
            write_file(self.staging, file, chunks)

    def write_bytes(self, file: str, content: bytes) -> None:
        """Stage a file with this content."""
        with self.staging.open(file) as stream:
            stream.write(content)

    def plot(self, module: str, function: str, result: Any) -> None:
        """Stage the file of --plot, if there is one, by drawing `result` with `report.plots.<module>.<function>`.

        The function is given by name, so that the plotting library is imported only when it is needed.
        """
        if self.outputs.plot is None:
            return
        from dpdncv_cli.report.plots.canvas import FORMATS, save
        from dpdncv_cli.report.tables import file_format

        draw = getattr(importlib.import_module(f"dpdncv_cli.report.plots.{module}"), function)
        with self.staging.open(self.outputs.plot) as stream:
            self._plot_warnings = save(partial(draw, result), stream, file_format(self.outputs.plot, FORMATS))

    def report(self, module: str, function: str, result: Any, data: str, **command_options: Any) -> None:
        """Stage the page of --report, if there is one, which `report.page.<module>.<function>` makes of `result`.

        The function is given by name, so that it is imported only when it is needed. The page quotes the command
        line. For that, `module` must be the command's name, and `command_options` its options that `given` lacks.
        """
        if self.outputs.report is None:
            return
        from dpdncv_cli.report.page.methods import Origin
        from dpdncv_cli.report.page.render import render

        make_page = getattr(importlib.import_module(f"dpdncv_cli.report.page.{module}"), function)
        data_name = "" if data == "-" else Path(data).name
        quoted_options = command_options | self.given | {"jobs": None, "scheduler": None}  # they change no result
        origin = Origin(data_name, command_line(module, data, quoted_options))
        self.write_bytes(self.outputs.report, render(partial(make_page, result, origin)))

    def show(
        self,
        table: ResultTable,
        summary: Callable[[], Sequence[SummaryBlock]],
        as_json: Callable[[], bytes] | None = None,
    ) -> None:
        """Stage the main result for -o, and set what standard output gets at the end.

        `summary` makes the text for people, which the format "table" prints. `as_json`, if it is given, makes what
        is written in place of the table's own JSON.
        """
        from dpdncv_cli.report.tables import file_format

        file = self.outputs.file
        if as_json is not None and file is not None and file_format(file) == "json":
            self.write_bytes(file, as_json())
        else:
            self.write(file, [table])

        if self.outputs.format == "table":
            self._print_result = lambda: print_summary(summary())
            self._result_has_warnings = True
        elif self.outputs.format == "json" and as_json is not None:
            self._print_result = partial(sys.stdout.buffer.write, as_json())
        elif self.outputs.format is not None:
            self._print_result = partial(print_table, [table], self.outputs.format)

    def show_text(self, file: str | None, text: str) -> None:
        """Stage a result that is no table for its `file`, or else have it printed at the end."""
        if file is None:
            self._print_result = partial(sys.stdout.buffer.write, text.encode())
        else:
            self.write_bytes(file, text.encode())

    def stream(self, chunks: Iterable[ResultTable], read_all_first: bool = False) -> None:
        """Like `show`, for a table whose chunks can be read only once, and may not all fit in memory.

        With `read_all_first`, every chunk is read before this returns, and nothing is printed until the end.
        """
        from dpdncv_cli.report.summaries.preview import preview

        stdout_format = self.outputs.format
        if stdout_format is None:
            self.write(self.outputs.file, chunks)
            return

        needs_spool = self.outputs.file is not None or read_all_first
        if not needs_spool and stdout_format != "table" and not self.staging.has_pending_files:
            # No file waits for the end of the command, so none is lost to a closed pipe, and printing can begin.
            if sys.stdout.isatty():
                self._progress.close()
            with suppress(BrokenPipeError):
                print_table(chunks, stdout_format)
            return

        if needs_spool:
            chunks = self._write_and_spool(chunks)
        if stdout_format == "table":
            self._print_result = partial(print_summary, preview(chunks))
        else:
            self._print_result = partial(print_table, chunks, stdout_format)

    def _write_and_spool(self, chunks: Iterable[ResultTable]) -> Iterable[ResultTable]:
        """Read all the chunks into a temporary file, staging them for any -o, and return them for a second reading."""
        spool_file = self._temporary_files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        spool = Spool(spool_file)
        recorded_chunks = spool.record(chunks)
        self.write(self.outputs.file, recorded_chunks)
        deque(recorded_chunks, maxlen=0)  # without an -o nothing has read them yet, and this reads and drops them
        return spool.replay()
