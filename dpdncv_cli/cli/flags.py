"""The options that commands share, each declared once.

Typer reads a command's options from its signature. So an option is an `inspect.Parameter` here, and `with_options`
puts lists of them into the signature of a command.

An option that is not given arrives as None, so that the defaults live in `dpdncv_cli.options` alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from inspect import Parameter, signature
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import typer

from dpdncv_cli.options import (
    AboveLimit,
    BelowLimit,
    CellRule,
    DateOrder,
    ErrorDistribution,
    FamilyName,
    Goal,
    MethodName,
    Missing,
    PenaltyName,
    Selector,
    SpreadName,
    StartName,
)
from dpdncv_cli.options.checks import flag

Format = Literal["table", "json", "csv"]
Command = TypeVar("Command", bound=Callable[..., None])

# The title of the first panel of a command's full help.
MOST_USED = "Most used"
# The most used options, each with its line in the short help, which shows no others. In the full help they stand
# in the panel `MOST_USED`.
SHORT_HELP = {
    "y": "The response column",
    "of": "The treatments or exposures",
    "model": "A model that fit saved",
    "table": "The table to score; default: data",
    "dialect": "duckdb (default), sqlite, postgres and others",
    "out_dir": "The folder for the results",
    "by": "Take each level of this column by itself",
    "x": "The candidate columns, such as 'gene*'; default: all",
    "drop": "Columns to leave out",
    "keep": "Columns that must stay in",
    "id": "A column that labels the rows",
    "log": "Columns to take the log of, the response too",
    "family": "Such as negbin for counts, or tweedie for costs",
    "event": "For a time to an event: the column of events",
    "cluster": "Rows that belong together, as a patient's visits do",
    "absorb": "Columns whose levels each get their own intercept",
    "time": "The date or number that orders the rows of a series",
    "weights": "How much each row matters, as in a survey",
    "select": "none fits every column, as an ordinary model does",
    "goal": "explain (default), or predict as well as can be",
    "penalty": "scad (default), mcp or lasso",
    "alpha": "Robustness, from 0 (none) to 2; default: 0.4",
    "interval": "The level of a prediction interval, such as 0.95",
    "at": "For a time to an event: when to take the risk",
    "carry": "Columns to copy to the output",
    "max_unusual": "Fail if more rows than this are unusual, such as 5%",
    "resamples": "The number of halves; default: 100",
    "alphas": "The values to try",
    "methods": "Such as dpd,ls-lasso; default: those that apply",
    "n": "The number of rows",
    "p": "The number of columns",
    "outliers": "How rows are spoiled, such as y, x or none",
    "share": "The share of the rows that is spoiled",
    "format": "On standard output: table, json or csv",
    "output": "Write the result to a file, by its extension",
    "plot": "Draw it: .png, .svg or .pdf",
    "report": "Write one page to send to a colleague: .html",
}
# What stands for a number in the help, unless the option has a `metavar` of its own.
DEFAULT_METAVARS = {int: "N", float: "X"}

DataArgument = Annotated[
    str,
    typer.Argument(
        metavar="DATA",
        help="A CSV, Parquet, Feather, Excel, Stata, SPSS, SAS, .bed or .h5ad file, or - for standard input.",
        show_default=False,
    ),
]


def option(
    name: str,
    kind: Any,
    help: str,
    panel: str,
    *aliases: str,
    metavar: str | None = None,
    required: bool = False,
) -> Parameter:
    """Declare the option for the keyword `name`, as a keyword-only parameter with Typer's annotation.

    `kind` is the type of its value. If that is a `Literal`, its choices replace the {} in `help`, and the shell
    completes them. They are checked later, in `dpdncv_cli.options`, so that the API gives the same message.
    `panel` is its section of the full help, `aliases` are short flags, and `metavar` stands for its value there.
    """
    choices = get_args(kind) if get_origin(kind) is Literal else ()
    if choices:
        kind = str
        metavar = "NAME"
        help = help.replace("{}", ", ".join(choices))

    def complete(incomplete: str) -> list[str]:
        """The choices that begin with what the user has typed so far."""
        return [choice for choice in choices if choice.startswith(incomplete)]

    typer_option = typer.Option(
        flag(name),
        *aliases,
        help=help,
        metavar=metavar or DEFAULT_METAVARS.get(kind),
        rich_help_panel=MOST_USED if name in SHORT_HELP else panel,
        show_default=False,
        autocompletion=complete if choices else None,
    )
    value_type = kind if required else kind | None
    default = Parameter.empty if required else None
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[value_type, typer_option])


def with_options(*groups: Iterable[Parameter], without: Iterable[str] = ()) -> Callable[[Command], Command]:
    """A decorator that gives a command the options in `groups`, except those named in `without`.

    The command is called with every option as a keyword. It names those that it handles itself, and collects the
    others in `**given`.
    """

    def decorate(command: Command) -> Command:
        """Replace the signature that Typer reads by the command's positional arguments and the options."""
        declared = signature(command, eval_str=True).parameters.values()
        arguments = [parameter for parameter in declared if parameter.kind is Parameter.POSITIONAL_OR_KEYWORD]
        options = [parameter for group in groups for parameter in group if parameter.name not in without]
        most_used = [parameter for parameter in options if parameter.name in SHORT_HELP]
        others = [parameter for parameter in options if parameter.name not in SHORT_HELP]
        parameters = [*arguments, *most_used, *others]
        command.__signature__ = signature(command).replace(parameters=parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return decorate


def file_option(name: str, help: str, *aliases: str, panel: str = "Output") -> Parameter:
    """Declare an option whose value is the path of a file."""
    return option(name, str, help, panel, *aliases, metavar="FILE")


def _column_list(name: str, help: str) -> Parameter:
    """Declare an option whose value is a list of columns, and which may be repeated."""
    return option(name, list[str], help, "Columns", metavar="LIST")


RESPONSE = [option("y", str, "The response column.", "Columns", metavar="COL", required=True)]
ID = option("id", str, "A column that labels the rows.", "Columns", metavar="COL")
CELLS = option(
    "cells", CellRule, "For typos in the predictors: {}. Default: keep; repair for --goal predict.", "Columns"
)
COLUMNS = [
    _column_list("x", "The candidate columns: names or globs, comma-separated or repeated. Default: all others."),
    _column_list("drop", "Columns to leave out."),
    _column_list("keep", "Columns that are always in the model, and never penalised."),
    _column_list("categorical", "Columns of numbers that stand for levels."),
    _column_list("log", "Take the natural log of these columns; the response may be one."),
    _column_list("curve", "Columns that may have a smooth curve. Each is then out, straight or curved."),
    _column_list("cross", "The product of each pair of these columns is a candidate. Repeat it for more sets."),
    _column_list("increasing", "Columns whose effects may only rise: in slopes, curves, products and ordered levels."),
    _column_list("decreasing", "Columns whose effects may only fall."),
    option(
        "reference",
        list[str],
        "The level that a column's others are set against. Repeat it.",
        "Columns",
        metavar="COL=LEVEL",
    ),
    option(
        "weights",
        str,
        "How much each row matters: a survey's weight, a population, or the exposure behind a rate.",
        "Columns",
        metavar="COL",
    ),
    option(
        "frequencies", str, "Each row counts this many identical cases. Not for a survey.", "Columns", metavar="COL"
    ),
    option("case_weights", str, "Known precisions: a row's variance is σ²/weight.", "Columns", metavar="COL"),
    option("replicates", str, "Rows with the same value here measure one sample.", "Columns", metavar="COL"),
    option(
        "cluster",
        str,
        "Rows with the same value here may share errors, as a patient's visits do.",
        "Columns",
        metavar="COL",
    ),
    _column_list("absorb", "Each level of these columns has its own intercept, which is not listed."),
    option("time", str, "The date or number that orders the rows. Folds then look forward.", "Columns", metavar="COL"),
    _column_list("group", "Columns that enter or leave together. Repeat it for more groups."),
    option("group_factors", bool, "The levels of each text column are one group.", "Columns"),
    ID,
    CELLS,
    option("missing", Missing, "For a missing number: {}. Default: drop; impute with --cells repair.", "Columns"),
]
READING = [
    option("sep", str, "The separator: a character, tab or space. Default: detected.", "Reading", metavar="CHAR"),
    option("decimal", str, "The decimal mark, a point or a comma. Default: detected.", "Reading", metavar="CHAR"),
    option("encoding", str, "The text encoding, such as cp1251. Default: detected.", "Reading", metavar="NAME"),
    option("skip_rows", int, "The lines above the header. Default: detected.", "Reading"),
    option("no_header", bool, "The table has no header; its columns are x1, x2, ...", "Reading"),
    option("header_rows", int, "The lines of the header, of which the first holds the names. Default: 1.", "Reading"),
    option(
        "na",
        list[str],
        "More spellings of a missing value, such as ND, --na=-9, or age=999.",
        "Reading",
        metavar="LIST",
    ),
    option("below_limit", BelowLimit, "What a cell such as <4.5 stands for: {}. Default: an error.", "Reading"),
    option("above_limit", AboveLimit, "What a cell such as >750 stands for: {}. Default: an error.", "Reading"),
    option("date_order", DateOrder, "How to read a date such as 01/02/03: {}. Default: detected.", "Reading"),
    option("sheet", str, "The sheet of a workbook. Default: the first with the columns.", "Reading", metavar="NAME"),
    option("transpose", bool, "Variables are in rows, named by the first column.", "Reading"),
    option("join", str, "Add this table's columns, matched by sample id.", "Reading", metavar="FILE"),
    option("on", str, "The id column of --join. Default: the one that matches.", "Reading", metavar="COL"),
]
FAMILY = [
    option("family", FamilyName, "{}. Default: gaussian for numbers, binomial or multinomial for labels.", "Response"),
    option("positive", str, "The label that counts as 1.", "Response", metavar="LEVEL"),
    option("levels", list[str], "Grades, from the lowest to the highest.", "Response", metavar="LIST"),
    option("trials", str, "The trials behind a count of successes.", "Response", metavar="COL"),
    option("offset", str, "A term with coefficient 1, such as a log exposure.", "Response", metavar="COL"),
    option(
        "event",
        str,
        "The response is a time, and this column marks the events: 1, or as in status=2.",
        "Response",
        metavar="COL[=LIST]",
    ),
    option(
        "competing",
        list[str],
        "Values of the --event column that rule the event out, as death does a relapse.",
        "Response",
        metavar="LIST",
    ),
    option("entry", str, "The time at which each row came under observation.", "Response", metavar="COL"),
    option(
        "strata",
        list[str],
        "For two labels: the matched sets. For times: each level has its own baseline.",
        "Response",
        metavar="LIST",
    ),
    option("floor", str, "A response at or under this is only known to lie under it.", "Response", metavar="X|COL"),
    option("ceiling", str, "A response at or over this is only known to lie over it.", "Response", metavar="X|COL"),
]
MODEL = [
    option("goal", Goal, "explain (default) finds the few sure terms; predict, the least error on new rows.", "Model"),
    option("penalty", PenaltyName, "{}. Default: scad.", "Model"),
    option("alpha", str, "Robustness, from 0 (none) to 2, or auto. Default: 0.4.", "Model", metavar="X"),
    option("lam", float, "Fix the penalty's strength λ. Default: chosen by --select.", "Model"),
    option("gamma", float, "Where the penalty levels off, in λ. Default: 3.7 for scad, 3 for mcp.", "Model"),
    option(
        "ridge",
        float,
        "Add this to the diagonal of the columns' correlations; try 0.01. Default: 0.",
        "Model",
    ),
    option("errors", ErrorDistribution, "The errors' law: {}. Default: normal.", "Model"),
    option("df", float, "The degrees of freedom of --errors t, above 2. Default: 5.", "Model"),
    option("spread", SpreadName, "Whether σ changes with the fitted value: {}. Default: auto.", "Model"),
    option("spread_by", list[str], "Columns that σ depends on.", "Model", metavar="LIST"),
    option("no_intercept", bool, "Fit through the origin.", "Model"),
    option("no_standardize", bool, "Scale neither the columns nor the response.", "Model"),
]
SEARCH = [
    option("method", MethodName, "{}. Default: dpd.", "Search"),
    option("start", StartName, "The robust fit to begin from: {}. Default: auto.", "Search"),
    option(
        "select", Selector, "How to choose the terms: {}, which fits all. Default: auto; cv for ls and ldpd.", "Search"
    ),
    option("fdr", float, "Select as many signals as keep this expected share of false ones, such as 0.1.", "Search"),
    option("folds", int, "The folds of cross-validation. Default: 5.", "Search"),
    option("seed", int, "The seed of the searches and the folds. Default: 0.", "Search"),
    option("tol", float, "The tolerance of the optimality conditions, in σ. Default: 1e-7.", "Search"),
    option("max_iter", int, "The most steps for one λ. Default: 1000.", "Search"),
    option("jobs", int, "Processes for folds, passes, exposures and the like; -1 is all cores. Default: 1.", "Search"),
    option(
        "memory",
        str,
        "The most to take, such as 8GB. A larger table is fitted in passes. Default: what is free.",
        "Search",
        metavar="SIZE",
    ),
]
CUTOFF = option("cutoff", float, "The |residual|/σ that marks an outlier. Default: 2.5 or more, by the rows.", "Model")
SCHEDULER = option("scheduler", str, "Run on the Dask cluster at this address.", "Search", metavar="ADDRESS")
# All the options of a command that reads a table and fits a model, except for --y.
FITTING = [*FAMILY, *COLUMNS, *MODEL, CUTOFF, *SEARCH, *READING]
MESSAGES = [
    option("strict", bool, "Fail, with status 1, on any warning.", "Output"),
    option("quiet", bool, "No progress or warnings, and no summary if there is an -o.", "Output", "-q"),
    option("verbose", bool, "Log each step, and show a traceback on failure.", "Output", "-v"),
]
CELLS_OUT = file_option("cells_out", "Write the cells that cannot be right, and what their rows suggest.")


def output(what: str, default_format: str = "table", plot: str | None = None, report: bool = False) -> list[Parameter]:
    """Declare a command's output options. In the help, `what` names what -o writes, and `plot` what --plot draws.

    The command has --plot only if `plot` is given, and --report only if `report` is true.
    """
    options = [
        option("format", Format, f"On standard output: {{}}. Default: {default_format}.", "Output"),
        file_option("output", f"Write {what}: .json, .csv, .tsv or .parquet.", "-o"),
    ]
    if plot:
        options.append(file_option("plot", f"Draw {plot}: .png, .svg or .pdf."))
    if report:
        options.append(file_option("report", "Write one page to send to a colleague: .html."))
    return [*options, *MESSAGES]
