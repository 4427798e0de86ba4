"""How a table is read, and which of its columns play which role."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from dpdncv_cli.errors import InputError
from dpdncv_cli.options.checks import check_choice, check_count, parse_size
from dpdncv_cli.options.choices import AboveLimit, BelowLimit, CellRule, DateOrder, FamilyName, Missing
from dpdncv_cli.options.features import RequestedFeatures

# The options that name an auxiliary column, which the response's distribution depends on, and what a message
# calls one value of each.
AUXILIARY_ROLES = {
    "case_weights": "weight",
    "trials": "trials",
    "offset": "offset",
    "floor": "floor",
    "ceiling": "ceiling",
    "event": "event",
    "entry": "entry time",
}
# The family that each of these options implies, unless --family names another. The first that is given decides.
IMPLIED_FAMILIES = {"positive": "binomial", "trials": "binomial", "event": "cox", "levels": "ordinal"}


@dataclass(frozen=True)
class ReadOptions:
    """How the data file is written and laid out. None means that the reader detects it, unless noted below."""

    sep: str | None = None
    """The separator of the cells in delimited text."""
    decimal: str | None = None
    """The decimal mark."""
    encoding: str | None = None
    skip_rows: int | None = None
    """The number of lines above the header."""
    header: bool = True
    header_rows: int | None = None
    """The number of lines of the header. None means 1."""
    na: tuple[str, ...] = ()
    """More spellings of a missing value: `ND` for every column, or `age=999` for one."""
    sheet: str | None = None
    """The sheet of a workbook."""
    transpose: bool = False
    """Whether the file has a variable in each row."""
    join: Any = None
    """A second table whose columns are added, as a path or, from Python, a table. None means that there is none."""
    on: str | None = None
    """The id column by which the rows of `join` are matched."""
    below_limit: BelowLimit | None = None
    """What a cell such as <4.5 stands for. None makes such a cell an error."""
    date_order: DateOrder | None = None
    above_limit: AboveLimit | None = None
    """What a cell such as >750 stands for. None makes such a cell an error."""
    memory: float | None = None
    """The most bytes that the process may take, given as in `600MB`. None means what the system has left."""

    def __post_init__(self) -> None:
        """Check the values, and split `na` into single spellings."""
        if self.memory is not None:
            object.__setattr__(self, "memory", parse_size("memory", self.memory))
        if self.below_limit is not None:
            check_choice("below_limit", self.below_limit, BelowLimit)
        if self.above_limit is not None:
            check_choice("above_limit", self.above_limit, AboveLimit)
        if self.date_order is not None:
            check_choice("date_order", self.date_order, DateOrder)
        if self.skip_rows is not None:
            check_count("skip_rows", self.skip_rows, 0)
        if self.header_rows is not None:
            check_count("header_rows", self.header_rows, 1)
            if not self.header:
                raise InputError("--header-rows describes a header, and --no-header says that there is none.")
        if self.on is not None and self.join is None:
            raise InputError("--on names the id column of a second table. Add --join FILE.")

        entries = as_names([self.na] if isinstance(self.na, float) else self.na)
        spellings = tuple(spelling for entry in entries for spelling in _split_na_entry(entry))
        object.__setattr__(self, "na", spellings)

    @property
    def header_lines(self) -> int:
        """How many lines the header takes; 0 under --no-header."""
        if not self.header:
            return 0
        return self.header_rows or 1


def _split_na_entry(entry: str) -> Iterator[str]:
    """Yield the comma-separated spellings of one --na entry. A column's name holds for the spellings after it.

    So `trust=8,9` gives `trust=8` and `trust=9`.
    """
    column_prefix = ""
    for part in entry.split(","):
        spelling = part.strip()
        if "=" in spelling:
            yield spelling
        else:
            yield column_prefix + spelling
        # An "=" at either end does not stand between a column's name and a value.
        if "=" in spelling[1:-1]:
            column_prefix = spelling[: spelling.rindex("=") + 1]


@dataclass(frozen=True)
class ColumnOptions:
    """Which columns play which role.

    A list of columns holds names, globs, or several of those in one comma-separated string. A role such as
    `case_weights`, `offset` or `cluster` takes one column's name or, from Python, a value for each row.
    """

    x: tuple[str, ...] = ()
    """The candidate predictors. If it is empty, they are all the columns with no other role."""
    drop: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    """The columns that are always in the model, and are not penalised."""
    categorical: tuple[str, ...] = ()
    """The columns of numbers that stand for levels."""
    id: str | None = None
    """The column that labels the rows."""
    missing: Missing = "drop"
    given_missing: bool = False
    """Not an option: whether `missing` was chosen. If not, the gaps in genotypes are imputed."""
    log: tuple[str, ...] = ()
    """The columns whose natural log is taken. The response may be one."""
    spread_by: tuple[str, ...] = ()
    """The columns that σ depends on."""
    case_weights: Any = None
    """Known precisions: a row's variance is σ² over its weight."""
    replicates: Any = None
    """Rows with the same value here measure one sample, and count as one."""
    frequencies: Any = None
    """The number of cases that each row stands for."""
    group: tuple[tuple[str, ...], ...] = ()
    """A list of columns for each group that enters or leaves the model together."""
    group_factors: bool = False
    """Whether the levels of each categorical column are one such group."""
    family: FamilyName | None = None
    """None means `gaussian` for numbers, `binomial` for two labels and `multinomial` for more."""
    positive: Any = None
    """The label of the response that counts as 1."""
    trials: Any = None
    """The number of trials behind a count of successes."""
    offset: Any = None
    """A term of the linear predictor whose coefficient is 1."""
    curve: tuple[str, ...] = ()
    """The columns that may have a spline term."""
    cross: tuple[tuple[str, ...], ...] = ()
    """Lists of columns. Within each list, the product of each pair is a candidate."""
    reference: Any = ()
    """The reference levels: a mapping from columns to levels, or entries such as `site=north`."""
    cells: CellRule | None = None
    """None means `keep` or, for a saved model, the rule that it was fitted with."""
    cluster: Any = None
    """Rows with the same value here may have correlated errors."""
    time: Any = None
    """The date or number that orders the rows."""
    absorb: Any = ()
    """The factors whose levels each have an intercept: a list of columns, or a value for each row.

    After the checks, a tuple is always a list of columns, and values for the rows are never a tuple.
    """
    floor: Any = None
    """The limit at or under which the response is censored. It may also be one number for all rows."""
    ceiling: Any = None
    """The limit at or over which the response is censored. It may also be one number for all rows."""
    event: Any = None
    """Whether each time is that of an event. A name may be followed by `=` and the values that are events."""
    entry: Any = None
    """The time at which each row came under observation."""
    levels: Any = None
    """The levels of an ordinal response, from the lowest to the highest."""
    weights: Any = None
    """Sampling weights: how much each row matters. Only their ratios count."""
    competing: Any = ()
    """The values of the event's column that are other endings, which rule the event out."""
    increasing: tuple[str, ...] = ()
    """The columns whose effects may only rise."""
    decreasing: tuple[str, ...] = ()
    """The columns whose effects may only fall."""
    requested: RequestedFeatures = field(default_factory=RequestedFeatures)
    """Not an option: all the requested features, which the response is checked against once its kind is known."""

    def __post_init__(self) -> None:
        """Check the values, and bring each into one form, whichever of the allowed forms it was given in."""
        self._normalise_response_options()
        self._normalise_column_lists()
        check_choice("missing", self.missing, Missing)
        check_choice("cells", self.cells or "keep", CellRule)

    def _set(self, name: str, value: Any) -> None:
        """Set a field of this frozen dataclass while it is being made."""
        object.__setattr__(self, name, value)

    def _normalise_response_options(self) -> None:
        """Check the family or infer it from the other options, and convert the levels and the censoring limits."""
        if self.family is not None:
            check_choice("family", self.family, FamilyName)
        if self.levels is not None:
            self._set("levels", as_names(self.levels) or None)
        endings = as_names([self.competing] if isinstance(self.competing, float) else self.competing)
        self._set("competing", tuple(value for entry in endings for value in entry.split(",")))
        if self.competing and self.event is None:
            raise InputError("--competing names values of the column of events. Add --event COL=VALUE.")
        for name, family in IMPLIED_FAMILIES.items():
            if getattr(self, name) is not None and self.family is None:
                self._set("family", family)
        for name in ("floor", "ceiling"):
            limit = getattr(self, name)
            if isinstance(limit, str | int | float):
                with suppress(ValueError):  # a string that is not a number is a column's name
                    self._set(name, float(limit))
        if self.family == "cox" and self.event is None:
            raise InputError("--family cox needs --event, the column that says whether each time is that of an event.")

    def _normalise_column_lists(self) -> None:
        """Turn each list of columns into a tuple of strings, and each list of such lists into a tuple of tuples."""
        for name in ("group", "cross"):
            column_lists = getattr(self, name)
            if isinstance(column_lists, str | int):
                column_lists = [column_lists]
            self._set(name, tuple(as_names(column_list) for column_list in column_lists))
        for name in ("x", "drop", "keep", "categorical", "log", "spread_by", "curve", "increasing", "decreasing"):
            self._set(name, as_names(getattr(self, name)))

        if _is_column_list(self.absorb):
            self._set("absorb", as_names(self.absorb))
        elif isinstance(self.absorb, tuple):
            self._set("absorb", list(self.absorb))

        is_mapping = hasattr(self.reference, "items")
        if not is_mapping:
            self._set("reference", as_names(self.reference))

    @property
    def absorb_flag(self) -> str:
        """Whichever of `--absorb` and `--strata` the user typed, for messages. It is `--absorb` if neither was."""
        wording = self.requested.wording
        return wording.get("--absorb") or wording.get("--strata", "--absorb")


def as_names(value: Any) -> tuple[str, ...]:
    """An option that takes a list of names as a tuple of strings, whether it came as None, one name or several."""
    if value is None:
        return ()
    if isinstance(value, str | int):
        return (str(value),)
    return tuple(str(name) for name in value)


def _is_column_list(absorb: Any) -> bool:
    """Whether the option `absorb` names columns. The alternative, a level for each row, has repeated values."""
    if isinstance(absorb, str | int):
        return True
    if not isinstance(absorb, list | tuple):
        return False
    return all(isinstance(value, str) for value in absorb) and len(set(absorb)) == len(absorb)


def is_given(value: Any) -> bool:
    """Whether an option's value asks for something. None, False and an empty list do not, but 0 does."""
    if value is None or value is False:
        return False
    is_empty_list = isinstance(value, tuple | list) and not value
    return not is_empty_list


def column_name(value: Any) -> str | None:
    """The column's name in an option that takes a name or a value for each row; None if it holds no name."""
    return value if isinstance(value, str) else None
