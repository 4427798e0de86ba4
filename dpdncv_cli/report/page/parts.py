"""What a page is made of. A `str` is always text; only `say` makes markup, and it escapes what it is given."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, LiteralString

from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dpdncv_cli.errors import printable
from dpdncv_cli.phrases import Phrase, number
from dpdncv_cli.report.plots.canvas import PANEL, save
from dpdncv_cli.report.text import shorten

# These keep a page light enough to send, whatever the table's size.
MOST_ROWS, LONGEST_NAME, DOTS_PER_INCH = 500, 80, 140
# A sentence names this many, and counts the rest.
MOST_NAMED = 6


def say(template: LiteralString, *values: Any) -> Markup:
    return Markup(template).format(*map(as_text, values))


def as_text(value: Any) -> Any:
    """Control characters are spelled out, so that none can turn or hide the text around it."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def named(name: str) -> Markup:
    """A user's name for a column, a level or a row."""
    return say('<bdi class="name">{}</bdi>', shorten(name, LONGEST_NAME))


def phrased(phrase: Phrase) -> Markup:
    return Markup.escape(phrase[0]).format(*map(named, phrase[1:]))


def listed(names: Sequence[str], most: int = MOST_NAMED) -> Markup:
    """Such as `a, b and 3 more`."""
    shown = [named(name) for name in names[: most + (len(names) == most + 1)]]
    return series([*shown, *[f"{len(names) - len(shown):,} more"] * (len(names) > len(shown))])


def series(items: Sequence[str], word: str = "and") -> Markup:
    return say("{} {} {}", Markup(", ").join(items[:-1]), word, items[-1]) if len(items) > 1 else Markup().join(items)


def sentences(*parts: str) -> Markup:
    return Markup(" ").join(as_text(part) for part in parts if part)


@dataclass(frozen=True)
class Cell:
    text: str
    value: float | None = None
    """What its column sorts by, if that is a number."""

    @property
    def key(self) -> str:
        return "" if self.value is None or math.isnan(self.value) else f"{min(max(self.value, -1e308), 1e308):.10g}"


def figure_cell(value: float | None, digits: int = 3) -> Cell:
    return Cell(number(value, digits).replace("-", "−"), _known(value))


def whole_cell(value: float | None) -> Cell:
    return Cell("–" if value is None else f"{value:,.0f}", _known(value))


def share_cell(value: float) -> Cell:
    return Cell(f"{value:.0%}", value)


def p_cell(p: float) -> Cell:
    return Cell("–" if math.isnan(p) else "<0.0001" if p < 1e-4 else f"{p:.4f}" if p < 1e-3 else f"{p:.3f}", p)


def _known(value: float | None) -> float:
    return math.nan if value is None else float(value)


@dataclass(frozen=True)
class Listing:
    header: Sequence[str]
    rows: list[list[Cell]]
    note: str

    @classmethod
    def of(cls, header: Sequence[str], rows: Iterable[Sequence[Any]], note: str = "") -> Listing:
        """The first `MOST_ROWS` rows of cells and texts, without any column that is empty in all of them."""
        cells = [[c if isinstance(c, Cell) else Cell(c) for c in row] for row in islice(rows, MOST_ROWS)]
        full = [k for k in range(len(header)) if any(row[k].text not in ("", "–") for row in cells)]
        return cls([header[k] for k in full], [[row[k] for k in full] for row in cells], note)

    @property
    def numeric(self) -> list[bool]:
        return [any(row[k].value is not None for row in self.rows) for k in range(len(self.header))]


def first_of(total: int, where: str) -> str:
    """The note under a table that had more rows than a page holds."""
    return f"These are the first {MOST_ROWS} of {total:,}; {where} has them all." * (total > MOST_ROWS)


@dataclass(frozen=True)
class Picture:
    source: str
    """An SVG file as a data address. As an image it can be saved on its own, and can run no script."""
    title: str
    caption: str
    size: tuple[float, float]

    @classmethod
    def of(
        cls, draw: Callable[[Axes], None], title: str, caption: str = "", size: tuple[float, float] = PANEL
    ) -> Picture:
        def alone(figure: Figure) -> None:
            figure.set_size_inches(size)
            draw(figure.subplots())

        save(alone, stream := io.BytesIO(), "svg", DOTS_PER_INCH)
        return cls("data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode(), title, caption, size)


@dataclass(frozen=True)
class Pictures:
    """Side by side where there is room."""

    pictures: list[Picture]


@dataclass(frozen=True)
class Facts:
    facts: dict[str, str]


@dataclass(frozen=True)
class Code:
    text: str


Block = str | Listing | Picture | Pictures | Facts | Code
"""A `str` is a paragraph."""


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    title: str
    about: Sequence[str]
    """Short facts under the title."""
    findings: Sequence[str]
    warnings: Sequence[str]
    sections: Sequence[Section | None] = field(default_factory=list)
