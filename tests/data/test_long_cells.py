"""A message quotes only the beginning of a user's value."""

import pytest

from dpdncv_cli.cli.main import run
from dpdncv_cli.data.read.text import delimited

LONG = {
    "word": "x" * 100_000,
    "words": "lorem ipsum " * 9_000,
    "digits": "1" * 100_000 + "x",
    "limit": "<" + "a" * 100_000,
}
PLACES = {
    "a": "",
    "y": "",
    "day": "--keep day",
    "site": "--keep site --reference site=none",
    "label": "--y label --x a",
    "id": "--id id --join second.csv",
}


@pytest.mark.parametrize("cell", LONG)
@pytest.mark.parametrize("column", PLACES)
def test_a_long_cell_gets_a_short_message(column, cell, plain, folder, capsys):
    table = plain.assign(
        day=[f"2024-01-{k % 28 + 1:02}" for k in range(60)], site=["n", "s"] * 30, label=["p", "q"] * 30
    )
    table = table.assign(id=[f"s{k}" for k in range(60)]).astype(object)
    table.to_csv("sound.csv", index=False)
    table[["id"]].assign(more=range(60)).to_csv("second.csv", index=False)
    table.loc[9, column] = LONG[cell]
    table.to_csv("long.csv", index=False)
    assert run(["fit", "sound.csv", "--y", "y", "--keep", "day,site", "-o", "model.json"]) == 0
    capsys.readouterr()
    run(["fit", "long.csv", "--y", "y", *PLACES[column].split()])
    said = capsys.readouterr()
    assert LONG[cell][:20] in said.err or column == "site"
    run(["predict", "long.csv", "--model", "model.json", "-o", "out.csv"])
    assert max(map(len, (said.out + said.err + capsys.readouterr().err).splitlines())) < 600


@pytest.mark.parametrize("cell", ["x" * 2000, '"' + "line\n" * 400 + '"'])
def test_the_limit_on_a_cell_holds_wherever_the_blocks_end(cell, cli, monkeypatch, write):
    monkeypatch.setattr(delimited, "MAX_QUOTED_BYTES", 1024)
    path = write(f"a,y\n1,2\n2,5\n{cell},3\n4,4\n")
    assert "row 3" in (said := cli(f"fit {path} --y y", status=2).err)
    assert "over the limit of 1.0 KiB" in said
