"""Every pair of features: it works if the table of combinations allows it, and is refused in the user's words if not.

Pairs that work share command lines, of up to four parts, which also tries them beside each other.
"""

import itertools
import runpy
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import dpdncv_cli
from dpdncv_cli.cli.main import run
from dpdncv_cli.options import are_compatible
from dpdncv_cli.options.combinations import CENSORED, FEATURES, LIMIT_IN_CELLS, LOGGED, MATCHED

DOCS = Path(__file__).parents[2] / "docs"


class Part(NamedTuple):
    """Of a command line. Two parts with the same `slot` cannot both be typed."""

    typed: str
    features: tuple[str, ...]
    slot: str


def kind(typed, family, *features):
    return Part(typed, (f"--family {family}", *features), "kind")


def option(typed, *features):
    flag = typed.split()[0]
    return Part(typed, (flag, typed, *features), flag)


def command(typed, *features):
    return Part(typed, (typed.split()[0], *features), "command")


NUMBERS = kind("--y number", "gaussian")
KINDS = (
    NUMBERS,
    kind("--y amount --log amount", "gaussian", LOGGED),
    kind("--y number --floor=-1", "gaussian", CENSORED, "--floor"),
    kind("--y amount --log amount --ceiling 3", "gaussian", CENSORED, LOGGED, "--ceiling"),
    kind("--y assay --below-limit censored", "gaussian", CENSORED, LIMIT_IN_CELLS),
    kind("--y amount --event dead --family gaussian --log amount", "gaussian", CENSORED, LOGGED, "--event"),
    kind("--y label", "binomial"),
    kind("--y chosen --family binomial --strata unit", "binomial", MATCHED, "--strata"),
    kind("--y successes --trials tries", "binomial", "--trials"),
    kind("--y count --family poisson", "poisson"),
    kind("--y count --family negbin", "negbin"),
    kind("--y count --family tweedie", "tweedie"),
    kind("--y wait --event dead", "cox", "--event"),
    kind("--y wait --event dead --entry entry", "cox", "--event", "--entry"),
    kind("--y wait --event ending=1 --competing 2", "cox", "--event", "--competing"),
    kind("--y grade --levels 0,1,2", "ordinal", "--levels"),
    kind("--y kind", "multinomial"),
)
OPTIONS = (
    *map(option, ("--goal predict", "--cells repair", "--missing impute", "--cluster unit", "--time day")),
    *map(option, ("--replicates sample", "--frequencies cases", "--case-weights cases", "--offset small")),
    *map(option, ("--curve x0", "--cross x0,x2", "--group x2,x3", "--group-factors", "--keep x4", "--absorb site")),
    *map(option, ("--penalty lasso", "--penalty mcp", "--lambda 0.02", "--gamma 4", "--ridge 0.05")),
    *map(option, ("--select cv", "--select ebic", "--alpha 0", "--alpha 1", "--alpha auto", "--start ransac")),
    *map(option, ("--no-standardize", "--no-intercept", "--spread fitted", "--spread-by x3", "--fdr 0.1")),
    *(option(f"--method {name}") for name in ("ls", "lad", "ldpd", "rlars", "slts", "ransac")),
    option("--errors t --df 4", "--df"),
    *map(option, ("--weights matters", "--increasing x0,x4", "--decreasing x1")),
)
FIT = command("fit -o model.json --weights-out rows.csv")
COMMANDS = (
    command("fit --path-out path.csv", "--path-out"),
    command("fit --candidates-out left.csv", "--candidates-out"),
    command("fit --signals-out signals.csv", "--signals-out"),
    command("effect --of x1 --by half"),
    command("evaluate --folds 2 --repeats 2", "--repeats"),
    *map(command, ("effect --of x1", "stability --resamples 10", "influence", "path", "select-alpha --alphas 0,0.4")),
)
PARTS = (*KINDS, *OPTIONS, *COMMANDS)


def can_be_typed(parts):
    """The command select-alpha has no --alpha, since it chooses that. --strata is another name for --absorb."""
    slots = [part.slot for part in parts] + ["--alpha" for part in parts if "select-alpha" in part.features]
    slots += ["--absorb" for part in parts if MATCHED in part.features]
    return len(set(slots)) == len(slots)


def study(n=150):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n, 5))).add_prefix("x")
    eta = 1.5 * table.x0 - table.x1
    number, amount, wait = (
        eta + rng.normal(0, 0.7, n),
        np.exp(eta / 2 + rng.normal(0, 0.4, n)),
        rng.exponential(np.exp(-eta)),
    )
    table.loc[3, "x2"] = np.nan
    return table.assign(
        truth=eta,
        site=rng.choice(list("abc"), n),
        unit=np.arange(n) // 3,
        sample=np.maximum(np.arange(n), 1),
        day=np.arange(n) // 2,
        cases=rng.integers(1, 3, n),
        small=rng.normal(0, 0.05, n),
        number=number,
        assay=np.where(number < -1, "<-1", number.astype(str)),
        amount=amount,
        wait=wait,
        entry=wait * rng.random(n) * (rng.random(n) < 0.2),
        dead=rng.random(n) < 0.8,
        label=np.where(rng.logistic(size=n) < 1.5 * eta, "yes", "no"),
        tries=5,
        successes=rng.binomial(5, 1 / (1 + np.exp(-eta))),
        count=rng.poisson(np.exp(eta / 2 + 1)),
        grade=np.searchsorted([-1, 1], 1.5 * eta + rng.logistic(size=n)),
        kind=np.array(list("pqr"))[(np.outer(eta, [0, 1.5, -1.5]) + rng.gumbel(size=(n, 3))).argmax(axis=1)],
        matters=rng.uniform(100, 300, n // 3).repeat(3),
        chosen=np.eye(3, dtype=bool)[(1.5 * eta + rng.gumbel(size=n)).to_numpy().reshape(-1, 3).argmax(axis=1)].ravel(),
        ending=rng.choice(3, n, p=[0.1, 0.7, 0.2]),
        half=np.arange(n) // 3 % 2,
    )


STUDY = study()


def by_slot(parts):
    """A command line is a fit of numbers, unless its parts say otherwise."""
    return {"command": FIT, "kind": NUMBERS} | {part.slot: part for part in parts}


def features_of(parts):
    features = {feature for part in by_slot(parts).values() for feature in part.features}
    if {"--absorb", "--family cox"} <= features:
        return features - {"--absorb"} | {"--strata"}
    return features


def check(parts, capsys):
    slots, features = by_slot(parts), features_of(parts)
    name, *words = " ".join(part.typed for part in slots.values()).split()
    line = [name, "study.csv", *words, "--x", "x*" if "--absorb" in slots else "x*,site"]
    status, said = run(line), capsys.readouterr().err
    if not are_compatible(*features):
        assert (status, "does not apply" in said) == (2, True), (line, said)
        assert any(word in said for word in line if word.startswith("--") or word == name), (line, said)
        return
    assert status == 0, (line, said)
    if slots["command"] is FIT:
        check_model(line, features)
    if "--signals-out" in features:
        assert pd.read_csv("signals.csv").set_index("term").inclusion["x0"] > 0.95, line


def check_model(line, features):
    """The saved model follows the truth, and gives the fit's own rows the residuals that the fit gave them."""
    model, rows = dpdncv_cli.load("model.json"), pd.read_csv("rows.csv")
    assert run(["predict", "study.csv", "--model", "model.json", "-o", "new.csv"]) == 0, line
    new = pd.read_csv("new.csv").iloc[rows.row - 1]
    score = next(new[name] for name in ("p_q", "p_2", "probability", "risk", "prediction") if name in new)
    assert score.corr(STUDY.truth, method="spearman") > 0.9, line
    if model.goal == "explain" and not features & {LOGGED, CENSORED, MATCHED}:
        gaps = np.abs(new.residual.to_numpy() - rows.residual)[rows.weight > 0.5]
        assert np.quantile(gaps, 0.97) < 1e-4, line


@pytest.fixture
def written(folder):
    STUDY.to_csv("study.csv", index=False)


def packed(pairs):
    """Command lines that work, and that hold each of these pairs between them."""
    left, lines = set(map(frozenset, pairs)), []
    for pair in pairs:
        if frozenset(pair) not in left:
            continue
        line = list(pair)
        for _ in range(2):
            gains = {part: sum(frozenset([part, other]) in left for other in line) for part in PARTS}
            wider = ([*line, part] for part in sorted(PARTS, key=gains.get, reverse=True) if gains[part])
            line = next((one for one in wider if can_be_typed(one) and are_compatible(*features_of(one))), line)
        left -= set(map(frozenset, itertools.combinations(line, 2)))
        lines.append(line)
    return lines


PAIRS = [pair for pair in itertools.combinations(PARTS, 2) if can_be_typed(pair)]
REFUSED = [pair for pair in PAIRS if not are_compatible(*features_of(pair))]
ALLOWED = [pair for pair in PAIRS if are_compatible(*features_of(pair))]
# Pairs that name no command are packed by themselves, so that each is in a fit whose model is checked.
FITS = packed([pair for pair in ALLOWED if by_slot(pair)["command"] is FIT])
OTHERS = packed([pair for pair in ALLOWED if by_slot(pair)["command"] is not FIT])


@pytest.mark.parametrize("parts", REFUSED + FITS + OTHERS, ids=lambda parts: " ".join(part.typed for part in parts))
def test_features_work_together_unless_the_table_sets_them_apart(parts, written, capsys):
    check(parts, capsys)


@pytest.mark.parametrize(
    ("typed", "refusal"),
    [
        ("fit --y label --absorb site", "--absorb does not apply to --family binomial, which fits the two labels"),
        ("fit --y successes --trials tries --strata site", "--strata does not apply to --family binomial"),
        ("fit --y kind --strata site", "--strata does not apply to --family multinomial"),
        ("influence --y wait --event dead --strata site", "influence does not apply with --strata."),
        ("influence --y wait --event dead --absorb site", "influence does not apply with --absorb."),
        ("fit --y number --strata nothing", "--strata: "),
        ("fit --y wait --event dead --no-intercept", "does not apply to --family cox, which --event implies."),
        ("fit --y number --floor 0 --method lad", "--method lad does not apply to a censored response, as --floor"),
        ("fit --y number --absorb site --curve x0 --goal predict", "with --absorb under --goal predict."),
        ("fit --y successes --trials tries --positive 1", "--positive does not apply with --trials."),
        ("fit --y label --positive yes --family poisson", "--positive does not apply to --family poisson."),
        ("fit --y assay --below-limit censored --family poisson", "limit in the response's cells does not apply"),
        ("fit --y wait --entry entry", "--entry does not apply to --family gaussian, which fits the numbers of 'wait'"),
        ("fit --y amount --log amount --family tweedie", "--log of the response 'amount' does not apply"),
        ("fit --y number --method ls --spread auto", "--spread auto does not apply to --method ls."),
        ("fit --y number --method lad --penalty scad", "--penalty scad does not apply to --method lad."),
        ("fit --y number --method lad --tol 0.01", "--tol does not apply to --method lad."),
        ("fit --y number --method lad --max-iter 9", "--max-iter does not apply to --method lad."),
        ("compare --y label --methods dpd,lad", "--methods lad does not apply to --family binomial"),
    ],
)
def test_a_refusal_is_in_the_words_that_were_typed(typed, refusal, written, cli):
    name, rest = typed.split(" ", 1)
    assert refusal in " ".join(cli(f"{name} study.csv {rest} --x x*", status=2).err.split())


def test_a_curve_of_labels_can_be_fitted_in_halves(written, capsys):
    check([kind("--y label", "binomial"), option("--curve x0"), command("stability --resamples 10")], capsys)


def test_an_option_at_its_default_asks_for_nothing(written, cli):
    assert "x0" in cli("fit study.csv --y label --x x* --goal predict --ridge 0 --method dpd --errors normal").out


def test_every_feature_of_the_table_is_tried():
    by_name = {"--positive", "--spread auto", "--penalty scad", "--tol", "--max-iter", "--select none"}
    assert FEATURES - by_name <= {feature for part in PARTS for feature in part.features}


def test_every_pair_is_tried():
    tried = {frozenset(pair) for line in REFUSED + FITS + OTHERS for pair in itertools.combinations(line, 2)}
    assert tried >= set(map(frozenset, PAIRS))


def test_the_manual_has_the_table():
    page = runpy.run_path(str(DOCS / "combinations.py"))["page"]()
    assert (DOCS / "combinations.md").read_text(encoding="utf-8") == page
