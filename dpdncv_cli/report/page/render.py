"""A page as one HTML file."""

from __future__ import annotations

import base64
import hashlib
import re
from collections.abc import Callable
from importlib.resources import files

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup, escape

from dpdncv_cli.report.page.parts import Page, as_text
from dpdncv_cli.tasks.numerics import numerics
from dpdncv_cli.tasks.progress import log
from dpdncv_cli.version import __version__


def render(make: Callable[[], Page]) -> bytes:
    """The page's policy lets a browser fetch nothing, and run no script but the page's own."""
    log.info("Drawing the report")
    with numerics():
        page = make()
    template, style, script = (
        files(__package__).joinpath(f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, finalize=as_text, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["flags"] = _flags
    html = environment.from_string(template).render(
        page=page,
        sections=[section for section in page.sections if section],
        style=Markup(style),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=__version__,
    )
    return f"{html}\n".encode()


def _flags(text: str) -> Markup:
    """Keep each option on one line, where a browser would break it at a hyphen."""
    return Markup(re.sub(r"(?<!\S)--[a-z][a-z-]*", r'<span class="flag">\g<0></span>', str(escape(as_text(text)))))
