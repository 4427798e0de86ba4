"""The layers, the docs and the packaging."""

import importlib
import json
import re
import shlex
import shutil
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
import pytest
import typer

from dpdncv_cli import options
from dpdncv_cli.cli.main import COMMANDS, make_app
from dpdncv_cli.core.families.densities import DENSITIES
from dpdncv_cli.core.methods import METHODS
from dpdncv_cli.core.solver.penalties import PENALTIES
from dpdncv_cli.responses.registry import KINDS, simulator_for

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "sample_data" / "README.md"]


@pytest.mark.parametrize(
    ("choices", "table"),
    [
        (options.PenaltyName, PENALTIES),
        (options.ErrorDistribution, DENSITIES),
        (options.MethodName, METHODS),
        (options.MethodName, options.METHOD_RULES),
        (options.Contamination, set().union(["none"], *(simulator_for(family).contaminators for family in KINDS))),
        (options.FamilyName, KINDS),
    ],
)
def test_each_choice_has_its_code_and_its_docs(choices, table):
    assert set(get_args(choices)) == set(table)
    reference = (ROOT / "docs" / "commands.md").read_text()
    assert [name for name in table if f"`{name}`" not in reference] == []


def test_the_reference_lists_exactly_the_options_of_each_command():
    """A command's section holds its own options, and links to the sections that it shares."""
    parts = re.split(r"^#+ (.+)\n", (ROOT / "docs" / "commands.md").read_text(), flags=re.MULTILINE)
    sections = {title.lower().replace(" ", "-"): text for title, text in zip(parts[1::2], parts[2::2], strict=True)}
    sections["shared-options"] = "".join(text for title, text in sections.items() if title.endswith("-options"))

    def listed(text):
        first_cells = " ".join(re.findall(r"^\| (`-.*?) \|", text, flags=re.MULTILINE))
        return set(re.findall(r"--[a-z-]+", first_cells))

    for name, command in typer.main.get_command(make_app()).commands.items():
        sharing = re.search(r"^Also takes .*?\.$", sections[name], flags=re.MULTILINE | re.DOTALL)[0]
        shared = set().union(*(listed(sections[anchor]) for anchor in re.findall(r"\(#(.+?)\)", sharing)))
        documented = listed(sections[name]) | (shared - set(re.findall(r"--[a-z-]+", sharing)))
        assert documented == {flag for param in command.params for flag in param.opts if flag.startswith("--")}, name
        assert all(param.help for param in command.params)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.fixture
def checkout(folder):
    for name in ("sample_data", "examples"):
        shutil.copytree(ROOT / name, name)


@pytest.fixture
def follow(checkout, cli, shell):
    """Run a page's `bash` blocks, with a process only where one is needed. `sh` blocks install things."""

    def call(page):
        script = "".join(re.findall(r"```bash\n(.*?)```", text := (ROOT / page).read_text(), flags=re.DOTALL))
        lines = re.split(r"(?<![|\\])\n", script.strip())
        assert script
        plain = re.compile(r"dpdncv [^|<>$\\]*").fullmatch
        return text, [cli("", *shlex.split(line)[1:]) if plain(line) else shell(line) for line in lines]

    return call


def test_the_examples_in_help_run(checkout, cli):
    for name in COMMANDS:
        example = importlib.import_module(f"dpdncv_cli.cli.{name.replace('-', '_')}").EXAMPLE
        assert example in (shown := cli(f"{name} --help").out)
        assert len(lines := shown.splitlines()) <= 32
        assert max(map(len, lines)) <= 80
        assert "--verbose" in (whole := cli(f"{name} --help-all").out)
        assert "<bool>" not in whole + cli("--help").out
        cli(example.removeprefix("dpdncv"))


@pytest.mark.parametrize("page", ["README.md", "docs/commands.md", "docs/choosing.md", "docs/batch.md"])
def test_the_examples_in_the_docs_run(follow, page):
    assert {result.status for result in follow(page)[1]} == {0}


def test_the_tutorial_runs_and_what_it_says_is_so(follow):
    text, told = follow("docs/tutorial.md")
    assert "'weight'" in told[0].err
    out = "".join(result.out for result in told)
    assert pd.read_csv("weights.csv").sort_values("weight").car.iloc[0].startswith("pontiac safari (sw)")
    assert {"curve(weight)", "curve(year)"} <= set(json.loads(Path("model.json").read_text())["coefficients"])
    page = Path("cars.html").read_text()
    assert re.search(r"lie far off the fit.*?: <.*?>(.*?)<", page)[1] == "oldsmobile cutlass ciera (diesel) 1982"
    assert re.search(r"<h2>Warning</h2>\s*<ul>\s*<li>The residuals follow each other", page)
    printed = np.array([re.findall(rf"^{name} +(\S+)", out, flags=re.MULTILINE) for name in ("r2", "mae")], float)
    quoted = np.array(re.findall(r"^\|.*\| (0\.\d\d) \| (\d\.\d) \|$", text, flags=re.MULTILINE), float)
    assert pytest.approx(quoted, rel=0.03) == printed.T


@pytest.mark.parametrize("page", ["effect", "survival", "scoring"])
def test_a_companion_runs_and_shows_the_real_output(follow, page):
    text, told = follow(f"docs/tutorial-{page}.md")
    out = "".join(result.out for result in told)
    assert all(block in out for block in re.findall(r"```text\n(.*?)```", text, flags=re.DOTALL))
    if page == "survival":
        assert ["not proportional in 'bili'" in result.err for result in told[:2]] == [True, False]
    if page == "scoring":
        assert pd.read_csv("cells.csv").query("row == 1").column.tolist() == ["weight"]
        assert pd.read_csv("scored.csv").unusual_in[0] == "weight"
        assert "Stopped with status 1" in out


def test_the_python_examples_run(checkout):
    namespace = {}
    exec("".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), flags=re.DOTALL)), namespace)
    assert "x1" in namespace["model"].coefficients


def test_the_readme_shows_the_real_output(checkout, cli):
    assert cli("fit sample_data/data.csv --y target").out in (ROOT / "README.md").read_text()


def test_the_makefile_pipeline_builds_once(checkout, shell):
    shell("make -C examples")
    assert Path("examples/build/predictions.csv").read_text().count("\n") == 11
    assert Path("examples/build/fit.png").read_bytes().startswith(b"\x89PNG")
    shell("make -C examples --question")


def test_the_wheel_holds_the_whole_package(folder, shell):
    shell(f"cd {ROOT} && python -m hatchling build -t wheel -d {folder}/dist")
    shell("python -m zipfile -e dist/*.whl site")
    assert Path("site/dpdncv_cli/py.typed").exists()
    assert Path("site/dpdncv_cli/model.schema.json").exists()
    assert len(list(Path("site/dpdncv_cli/report/page").glob("page.*"))) == 3
    assert "/site/dpdncv_cli" in shell("PYTHONPATH=site python -c 'import dpdncv_cli; print(dpdncv_cli.__file__)'").out
    assert "x1" in shell("PYTHONPATH=site python -m dpdncv_cli fit data.csv --y y").out
