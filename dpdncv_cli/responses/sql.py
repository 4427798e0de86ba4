"""The pieces of an SQL expression, as text in one dialect. sqlglot writes all names, values, casts and functions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dpdncv_cli.errors import InputError, missing_extra
from dpdncv_cli.phrases import quote

# The dialects in which exported queries are tested.
TESTED_DIALECTS = ("duckdb", "sqlite", "postgres")
# An exponent is kept within this, since some databases fail where a number overflows or underflows.
MAX_EXPONENT = 700.0
# Log odds are kept within this, so that the ratio of two probabilities is a number too.
MAX_LOGIT = 300.0
# A sum is bracketed in runs of so many terms, since a database limits how deeply an expression may nest.
TERMS_PER_BRACKET = 100
# The Julian day at which 1970 began.
JULIAN_DAY_OF_EPOCH = 2440587.5
SECONDS_PER_DAY = 86400


class SqlWriter:
    """Writes SQL in one dialect. Every `x` is SQL already. Only a sum needs brackets to be an operand."""

    def __init__(self, dialect: str) -> None:
        """Raise `InputError` if sqlglot is not installed, or does not know the dialect."""
        try:
            from sqlglot import exp
            from sqlglot.dialects.dialect import Dialects
        except ImportError:
            raise missing_extra("export", "sqlglot", "sql") from None
        known = sorted(name.value for name in Dialects if name.value)
        if dialect not in known:
            others = ", ".join(name for name in known if name not in TESTED_DIALECTS)
            tested = ", ".join(TESTED_DIALECTS)
            raise InputError(f"--dialect: {quote(str(dialect))} is not known. Use {tested}, or else one of {others}.")
        self.dialect = dialect
        self._exp: Any = exp

    def _function(self, node_class: str, x: str, *others: str, **arguments: Any) -> str:
        """The dialect's form of one of sqlglot's functions, whose operands are taken as they are."""
        if others:
            arguments["expressions"] = [self._exp.Var(this=other) for other in others]
        node = getattr(self._exp, node_class)(this=self._exp.Var(this=x), **arguments)
        return node.sql(self.dialect)

    # Names and values

    def name(self, name: str) -> str:
        """The quoted name of a column or a table."""
        return self._exp.to_identifier(name, quoted=True).sql(self.dialect)

    def literal(self, value: str | int | bool) -> str:
        """A text, a whole number or a truth value."""
        return self._exp.convert(value).sql(self.dialect)

    def number(self, value: float) -> str:
        """A number with all its digits, and with an exponent, without which it would be a decimal of fewer digits."""
        text = repr(float(value))
        if "e" not in text:
            text += "e0"
        return f"({text})" if text.startswith("-") else text

    # Reading a column

    def as_text(self, x: str) -> str:
        """A column as text, without spaces around it."""
        return self._function("Trim", self._cast(x, "text"))

    def as_number(self, x: str) -> str:
        """A column in double precision, or NULL for NaN and, in SQLite, for text that is no number."""
        number = self._cast(x, "double")
        if self.dialect == "sqlite":  # which would take such text for 0
            return self.case([(f"{number} = {x}", number)])
        if self.dialect in TESTED_DIALECTS:
            return f"NULLIF({number}, {self._cast(self.literal('NaN'), 'double')})"
        return number

    def as_days(self, x: str) -> str:
        """A column of dates as the days since 1970 began."""
        if self.dialect == "sqlite":
            return f"(JULIANDAY({x}) - {JULIAN_DAY_OF_EPOCH})"
        seconds = self._function("TimeToUnix", self._cast(x, "timestamp"))
        return f"({self._cast(seconds, 'double')} / {SECONDS_PER_DAY})"

    def _cast(self, x: str, type_name: str) -> str:
        """x as the dialect's type of this name."""
        return self._function("Cast", x, to=self._exp.DataType.build(type_name))

    # Arithmetic

    def greatest(self, *operands: str) -> str:
        """The greatest of two or more numbers, none of which is NULL."""
        return self._function("Greatest", *operands, ignore_nulls=self.dialect in ("duckdb", "postgres"))

    def clip(self, x: str, low: float, high: float) -> str:
        """x held between two numbers, of which either may be infinite."""
        if math.isfinite(low):
            x = self.greatest(x, self.number(low))
        if math.isfinite(high):
            x = self._function("Least", x, self.number(high), ignore_nulls=self.dialect in ("duckdb", "postgres"))
        return x

    def log(self, x: str) -> str:
        """The natural log of a positive x."""
        return self._function("Ln", x)

    def exp(self, x: str, limit: float = MAX_EXPONENT) -> str:
        """exp(x), with x held within ±`limit`."""
        return self._function("Exp", self.clip(x, -limit, limit))

    def expit(self, x: str) -> str:
        """The probability whose log odds are x."""
        return f"(1 / (1 + {self.exp(f'-({x})', MAX_LOGIT)}))"

    def sum(self, terms: Sequence[str]) -> str:
        """The sum of the terms, one to a line."""
        if len(terms) > TERMS_PER_BRACKET:
            runs = range(0, len(terms), TERMS_PER_BRACKET)
            return self.sum([f"({self.sum(terms[first : first + TERMS_PER_BRACKET])})" for first in runs])
        return "\n    + ".join(terms)

    # Structure

    def case(self, branches: Iterable[tuple[str, str]], otherwise: str | None = None, subject: str = "") -> str:
        """The result of the first branch whose condition holds or, with a `subject`, whose value that equals."""
        words = ["CASE", subject, *(f"WHEN {condition} THEN {result}" for condition, result in branches)]
        if otherwise is not None:
            words += ["ELSE", otherwise]
        return " ".join([*filter(None, words), "END"])

    def in_steps(self, steps: Sequence[Mapping[str, str]], result: str) -> str:
        """A `result` in the names of the last of some `steps`, each of which names values made from the one before."""
        source = ""
        for k, step in enumerate(steps, start=1):
            values = ",\n    ".join(f"{value} AS {name}" for name, value in step.items())
            source = f" FROM (SELECT {values}{source}) AS step{k}"
        return f"(SELECT {result}{source})"
