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
from dpdncv_cli.cli.flags import LEADING
from dpdncv_cli.errors import DpdncvError, InputError, explain, printable
from dpdncv_cli.version import __version__

COMMANDS = (
    *("fit", "effect", "path", "predict", "evaluate", "stability"),
    *("influence", "select-alpha", "compare", "batch", "simulate"),
)
HELP_ALL = "--help-all"
STOPPING_SIGNALS = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU", "SIGBREAK")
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
    """Robust sparse regression on CSV and Parquet files."""


class _BareSwitches:
    """A switch takes no value, so its help shows no type. That holds for Typer's own too, such as --help."""

    def get_params(self, ctx: Any) -> list[Any]:
        params: list[Any] = super().get_params(ctx)  # type: ignore[misc]
        for param in params:
            if getattr(param, "is_flag", False):
                param.metavar = " "
        return params


class _Command(_BareSwitches, TyperCommand):
    """Its help fits one screen, unless all of it is asked for."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta[HELP_ALL] = HELP_ALL in args
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        if ctx.meta.get(HELP_ALL):
            return super().format_help(ctx, formatter)
        params: dict[Any, Any] = {param.name: param for param in self.params}
        rows = [("DATA", "A CSV, Parquet, Excel or other table, or -")] * ("data" in params)
        for name in (name for name in LEADING if name in params):
            rows.append((f"{', '.join(sorted(params[name].opts, key=len))} {params[name].metavar}", LEADING[name]))
        rows.append((HELP_ALL, f"Show all {len(params) - ('data' in params)} options"))
        lines = [f"Usage: {ctx.command_path}{' DATA' * ('data' in params)} [OPTIONS]", self.help or "", ""]
        lines += [f"  {flags:<21}{meaning}" for flags, meaning in rows]
        return formatter.write("\n".join([*lines, "", (self.epilog or "").split("\n")[-1]]))


class _Group(_BareSwitches, TyperGroup):
    pass


def make_app(names: Iterable[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        cls=_Group,
        epilog="Example:\n\ndpdncv fit sample_data/data.csv --y target --penalty scad --alpha 0.4",
        context_settings={"help_option_names": ["-h", "--help", HELP_ALL]},
        pretty_exceptions_enable=False,
    )
    app.callback()(_root)
    for name in names:
        module = importlib.import_module(f"dpdncv_cli.cli.{name.replace('-', '_')}")
        app.command(name, cls=_Command, epilog=f"Example:\n\n{module.EXAMPLE}")(module.command)
    return app


@cache
def _declared(*names: str) -> Any:
    return typer.main.get_command(make_app(names))


def run(arguments: list[str]) -> int:
    """Run a command line and return its exit status."""
    # Declaring every command's options takes as long as a small fit, so only the one in use is declared.
    app = _declared(*(arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS))
    try:
        status = app(arguments or ["--help"], prog_name="dpdncv", standalone_mode=False)
        with suppress(BrokenPipeError):
            sys.stdout.flush()
        return status or 0
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except SystemExit as stop:
        # Typer turns a closed pipe into an exit of its own. Only its help gets here: a `Run` minds its own pipes.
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
            streams.tell("".join(traceback.format_exception(error)).rstrip())
        elif not isinstance(error, DpdncvError | OSError | MemoryError):
            message += " (--verbose shows where)"
    streams.tell(f"Error: {printable(message)}")
    return status


def _terminate(number: int, _frame: object) -> NoReturn:
    """Unwind as for Ctrl-C, so that unfinished files are removed."""
    raise SystemExit(128 + number)


def main() -> NoReturn:
    for name in STOPPING_SIGNALS:
        if (number := getattr(signal, name, None)) and signal.getsignal(number) == signal.SIG_DFL:  # nohup holds
            signal.signal(number, _terminate)
    # Idle OpenBLAS threads spin after they start, which costs as much CPU time as a small fit.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    # Imports make many objects and no garbage, so collecting during them, or at the end, is lost time.
    gc.set_threshold(200_000)
    streams.secure()
    status = run(sys.argv[1:])
    streams.release()
    gc.freeze()
    sys.exit(status)
