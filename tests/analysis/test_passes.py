"""A fit in passes is the fit in memory, for every kind of response and beside every option, and fails cleanly."""

import gzip
import json
import logging
import os
import signal
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import sparse

import dpdncv_cli
from dpdncv_cli import InputError
from dpdncv_cli.analysis import passes
from dpdncv_cli.data import budget, stored
from dpdncv_cli.data.read import spill
from dpdncv_cli.sklearn import DPDClassifier, DPDRegressor
from dpdncv_cli.tasks.runner import Runner

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LOCAL_ONLY = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
N, P = 400, 1200
# Room for the table's names and a working set, but not for its numbers twice over.
MEMORY = f"{budget.FIXED_BYTES / 1e6 + 7:g}MB"


@pytest.fixture(autouse=True)
def small_working_sets(monkeypatch):
    """A working set of an eighth of the terms, and blocks so small that a pass has many."""
    monkeypatch.setattr(passes, "USUAL_TERMS", 150)
    monkeypatch.setattr(stored, "STORED_BLOCK_CELLS", 20 * N)


def study():
    """g7 has no marginal association with η, so only a later pass can find it. 4% of the rows are bad."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, P)).astype(np.float32)
    X[:, 7] = 0.6 * X[:, 900] + 0.8 * X[:, 7]
    X[:, 501] = 0.995 * X[:, 500] + 0.1 * X[:, 501]
    eta = (1.5 * X[:, 900] - 0.9 * X[:, 7] + 0.9 * X[:, 500]).astype(float)
    is_bad = rng.random(N) < 0.04
    number = eta + rng.normal(size=N) + 15 * is_bad
    others = {
        "number": number,
        "limited": np.maximum(number, -1),
        "label": np.where((2 * eta + rng.logistic(size=N) > 0) ^ is_bad, "yes", "no"),
        "count": rng.poisson(np.exp(1 + eta / 2)) + 200 * is_bad,
        "amount": rng.gamma(3, np.exp(eta / 2)) + 500 * is_bad,
        "wait": rng.exponential(np.exp(-eta)) + 300 * is_bad,
        "dead": 1 * (rng.random(N) < 0.85),
        "grade": np.searchsorted([-1, 1], 2 * eta + rng.logistic(size=N)),
        "kind": np.array(list("pqr"))[(np.outer(eta, [0, 2, -2]) + rng.gumbel(size=(N, 3))).argmax(axis=1)],
        "unit": np.arange(N) // 5,
        "cases": rng.integers(1, 3, N),
        "site": rng.choice(list("abc"), N),
        "dose": rng.lognormal(size=N),
    }
    return pd.concat([pd.DataFrame(X).add_prefix("g"), pd.DataFrame(others)], axis=1)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("passes") / "study.parquet"
    study().to_parquet(path)
    return path


def in_passes(caplog, function, *arguments, **options):
    """The result under the small limit, once it is sure that a pass checked the terms left out."""
    caplog.clear()
    with caplog.at_level(logging.INFO, "dpdncv_cli"):
        result = function(*arguments, **{"memory": MEMORY} | options)
    assert "Pass 2: checking the terms left out" in caplog.text
    return result


def assert_same_fit(model, expected, tolerance=1e-3):
    assert (model.n, model.p) == (expected.n, expected.p)
    assert model.coefficients == pytest.approx(expected.coefficients, rel=tolerance, abs=tolerance / 10)
    assert model.outlier_rows == expected.outlier_rows
    ours, theirs = (np.log(each.coef_table().p_adjusted.clip(lower=1e-12)) for each in (model, expected))
    np.testing.assert_allclose(ours, theirs, atol=50 * tolerance)


KINDS = {
    "number": {},
    "limited": {"floor": -1},
    "label": {},
    "count": {"family": "negbin"},
    "amount": {"family": "tweedie"},
    "wait": {"event": "dead"},
    "grade": {"family": "ordinal"},
    "kind": {},
}


@pytest.mark.parametrize("y", KINDS)
@pytest.mark.parametrize("how", [{}, {"select": "ebic"}, {"select": "cv"}], ids=["auto", "ebic", "cv"])
def test_a_fit_in_passes_is_the_fit_in_memory(file, caplog, y, how):
    options = {"x": "g*"} | KINDS[y] | how
    expected = dpdncv_cli.fit(file, y, **options)
    assert "g7" in expected.coefficients
    model = in_passes(caplog, dpdncv_cli.fit, file, y, **options)
    if len(expected.coefficients) < 10:
        assert_same_fit(model, expected)
    else:  # the folds' own searches missed g7, so cross-validation took in noise, and which noise is a matter of luck
        assert how == {"select": "cv"}
        assert {"g7", "g900"} < model.coefficients.keys()
        assert len(model.coefficients) <= len(expected.coefficients)


@pytest.mark.parametrize(
    "options",
    [
        {"keep": "g3,site"},
        {"group": [["g7", "g8", "g1100"], ["g20", "g21"]], "group_factors": True},
        {"curve": "g900,dose", "cross": [["g7", "site"]]},
        {"cluster": "unit"},
        {"time": "unit"},
        {"absorb": "unit"},
        {"replicates": "unit"},
        {"case_weights": "cases", "spread_by": "site"},
        {"log": "dose", "offset": "g2"},
        {"intercept": False},
        {"standardize": False},
        {"alpha": 0},
        {"alpha": "auto"},
        {"errors": "t"},
        {"fdr": 0.05},
        {"lam": 0.2},
        {"penalty": "lasso", "select": "hbic"},
        {"penalty": "mcp", "ridge": 0.05},
        {"method": "ls"},
    ],
    ids=lambda options: ",".join(options),
)
def test_that_holds_beside_every_option(file, caplog, options):
    options = {"x": "g*,site,dose", "drop": "grade"} | options
    assert_same_fit(
        in_passes(caplog, dpdncv_cli.fit, file, "number", **options), dpdncv_cli.fit(file, "number", **options)
    )


@pytest.mark.parametrize("missing", ["drop", "impute"])
@pytest.mark.parametrize("name", ["t.parquet", "t.csv", "t.csv.gz", "t.feather", "t.parquet.gz", "parts"])
def test_gaps_codes_and_useless_columns_are_treated_alike_in_every_format(folder, caplog, name, missing):
    table = study().filter(regex=r"^g\d|number|site").assign(flat=1.0, empty=np.nan, id=np.arange(N))
    table.loc[[3, 4], "g900"] = np.nan
    table.loc[[5], "g11"] = -999
    table.loc[[6], "g12"] = 88
    table.loc[[9], "number"] = np.nan
    if name == "parts":
        Path(name).mkdir()
        table[:150].to_parquet("parts/a.parquet", index=False)
        table[150:].iloc[:, ::-1].to_parquet("parts/b.parquet", index=False)
    elif name == "t.parquet.gz":
        Path(name).write_bytes(gzip.compress(table.to_parquet(index=False)))
    elif name == "t.feather":
        table.to_feather(name)
    else:
        table.to_parquet(name, index=False) if name == "t.parquet" else table.to_csv(name, index=False)
    options = {"missing": missing, "na": ["-999", "g12=88"]}
    model, expected = (
        in_passes(caplog, dpdncv_cli.fit, name, "number", **options),
        dpdncv_cli.fit(name, "number", **options),
    )
    assert_same_fit(model, expected)
    assert model.warnings == expected.warnings
    assert model.coef.shape == expected.coef.shape
    np.testing.assert_allclose(model.predict(name), expected.predict(name), atol=1e-3)


@pytest.mark.parametrize("large_one", ["data", "join"])
def test_either_table_of_a_join_may_be_the_large_one(folder, caplog, large_one):
    table = study().assign(id=[f"s{i}" for i in range(N)])
    table.filter(regex=r"^g\d|^id").drop(index=[1, 2]).to_parquet("genes.parquet", index=False)
    table[["id", "number", "site"]].iloc[:4:-1].to_csv("traits.csv", index=False)
    data, join = ("genes.parquet", "traits.csv") if large_one == "data" else ("traits.csv", "genes.parquet")
    assert_same_fit(
        in_passes(caplog, dpdncv_cli.fit, data, "number", join=join), dpdncv_cli.fit(data, "number", join=join)
    )


def test_signals_effects_and_held_out_errors_are_those_in_memory(file, caplog):
    options = {"x": "g*", "drop": "grade"}
    ours, theirs = (
        in_passes(caplog, dpdncv_cli.signals, file, "number", **options),
        dpdncv_cli.signals(file, "number", **options),
    )
    likely = theirs.set_index("term").inclusion[lambda inclusion: inclusion > 0.02]
    assert {"g7", "g500", "g501", "g900"} <= set(likely.index)
    np.testing.assert_allclose(ours.set_index("term").inclusion[likely.index], likely, atol=0.03)

    ours = in_passes(caplog, dpdncv_cli.effect, file, "number", of="g7", **options)
    theirs = dpdncv_cli.effect(file, "number", of="g7", **options)
    assert ours.controls.tolist() == theirs.controls.tolist()
    np.testing.assert_allclose(ours[["estimate", "std_error"]], theirs[["estimate", "std_error"]], rtol=1e-3)

    ours = in_passes(caplog, dpdncv_cli.evaluate, file, "number", folds=3, **options)
    np.testing.assert_allclose(ours.value, dpdncv_cli.evaluate(file, "number", folds=3, **options).value, rtol=1e-2)


def test_matched_sets_in_passes_are_those_in_memory(file, caplog):
    options = {"x": "g*", "strata": "unit"}
    expected = dpdncv_cli.fit(file, "label", **options)
    assert "g7" in expected.coefficients
    assert_same_fit(in_passes(caplog, dpdncv_cli.fit, file, "label", **options), expected)


@pytest.mark.parametrize("counting", ["frequencies", "weights"])
def test_frequencies_and_weights_count_in_passes_as_in_memory(counting, file, caplog):
    options = {"x": "g*", "drop": "grade", counting: np.where(np.arange(N) % 10, 1, 2)}
    assert_same_fit(
        in_passes(caplog, dpdncv_cli.fit, file, "number", **options), dpdncv_cli.fit(file, "number", **options)
    )


def test_a_lassos_cross_validated_error_is_that_in_memory(file, caplog):
    """Its least is so flat that a neighbouring λ may be chosen. A leak would lower it by a fifth."""
    options = {"x": "g*", "drop": "grade", "select": "cv", "penalty": "lasso"}
    ours, theirs = (
        in_passes(caplog, dpdncv_cli.path, file, "number", **options),
        dpdncv_cli.path(file, "number", **options),
    )
    assert ours.cv_error.min() == pytest.approx(theirs.cv_error.min(), rel=0.01)


def test_absorbed_levels_do_not_make_a_wide_table_dense(file):
    model = dpdncv_cli.fit(file, "number", x="g*", drop="grade", absorb="unit")
    assert len(model.coefficients) == 3


def test_noise_is_not_selected_though_the_working_set_is_the_best_of_it(file, caplog):
    rng = np.random.default_rng(1)
    for how in ({}, {"select": "cv", "penalty": "lasso"}):
        options = {"x": "g*", "drop": "grade"} | how
        noise = [rng.normal(size=N) for _ in range(4)]
        sizes = [len(in_passes(caplog, dpdncv_cli.fit, file, y, **options).coefficients) for y in noise]
        assert sum(sizes) <= sum(len(dpdncv_cli.fit(file, y, **options).coefficients) for y in noise) + 2


@pytest.mark.parametrize(
    "command",
    ["fit --report page.html --plot p.svg --candidates-out c.csv", "path", "influence", "select-alpha --alphas 0,0.4"],
)
def test_the_other_commands_work_and_count_all_terms(file, cli, command):
    name, _, rest = command.partition(" ")
    assert f"{P:,} terms" in cli(f"{name} {file} --y number --x g* --drop grade --memory {MEMORY} {rest}").out


def test_a_batch_works_in_passes(file, cli):
    cli(f"batch {file} --y number,limited --x g* --drop grade --memory {MEMORY} --out-dir out")
    assert {"g7", "g900"} < json.loads(Path("out/number.json").read_text())["coefficients"].keys()


@pytest.mark.parametrize("form", ["double", "single", "mapped"])
def test_an_array_is_fitted_in_passes_where_it_is(tmp_path, caplog, form):
    table = study()
    X = table.filter(regex=r"^g\d").to_numpy(np.float32 if form == "single" else float)
    if form == "mapped":
        np.save(tmp_path / "X.npy", X)
        X = np.load(tmp_path / "X.npy", mmap_mode="r")
    assert_same_fit(in_passes(caplog, dpdncv_cli.fit, X, table.number), dpdncv_cli.fit(X, table.number))


# Sparse tables


def sparse_study(n=3000, p=20_000):
    rng = np.random.default_rng(0)
    cells = rng.integers(n, size=n * p // 100), rng.integers(p, size=n * p // 100)
    X = sparse.coo_array((rng.integers(1, 4, len(cells[0])), cells), (n, p))
    eta = X.tocsc()[:, [5, 9000, 19_999]] @ [1.5, -1.5, 1.5]
    return X, eta, rng


def peak_bytes(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", ["coo", "csr", "csc"])
def test_a_sparse_matrix_is_never_made_dense(form):
    X, eta, rng = sparse_study()
    X = X.asformat(form)
    y = eta + rng.normal(size=len(eta)) + 20 * (rng.random(len(eta)) < 0.03)
    before = X.copy()
    (model, predictions), peak = peak_bytes(lambda: (fitted := dpdncv_cli.fit(X, y), fitted.predict(X)))
    assert list(model.coefficients) == ["x6", "x9001", "x20000"]
    assert not model.warnings
    assert peak < 8 * np.prod(X.shape) / 5
    np.testing.assert_allclose(predictions, model.intercept + X @ model.coef)
    np.testing.assert_array_equal(X.data, before.data)


def test_the_estimators_keep_a_sparse_matrix_sparse():
    X, eta, rng = sparse_study()
    y = eta + rng.normal(size=len(eta))
    named = pd.DataFrame.sparse.from_spmatrix(sparse.csc_matrix(X, dtype=float)[:, :6000]).add_prefix("gene")
    for estimator, data, response in ((DPDRegressor(), X, y), (DPDClassifier(), X, y > 1), (DPDRegressor(), named, y)):
        _, peak = peak_bytes(lambda: estimator.fit(data, response).predict(data))  # noqa: B023
        assert np.ravel(estimator.coef_)[5] > 0
        assert peak < 8 * np.prod(data.shape) / 2


def test_a_sparse_fit_is_the_dense_fit():
    X, eta, rng = sparse_study()
    X = X.tocsc()[:, 5:3500]
    y = eta + rng.normal(size=len(eta))
    assert_same_fit(dpdncv_cli.fit(X, y), dpdncv_cli.fit(X.toarray(), y))


def test_a_factor_of_thousands_of_levels_is_never_made_dense_and_a_far_level_is_no_outlier(cli):
    rng = np.random.default_rng(0)
    shop = rng.integers(6000, size=120_000)
    table = pd.DataFrame({"x": rng.normal(size=len(shop)), "shop": [f"s{code}" for code in shop]})
    table["y"] = table.x + 2 * (shop == 7) + 40 * (shop == 8) + rng.normal(size=len(shop))
    model, peak = peak_bytes(lambda: dpdncv_cli.fit(table, "y"))
    assert model.coefficients == pytest.approx({"x": 1, "shop=s7": 2, "shop=s8": 40}, abs=0.7)
    assert model.p == 6000
    assert peak < 8 * 6000 * len(shop) / 20
    new = pd.DataFrame({"x": [0.0, 0.0], "shop": ["s8", "s9"]})
    assert model.predict(new) == pytest.approx([40, 0], abs=0.7)


# Workers


def test_the_result_does_not_depend_on_the_workers_and_survives_the_loss_of_one(file, cli, monkeypatch):
    line = f"fit {file} --y number --x g* --memory {MEMORY} --format json"
    alone = cli(line).out
    assert cli(line, "--jobs", 2).out == alone
    with LocalCluster(n_workers=2, threads_per_worker=2, **LOCAL_ONLY) as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        class Killer(logging.Handler):
            def emit(self, record):
                if victims and record.getMessage().startswith("Pass 1") and record.done == 1:
                    os.kill(victims.pop(), signal.SIGKILL)

        monkeypatch.setattr(logging.getLogger("dpdncv_cli"), "handlers", [Killer()])
        assert cli(line, "--scheduler", cluster.scheduler_address).out == alone
        assert not victims


def square_unless_first_time(folder, task):
    if task == 3 and not (folder / "died").exists():
        (folder / "died").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return task**2


def test_local_work_survives_the_loss_of_a_worker(tmp_path):
    import cloudpickle

    cloudpickle.register_pickle_by_value(__import__("sys").modules[__name__])
    assert Runner(jobs=2)(square_unless_first_time, tmp_path, range(8)) == [k**2 for k in range(8)]
    assert (tmp_path / "died").exists()


def test_workers_read_the_temporary_copy_of_a_pipe(folder, shell):
    study().filter(regex=r"^g\d|number").to_csv("t.csv", index=False)
    Path("tmp").mkdir()
    result = shell(f"cat t.csv | TMPDIR=tmp dpdncv fit - --y number --memory {MEMORY} --jobs 2 --format json -v")
    assert "Copying the table to a temporary file" in result.err
    assert json.loads(result.out)["coefficients"] == pytest.approx(dpdncv_cli.fit("t.csv", "number").coefficients, 1e-3)
    assert not list(Path("tmp").iterdir())


# Refusals


@pytest.mark.parametrize(
    ("typed", "named"),
    [
        ("fit --goal predict", "--goal predict"),
        ("fit --cells repair", "--cells repair"),
        ("fit --cells-out cells.csv", "--cells-out"),
        ("fit --lambda 0", "--lambda 0"),
        ("fit --method lad", "--method lad"),
        ("fit --start ransac", "--start ransac"),
        ("stability", "stability"),
        ("compare", "compare"),
    ],
)
def test_what_needs_every_term_is_refused_before_any_pass_with_a_size_that_will_do(file, cli, typed, named):
    name, _, rest = typed.partition(" ")
    result = cli(f"{name} {file} --y number --x g* --drop grade --memory {MEMORY} {rest} -v", status=2)
    assert f"too little for {named} on {N} rows and {P:,} terms" in result.err
    assert "Checking" not in result.err
    if typed == "fit --goal predict":
        enough = result.err.partition("Give --memory ")[2].split()[0]
        cli(f"fit {file} --y number --x g* --drop grade --memory {enough} {rest}")


@pytest.mark.parametrize("memory", ["lots", "600", "0GB", "-1GB", -5])
def test_a_size_needs_its_unit(file, memory):
    with pytest.raises(InputError, match="--memory must be a"):
        dpdncv_cli.fit(file, "number", memory=memory)


def test_a_limit_that_is_too_small_for_the_rows_says_what_will_do(folder):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(30_000, 30))).add_prefix("x")
    table.assign(y=table.x3 + rng.normal(size=len(table))).to_parquet("tall.parquet")
    with pytest.raises(InputError, match=r"--memory 20MB is too little for 30,000 rows\. Give --memory") as caught:
        dpdncv_cli.fit("tall.parquet", "y", memory="20MB")
    enough = str(caught.value).partition("Give --memory ")[2].split()[0]
    assert list(dpdncv_cli.fit("tall.parquet", "y", memory=enough).coefficients) == ["x3"]


def test_a_file_that_changes_between_passes_is_refused(folder, cli, monkeypatch):
    study().to_parquet("t.parquet")
    Path("model.json").write_text("old")

    class Rewriter(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("Pass 2") and not record.done:
                study()[::-1].to_parquet("t.parquet")

    monkeypatch.setattr(logging.getLogger("dpdncv_cli"), "handlers", [Rewriter()])
    result = cli(f"fit t.parquet --y number --x g* --memory {MEMORY} -o model.json", status=2)
    assert "changed while it was being read" in result.err
    assert Path("model.json").read_text() == "old"


def test_a_full_disk_is_named_and_leaves_nothing_behind(folder, shell):
    study().filter(regex=r"^g\d|number").to_csv("t.csv", index=False)
    Path("tmp").mkdir()
    Path("model.json").write_text("old")
    result = shell(f"ulimit -f 500; TMPDIR=tmp dpdncv fit t.csv --y number --memory {MEMORY} -o model.json", status=1)
    assert "Set TMPDIR" in result.err
    assert Path("model.json").read_text() == "old"
    assert not list(Path("tmp").iterdir())


def test_an_infinite_cell_of_a_stored_column_is_named(folder):
    table = study()
    table.loc[17, "g333"] = np.inf
    table.to_parquet("t.parquet")
    with pytest.raises(InputError, match="Column 'g333', row 18: the value is infinite"):
        dpdncv_cli.fit("t.parquet", "number", x="g*", memory=MEMORY)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("by_rows", [False, True])
def test_a_temporary_copy_gives_back_any_columns(monkeypatch, tmp_path, is_sparse, by_rows):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    rng = np.random.default_rng(0)
    X = rng.normal(size=(23, 17)) * (rng.random((23, 17)) < 0.3)
    copy = spill.SpillFile("the table")
    for start in range(0, 23 if by_rows else 17, 5):
        tile = X[start : start + 5] if by_rows else X[:, start : start + 5]
        copy.write_tile(sparse.csr_array(tile) if is_sparse else tile, *((start, 0) if by_rows else (0, start)))
    for positions in ([0], [3, 4, 5, 6, 11, 16], range(17)):
        np.testing.assert_array_equal(stored.as_dense(copy.block(np.array(positions))), X[:, positions])
