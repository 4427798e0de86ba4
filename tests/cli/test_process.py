"""The installed command, through real pipes, terminals and limits."""

import io
import os
import pty
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest

import dpdncv_cli


def test_a_compressed_table_and_a_model_pass_through_pipes(shell, table):
    result = shell(
        "gzip -c data.csv | dpdncv fit - --y y --format json | python -m dpdncv_cli predict data.csv --model -"
    )
    assert pd.read_csv(io.StringIO(result.out)).prediction.to_numpy() == pytest.approx(
        dpdncv_cli.fit(table, "y").predict(table)
    )
    assert result.err == ""


def test_a_pipe_that_does_not_block_is_read_to_its_end(cli, folder, monkeypatch):
    (reading, writing), content = os.pipe(), Path("data.csv").read_bytes()
    os.set_blocking(reading, False)
    os.write(writing, content[:4000])
    rest = threading.Timer(0.3, lambda: (os.write(writing, content[4000:]), os.close(writing)))
    with os.fdopen(reading) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        rest.start()
        assert cli("fit - --y y --format csv").out == cli("fit data.csv --y y --format csv").out


def test_the_same_input_gives_the_same_bytes(shell, cli):
    line = "fit data.csv --y y --x x1,x2,x3,x4 --start ransac -o {0}.json --plot {0}.svg"
    assert shell(f"dpdncv {line.format(1)}").out == cli(line.format(2)).out
    for extension in ("json", "svg"):
        assert Path(f"1.{extension}").read_bytes() == Path(f"2.{extension}").read_bytes()


def test_a_closed_pipe_ends_quietly(shell):
    result = shell("dpdncv simulate --n 3000 | head -c 6; dpdncv fit data.csv --y y -o model.json | true")
    assert (result.out, result.err) == ("target", "")
    assert Path("model.json").exists()


def test_a_full_disk_leaves_the_old_files_whole(shell):
    Path("coef.csv").write_text("old")
    result = shell("ulimit -f 2; dpdncv fit data.csv --y y --coef-out coef.csv --weights-out weights.csv", status=1)
    assert result.err.startswith("Error: Cannot write 'weights.csv'")
    assert sorted(file.name for file in Path().iterdir()) == ["coef.csv", "data.csv"]
    assert Path("coef.csv").read_text() == "old"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_standard_output_is_one_line(shell):
    assert shell("dpdncv fit data.csv --y y >/dev/full", status=1).err == "Error: No space left on device.\n"


@pytest.mark.usefixtures("interrupt")  # so that the process does not inherit an ignored SIGINT
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_the_old_file_and_no_partial_one(folder, table, environment, stop):
    dpdncv_cli.fit(table, "y").save("model.json")
    Path("out.csv").write_text("old")
    command = ["dpdncv", "predict", "-", "--model", "model.json", "-o", "out.csv"]
    with subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        # More than a pipe holds, so the command is at work by the time that this returns.
        process.stdin.write(pd.concat([table] * 20).to_csv(index=False).encode())
        process.stdin.flush()
        process.send_signal(stop)  # once is enough, though the pipe stays open
        assert process.wait(60) == 128 + stop
        assert process.stderr.read().strip() == b""
    assert sorted(file.name for file in folder.iterdir()) == ["data.csv", "model.json", "out.csv"]
    assert Path("out.csv").read_text() == "old"


def test_an_input_on_standard_input_or_behind_a_link_is_not_overwritten(shell):
    assert "it is an input" in shell("dpdncv fit - --y y -o data.csv <data.csv", status=2).err
    assert "it is an input" in shell("ln -s data.csv link.csv; dpdncv fit data.csv --y y -o link.csv", status=2).err


def imported(shell, arguments):
    lines = shell(f"python -X importtime -m dpdncv_cli {arguments}").err.splitlines()
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}


@pytest.mark.parametrize("arguments", ["--help", "--version", "fit --help"])
def test_help_imports_no_numerical_library(shell, arguments):
    modules = imported(shell, arguments)
    assert "typer" in modules
    assert not modules & {"numpy", "scipy", "pandas", "pyarrow", "matplotlib"}


def test_a_plain_fit_does_not_import_what_it_does_not_need(shell):
    modules = imported(shell, "fit data.csv --y y -o model.json --weights-out weights.csv")
    assert "numpy" in modules
    assert not modules & {"pandas", "pyarrow", "matplotlib", "jinja2", "joblib"}


def test_the_shell_completes_choices(shell):
    assert shell(
        "_DPDNCV_COMPLETE=complete_bash COMP_WORDS='dpdncv fit --penalty m' COMP_CWORD=3 dpdncv"
    ).out.split() == ["mcp"]


def test_progress_shows_on_a_terminal_and_stays_out_of_the_result(folder, environment):
    ours, theirs = pty.openpty()
    command = ["dpdncv", "fit", "-", "--y", "y", "--format", "csv"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": theirs}
    with subprocess.Popen(command, env=environment | {"TERM": "xterm"}, **pipes) as process:
        os.close(theirs)
        shown = b""
        while b"Reading the table" not in shown:
            shown += os.read(ours, 1000)
        out = process.communicate(Path("data.csv").read_bytes())[0]
    os.close(ours)
    assert out.startswith(b"term,estimate")


def test_a_terminal_gets_a_warning_once(folder, table, environment):
    table.assign(flat=1).to_csv("data.csv", index=False)
    ours, theirs = pty.openpty()
    subprocess.run(["dpdncv", "fit", "data.csv", "--y", "y"], env=environment, stdout=theirs, stderr=theirs, check=True)
    os.close(theirs)
    shown = b""
    with suppress(OSError):  # Linux ends a closed terminal with an error
        while chunk := os.read(ours, 10_000):
            shown += chunk
    os.close(ours)
    assert shown.count(b"constant column") == 1


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs Linux")
def test_blas_needs_no_more_memory_once_its_workspace_is_reserved(shell):
    """Otherwise a fit under `ulimit -v` could hang inside OpenBLAS."""
    Path("tight.py").write_text(
        """
import resource
import numpy as np
import dpdncv_cli
from dpdncv_cli.tasks.numerics import reserve_workspace

fit, X = dpdncv_cli.fit, np.random.default_rng(0).normal(size=(60, 300))
reserve_workspace()
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (24 << 20), resource.RLIM_INFINITY))
print(*fit(X, X[:, 4]).coefficients)
"""
    )
    assert shell("timeout -s KILL 60 python tight.py").out == "x5\n"
