"""A figure is the same whatever the user's matplotlib, and says when it cannot draw a name."""

import io
import re
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import dates

from dpdncv_cli.report.plots import canvas


def test_the_style_of_the_user_stays_out_and_stays_set(cli):
    cli("fit data.csv --y y --plot plain.svg")
    with matplotlib.rc_context({"axes.grid": True, "figure.facecolor": "black", "savefig.bbox": "tight"}):
        cli("fit data.csv --y y --plot styled.svg")
        assert matplotlib.rcParams["axes.grid"]
    assert Path("plain.svg").read_bytes() == Path("styled.svg").read_bytes()


def test_dates_are_right_under_another_epoch(cli, table, monkeypatch):
    monkeypatch.setattr(dates, "_epoch", "0000-12-31T00:00:00")
    days = np.arange(80) * 20
    frame = table.assign(day=pd.Timestamp("2019-06-01") + pd.to_timedelta(days, "D"), y=table.y + days / 100)
    frame.to_csv("data.csv", index=False)
    with matplotlib.rc_context({"timezone": "Asia/Tokyo"}):
        cli("fit data.csv --y y --keep day --plot plot.svg")
    assert re.findall(r">(20\d\d)<", Path("plot.svg").read_text("utf-8")) == ["2020", "2021", "2022", "2023"]


def titled(title, kind):
    """The warnings and the file of a figure with only a title."""
    return canvas.save(lambda figure: figure.suptitle(title), stream := io.BytesIO(), kind), stream.getvalue()


def test_a_letter_that_no_font_has_gets_a_warning(cli, table, monkeypatch):
    table.rename(columns={"x1": "x\u6c34"}).to_csv("data.csv", index=False)
    own = [font for font in canvas.fontManager.ttflist if font.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(canvas.fontManager, "ttflist", own)
    monkeypatch.setitem(canvas.STYLE, "font.sans-serif", ["DejaVu Sans"])
    assert "boxes for '\u6c34'" in cli("fit data.csv --y y --plot strict.png --strict", status=1).err
    assert not Path("strict.png").exists()
    assert "boxes for '\u6c34'" in titled("x\u6c34", "pdf")[0][0]
    assert titled("x\u6c34", "svg")[0] == []


def test_a_letter_is_taken_from_another_font(monkeypatch):
    monkeypatch.setitem(canvas.STYLE, "font.sans-serif", ["DejaVu Sans"])
    warnings, content = titled("x\u210a", "pdf")  # in STIX, which comes with matplotlib
    assert warnings == []
    assert len({name.partition(b"-")[0] for name in re.findall(rb"/BaseFont /\w+\+(\S+)", content)}) > 1
