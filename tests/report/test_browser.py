"""The pages of --report in a real browser."""

import os
import re
import shutil
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from dpdncv_cli.cli.main import run

COMMANDS = {
    "fit": "--folds 2",
    "evaluate": "--folds 2",
    "stability": "--resamples 10",
    "compare": "--methods dpd,rlars --folds 2",
    "batch": "--out-dir out",
}
COLUMN, RESPONSE = "<img src=x onerror=alert(1)>", "</title></script><script>alert(2)</script>" + "y" * 60
LEVEL, LABEL = '"><svg onload=alert(3)>', "{{7*7}} $\\frac{$ &lt; <!--"


@pytest.fixture(scope="module")
def browser():
    if (program := shutil.which("chromium")) is None:
        (pytest.fail if os.environ.get("DPDNCV_REQUIRE_BROWSER") else pytest.skip)("There is no chromium on the path.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture(scope="module")
def pages(browser, tmp_path_factory):
    """Of a table whose names, levels and ids would all be markup, with 70 outliers of rising size."""
    rng, n = np.random.default_rng(0), 400
    data = pd.DataFrame({COLUMN: rng.normal(size=n), "noise": rng.normal(size=n), "id": [f"s{i}" for i in range(n)]})
    data["site"], data["<i>flat"] = rng.choice([LEVEL, "b", "c"], n), 1
    data[RESPONSE] = 3 * data[COLUMN] + 3 * (data.site == LEVEL) + rng.normal(size=n)
    data.loc[:69, RESPONSE] += np.geomspace(10, 3000, 70) * rng.choice([-1, 1], 70)
    data.loc[69, "id"] = LABEL
    with chdir(folder := tmp_path_factory.mktemp("pages")):
        data.to_csv("<b>.csv", index=False)
        for name, more in COMMANDS.items():
            assert run([name, "<b>.csv", "--y", RESPONSE, "--id", "id", "--report", f"{name}.html", *more.split()]) == 0
    return folder


@pytest.fixture
def visit(browser, pages):
    """Opens a page. It may ask for nothing but itself, and may neither log, fail nor open a dialog."""
    context, events = browser.new_context(offline=True), []

    def call(name, width=1100):
        page, address = context.new_page(), (pages / f"{name}.html").as_uri()
        page.set_viewport_size({"width": width, "height": 800})
        page.on("request", lambda request: request.url.startswith((address, "data:")) or events.append(request.url))
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", lambda error: events.append(error.message))
        page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
        page.goto(address)
        return page

    yield call
    context.close()
    assert events == []


@pytest.mark.parametrize("name", COMMANDS)
def test_a_page_keeps_names_as_text_shows_its_figures_and_fits_a_phone(visit, name):
    page = visit(name, width=360)
    text = page.inner_text("body")
    assert RESPONSE in page.title()
    assert all(words in text for words in (RESPONSE, COLUMN, f"site={LEVEL}", "<b>.csv", "'<i>flat'"))
    assert LABEL in text or name in ("compare", "batch")
    assert (page.locator("script").count(), page.locator("svg, i, [onerror]").count()) == (1, 0)
    widths = page.evaluate("Array.from(document.images, image => image.naturalWidth)")
    assert len(widths) == page.locator("figure").count() > 0
    assert min(widths) > 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_long_table_sorts_and_is_searched(visit):
    outliers = visit("fit").locator("#outliers")

    def column(place):
        return outliers.locator(f"tbody tr:visible td:nth-child({place})").all_inner_texts()

    def observed():
        return [float(text.replace("−", "-").replace(",", "")) for text in column(3)]

    first = observed()
    assert len(first) >= 70
    assert first != sorted(first)
    outliers.get_by_role("button", name="Observed").click()
    assert observed() == sorted(first)
    outliers.get_by_role("button", name="Observed").click()
    assert observed() == sorted(first, reverse=True)
    outliers.get_by_role("button", name="id", exact=False).first.click()
    assert [name for name in column(2) if name != LABEL][:12] == [f"s{i}" for i in range(12)]
    outliers.get_by_role("searchbox").fill("$\\FRAC")
    assert column(2) == [LABEL]
    assert outliers.locator("output").inner_text() == f"1 of {len(first)} rows"


def test_a_page_prints_without_its_controls_and_cuts_nothing_off(visit):
    page = visit("fit", width=680)
    page.emulate_media(media="print")
    assert page.locator("input:visible, nav:visible").count() == 0
    assert page.locator("#outliers tbody tr:visible").count() == 60
    assert "The first 60 rows are printed" in page.inner_text("#outliers")
    assert page.evaluate("document.documentElement.scrollWidth") <= 680
    assert 3 <= len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 9
