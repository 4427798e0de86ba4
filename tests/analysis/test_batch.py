import importlib
import os
import signal
import socket
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import dpdncv_cli
from dpdncv_cli.analysis import batch as batches
from dpdncv_cli.tasks.journal import file_names
from dpdncv_cli.tasks.runner import Runner

RESPONSES = 16


@pytest.fixture
def omics(folder):
    """Response p<j> is 3 times g<j>, plus noise."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 50))
    Y = 3 * X[:, :RESPONSES] + rng.normal(0, 0.3, (60, RESPONSES))
    table = pd.DataFrame(np.hstack([Y, X]), columns=[f"p{j}" for j in range(RESPONSES)] + [f"g{j}" for j in range(50)])
    table.loc[3, "p1"] = np.nan
    table.to_csv("omics.csv", index=False)
    return table


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).glob("[!.]*")}


def count_fits(monkeypatch):
    calls, working = [], batches._fit_task
    monkeypatch.setattr(batches, "_fit_task", lambda bench, task: calls.append(task) or working(bench, task))
    return calls


def test_each_model_is_the_one_that_fit_gives(omics, cli):
    cli("batch omics.csv --y p0,p1,p2 --out-dir out")
    for response, others in (("p1", "p0,p2"), ("p2", "p0,p1")):
        alone = cli(f"fit omics.csv --y {response} --drop {others} --format json")
        assert Path(f"out/{response}.json").read_text() == alone.out
    summary, long = pd.read_csv("out/summary.csv"), pd.read_csv("out/coefficients.csv")
    assert summary[["response", "status", "model", "n"]].values.tolist()[1] == ["p1", "ok", "p1.json", 59]
    assert set(long.response) == {"p0", "p1", "p2"}
    assert not {"p0", "p1", "p2"} & set(long.term)


def test_groups_are_fitted_apart_and_a_failure_is_a_row(table, cli):
    table["site"] = ["north"] * 39 + ["../south"] * 39 + ["=tiny"] * 2
    table.loc[table.site == "../south", "y"] *= -1
    table.to_csv("data.csv", index=False)
    assert "1 of 3 tasks failed" in cli("batch data.csv --y y --by site --out-dir out", status=1).err
    summary = pd.read_csv("out/summary.csv").set_index("group")
    assert summary.status.to_dict() == {"north": "ok", "../south": "ok", "'=tiny": "failed"}
    assert "2 data rows; a fit needs at least 3" in summary.error["'=tiny"]
    for group, sign in (("north", 1), ("../south", -1)):
        assert dpdncv_cli.load(Path("out", summary.model[group])).coefficients["x1"] == pytest.approx(2 * sign, abs=0.3)


def test_file_names_are_safe_and_unique_also_where_case_is_ignored():
    responses = ["a", "A", "a/b", "a_b", "..", "", "con", "-rf", "é", "è", "x" * 300, "x" * 301, "a--b", "ok.1"]
    names = file_names([*((response, None) for response in responses), ("a", "b")])
    assert len({name.casefold() for name in names}) == len(names)
    assert all(name.isascii() and "/" not in name and name[0] not in ".-" and len(name) < 100 for name in names)
    assert "con.json" not in names
    assert names[-2] == "ok.1.json"


def test_only_what_is_missing_damaged_or_outdated_is_redone(omics, cli, monkeypatch):
    line, calls = "batch omics.csv --y p0,p1,p2 --out-dir out", count_fits(monkeypatch)

    def redone(*more):
        calls.clear()
        cli(line, *more)
        return [response for response, _ in calls]

    assert len(redone()) == 3
    before = contents("out")
    assert redone() == []
    Path("out/p0.json").unlink()
    Path("out/p2.json").write_bytes(before["p1.json"])
    assert redone() == ["p0", "p2"]
    assert contents("out") == before
    assert len(redone("--alpha", "0.5")) == 3
    assert len(redone()) == 3
    omics.assign(g7=omics.g7.shift(fill_value=0)).to_csv("omics.csv", index=False)
    assert len(redone()) == 3


def test_a_task_that_now_fails_leaves_no_old_model(omics, cli):
    cli("batch omics.csv --y p0,p2 --out-dir out")
    omics.assign(p2=1).to_csv("omics.csv", index=False)
    cli("batch omics.csv --y p0,p2 --out-dir out", status=1)
    assert set(contents("out")) == {"p0.json", "summary.csv", "coefficients.csv"}


def test_the_input_is_never_overwritten(omics, cli):
    Path("omics.csv").rename("summary.csv")
    assert "it is an input" in cli("batch summary.csv --y p0 --out-dir .", status=2).err


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_batch_resumes(omics, cli, environment, interrupt, monkeypatch, stop):
    line = "batch omics.csv --y p* --select cv --folds 2 --out-dir out"
    with subprocess.Popen(["dpdncv", *line.split()], env=environment, stderr=subprocess.PIPE) as process:
        while not Path("out/p1.json").exists() and process.poll() is None:
            time.sleep(0.01)
        interrupt(process, stop)
        assert b"Traceback" not in process.communicate()[1]
    finished, calls = len(list(Path("out").glob("*.json"))), count_fits(monkeypatch)
    cli(line)
    assert 0 < len(calls) == RESPONSES - finished < RESPONSES


def test_local_workers_give_the_same_files(omics, cli):
    cli("batch omics.csv --y p? --out-dir one")
    cli("batch omics.csv --y p? --out-dir two --jobs 2")
    assert contents("one") == contents("two")


def test_local_workers_map_the_shared_arrays():
    def look(shared, _):
        return shared["X"].sum(), shared["X"].flags.owndata, shared["X"].flags.writeable

    assert Runner(2)(look, {"X": np.ones(9)}, [0, 1]) == [(9, False, False)] * 2


def test_a_lost_local_worker_is_a_clear_error():
    with pytest.raises(dpdncv_cli.DpdncvError, match="worker process was lost"):
        Runner(2)(lambda *_: os.kill(os.getpid(), signal.SIGKILL), None, [0, 1])


LOCAL_ONLY = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


def test_a_worker_with_another_version_is_refused(omics, cli):
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL_ONLY) as cluster, Client(cluster) as client:
        client.run(lambda: setattr(importlib.import_module("dpdncv_cli"), "__version__", "0.0.1"))
        result = cli("batch omics.csv --y p0 --out-dir out --scheduler", cluster.scheduler_address, status=1)
    assert "has version 0.0.1" in result.err
    assert not list(Path("out").glob("*.json"))


def test_a_cluster_gives_the_same_files_though_a_worker_is_killed(omics, cli, monkeypatch):
    cli("batch omics.csv --y p* --out-dir local")
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOCAL_ONLY) as cluster, Client(cluster) as client:
        victims, store = list(client.run(os.getpid).values())[:1], batches.BatchFolder.store

        def store_then_kill(*arguments):
            store(*arguments)
            while victims:
                os.kill(victims.pop(), signal.SIGKILL)

        monkeypatch.setattr(batches.BatchFolder, "store", store_then_kill)
        cli("batch omics.csv --y p* --out-dir remote --scheduler", cluster.scheduler_address)
        left = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.worker_plugins))
    assert not victims
    assert not any(name.startswith("dpdncv") for name in left)
    assert contents("remote") == contents("local")


def test_an_unreachable_scheduler_is_one_clear_line(omics, shell):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unanswered.getsockname()[1]}"
        result = shell(f"dpdncv batch omics.csv --y p0 --out-dir out --scheduler {address}", status=2)
    assert result.err.count("\n") == 1
    assert f"Cannot reach a Dask scheduler at '{address}'" in result.err
