"""The `dpdncv` command, and the one place that turns failures into messages and exit statuses."""

import gc
import importlib
import os
import signal
import sys
import traceback
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from dpdncv_cli.cli import streams
from dpdncv_cli.cli.flags import SHORT_HELP
from dpdncv_cli.errors import DpdncvError, InputError, explain, printable
from dpdncv_cli.version import __version__

# The subcommands under their headings in the help. Each has a module in this package, with a `command` and an
# `EXAMPLE`.
COMMANDS_BY_HEADING = {
    "Everyday commands": ("fit", "effect", "predict", "evaluate", "export", "batch"),
    "Looking inside a fit": ("stability", "influence", "path", "select-alpha", "compare", "simulate"),
}
HEADING_OF_COMMAND = {name: heading for heading, names in COMMANDS_BY_HEADING.items() for name in names}
COMMANDS = tuple(HEADING_OF_COMMAND)
# The flag for a command's full help. --help shows only its most used options.
HELP_ALL = "--help-all"
# The signals that would end the process without any cleaning up. Each system has only some of them.
STOPPING_SIGNALS = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU", "SIGBREAK")
# Imports make many objects and no garbage, so the garbage collector waits for this many new objects.
GC_THRESHOLD = 200_000

# The exit statuses.
SUCCESS = 0
FAILURE = 1
WRONG_INPUT = 2
# By the shells' convention, a process that a signal ends has this status plus the signal's number.
SIGNAL_STATUS_BASE = 128
# The status after Ctrl-C, which is signal 2.
INTERRUPTED = 130


def _show_version(is_requested: bool) -> None:
    """The callback of --version: print the version and exit, if the flag was given."""
    if is_requested:
        print(f"dpdncv {__version__}")
        raise typer.Exit


# This declares the options of `dpdncv` itself. Its docstring is the first line of `dpdncv --help`.
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version and exit.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Robust sparse regression on CSV and Parquet files."""


class _BareSwitches:
    """A mixin for commands, whose help then shows no type beside a switch, since a switch takes no value."""

    def get_params(self, ctx: Any) -> list[Any]:
        """The command's parameters, with a blank placeholder for each switch, even Typer's own such as --help."""
        params: list[Any] = super().get_params(ctx)  # type: ignore[misc]
        for param in params:
            if getattr(param, "is_flag", False):
                param.metavar = " "
        return params


class _Command(_BareSwitches, TyperCommand):
    """A subcommand whose --help fits one screen, and whose --help-all lists every option."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the arguments, and note for `format_help` whether --help-all is among them."""
        ctx.meta[HELP_ALL] = HELP_ALL in args
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Write Typer's full help after --help-all, and otherwise the short help."""
        if ctx.meta.get(HELP_ALL):
            super().format_help(ctx, formatter)
        else:
            formatter.write(self._short_help_text(ctx.command_path))

    def _short_help_text(self, command_path: str) -> str:
        """The help of one screen: the usage, the command's purpose, its most used options, and an example."""
        params: dict[Any, Any] = {param.name: param for param in self.params}
        n_options = len(params)
        usage = f"Usage: {command_path}"
        rows = []
        if "data" in params:
            n_options -= 1  # DATA is an argument
            usage += " DATA"
            rows.append(("DATA", "A CSV, Parquet, Excel or other table, or -"))
        for name, description in SHORT_HELP.items():
            if name in params:
                spellings = ", ".join(sorted(params[name].opts, key=len))
                rows.append((f"{spellings} {params[name].metavar}", description))
        rows.append((HELP_ALL, f"Show all {n_options} options"))

        option_lines = [f"  {label:<21}{description}" for label, description in rows]
        example = (self.epilog or "").split("\n")[-1]
        return "\n".join([f"{usage} [OPTIONS]", self.help or "", "", *option_lines, "", example])


class _Group(_BareSwitches, TyperGroup):
    """The top-level command `dpdncv`, which holds the subcommands."""


def make_app(names: Iterable[str] = COMMANDS) -> typer.Typer:
    """The Typer application with the subcommands `names`. Only their modules are imported."""
    app = typer.Typer(
        cls=_Group,
        epilog="Example:\n\ndpdncv fit sample_data/data.csv --y target --penalty scad --alpha 0.4",
        context_settings={"help_option_names": ["-h", "--help", HELP_ALL]},
        pretty_exceptions_enable=False,
    )
    app.callback()(_root)
    for name in names:
        module = importlib.import_module(f"dpdncv_cli.cli.{name.replace('-', '_')}")
        register = app.command(
            name, cls=_Command, epilog=f"Example:\n\n{module.EXAMPLE}", rich_help_panel=HEADING_OF_COMMAND[name]
        )
        register(module.command)
    return app


@cache
def _callable_app(*names: str) -> Any:
    """The application with the subcommands `names`, as an object that is called with a list of arguments."""
    return typer.main.get_command(make_app(names))


def run(arguments: list[str]) -> int:
    """Run a command line, print any error as one line on standard error, and return the exit status."""
    # Declaring every command's options takes as long as a small fit, so only the command in use is declared.
    names_a_command = bool(arguments) and arguments[0] in COMMANDS
    app = _callable_app(arguments[0]) if names_a_command else _callable_app(*COMMANDS)
    try:
        status = app(arguments or ["--help"], prog_name="dpdncv", standalone_mode=False)
        with suppress(BrokenPipeError):
            sys.stdout.flush()
        return status or SUCCESS
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except SystemExit as stop:
        # Typer turns a closed pipe into an exit of its own. Only its help gets here, since a `Run` handles the
        # closed pipes of a result.
        if isinstance(stop.__context__, BrokenPipeError):
            return SUCCESS
        raise
    except BrokenPipeError:
        return SUCCESS
    except Exception as error:
        is_verbose = "-v" in arguments or "--verbose" in arguments
        return _report_error(error, is_verbose)


def _report_error(error: Exception, is_verbose: bool) -> int:
    """Print the error's one-line message, after its traceback under --verbose, and return the exit status."""
    # A usage error is known by this method, since Typer's class for them depends on its version.
    if hasattr(error, "format_message"):
        context = getattr(error, "ctx", None)
        command = getattr(context, "command_path", "dpdncv")
        usage_error = " ".join(error.format_message().split())
        message = f"{usage_error} See: {command} --help"
        status = WRONG_INPUT
    else:
        message = explain(error)
        status = WRONG_INPUT if isinstance(error, InputError) else FAILURE
        if is_verbose:
            streams.print_to_stderr("".join(traceback.format_exception(error)).rstrip())
        elif not isinstance(error, DpdncvError | OSError | MemoryError):
            message += " (--verbose shows where)"
    streams.print_to_stderr(f"Error: {printable(message)}")
    return status


def _exit_on_signal(signal_number: int, _frame: object) -> NoReturn:
    """A signal handler that unwinds the stack as Ctrl-C does, so that unfinished files are removed."""
    raise SystemExit(SIGNAL_STATUS_BASE + signal_number)


def _handle_stopping_signals() -> None:
    """Make each of the `STOPPING_SIGNALS` exit cleanly. One that is ignored, as under `nohup`, stays ignored."""
    for name in STOPPING_SIGNALS:
        signal_number = getattr(signal, name, None)
        if signal_number is not None and signal.getsignal(signal_number) == signal.SIG_DFL:
            signal.signal(signal_number, _exit_on_signal)


def main() -> NoReturn:
    """The entry point of `dpdncv`: set up the process, run its command line, and exit with the status."""
    _handle_stopping_signals()
    # Idle OpenBLAS threads spin after they start, which costs as much CPU time as a small fit.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    gc.set_threshold(GC_THRESHOLD)
    streams.set_up()
    status = run(sys.argv[1:])
    streams.flush_or_discard()
    # A last collection of all the imported objects would be lost time.
    gc.freeze()
    sys.exit(status)
