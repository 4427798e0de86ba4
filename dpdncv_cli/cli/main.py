"""The `dpdncv` command, and the one place that turns failures into messages and exit statuses."""

import importlib
import os
import signal
import sys
import traceback
from collections.abc import Iterable
from typing import Annotated, NoReturn

import typer

from dpdncv_cli.errors import DpdncvError, InputError, explain, printable
from dpdncv_cli.version import __version__

COMMANDS = ("fit", "path", "predict", "influence", "select-alpha", "compare", "batch", "simulate")
FAILURE, WRONG_INPUT, INTERRUPTED = 1, 2, 130


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dpdncv {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version and exit.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Robust sparse linear regression on CSV and Parquet files."""


def make_app(names: Iterable[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        epilog="Example:\n\ndpdncv fit sample_data/data.csv --y target --penalty scad --alpha 0.4",
        context_settings={"help_option_names": ["-h", "--help"]},
        pretty_exceptions_enable=False,
    )
    app.callback()(_root)
    for name in names:
        module = importlib.import_module(f"dpdncv_cli.cli.{name.replace('-', '_')}")
        app.command(name, epilog=f"Example:\n\n{module.EXAMPLE}")(module.command)
    return app


def run(arguments: list[str]) -> int:
    """Run a command line and return its exit status."""
    # Declaring every command's options takes as long as a small fit, so only the one in use is declared.
    app = make_app(arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS)
    try:
        status = app(arguments or ["--help"], prog_name="dpdncv", standalone_mode=False)
        sys.stdout.flush()
        return status or 0
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except SystemExit as stop:
        # Typer turns a closed pipe into an exit of its own.
        if isinstance(stop.__context__, BrokenPipeError):
            return 0
        raise
    except BrokenPipeError:
        return 0
    except Exception as error:
        return _report(error, verbose=not {"-v", "--verbose"}.isdisjoint(arguments))


def _report(error: Exception, verbose: bool) -> int:
    if hasattr(error, "format_message"):  # a usage error; Typer's class for them depends on its version
        command = getattr(getattr(error, "ctx", None), "command_path", "dpdncv")
        message, status = f"{' '.join(error.format_message().split())} See: {command} --help", WRONG_INPUT
    else:
        message, status = explain(error), WRONG_INPUT if isinstance(error, InputError) else FAILURE
        if verbose:
            traceback.print_exception(error)
        elif not isinstance(error, DpdncvError | OSError | MemoryError):
            message += " (--verbose shows where)"
    print(f"Error: {printable(message)}", file=sys.stderr)
    return status


def _terminate(number: int, _frame: object) -> NoReturn:
    """Unwind as for Ctrl-C, so that unfinished files are removed."""
    raise SystemExit(128 + number)


def main() -> NoReturn:
    signal.signal(signal.SIGTERM, _terminate)
    # Idle OpenBLAS threads spin after they start, which costs as much CPU time as a small fit.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")  # type: ignore[union-attr]
    status = run(sys.argv[1:])
    # What is left in the buffer of a closed or full output must not fail again as Python exits.
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)
