"""The one table of the features that do not work together. Any two features that it does not list as a clash do.

A feature is a string: a flag (`--absorb`), a flag with its value (`--family cox`), a command (`influence`), or a
property of the response that is known only once it has been read (`CENSORED`).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, get_args

from dpdncv_cli.options.checks import flag
from dpdncv_cli.options.choices import FamilyName
from dpdncv_cli.options.fitting import METHOD_RULES

# The response is censored: by --floor, --ceiling, --event or limits in its cells.
CENSORED = "a censored response"
# The response's own cells hold censoring limits.
LIMIT_IN_CELLS = "a response with cells such as <4.5"
# The response is among the columns of --log.
LOGGED = "--log of the response"
# Two labels have --strata, and so are fitted by the conditional likelihood.
MATCHED = "matched sets"
PREDICT = "--goal predict"
# Every message about a column of weights ends with this, since users mistake one kind for another.
KINDS_OF_WEIGHTS = (
    "Use --weights for how much rows matter (a survey's weights, or the exposure behind a rate), --frequencies for "
    "counts of identical cases, and --case-weights for the known precisions of measurements."
)


class Clash(NamedTuple):
    """One row of the table: none of `features` works with any of `conflicts_with`."""

    features: tuple[str, ...]
    conflicts_with: tuple[str, ...]
    reason: str
    """The end of the error message, after the sentence that names the two features."""
    only_under: str | None = None
    """A third feature. If there is one, the others clash only when it is requested too."""


def _families(*names: str) -> tuple[str, ...]:
    """The feature `--family NAME` for each of the names."""
    return tuple(f"--family {name}" for name in names)


def _families_but(*names: str) -> tuple[str, ...]:
    """The feature `--family NAME` for every family except those named."""
    return _families(*(name for name in get_args(FamilyName) if name not in names))


def _methods_but(*names: str) -> tuple[str, ...]:
    """The feature `--method NAME` for every method except those named."""
    return tuple(f"--method {name}" for name in METHOD_RULES if name not in names)


_NON_GAUSSIAN = _families_but("gaussian")
_FAMILIES_WITH_LEVELS = _families("ordinal", "multinomial")
_RIVAL_METHODS = _methods_but("dpd", "ls")
_PENALTY_OPTIONS = ("--penalty", "--lambda", "--gamma", "--ridge", "--select")
_LIMITS = ("--increasing", "--decreasing")
_PATH_OUTPUTS = ("path", "--path-out")
_NEED_DPD_DERIVATIVES = ("effect", "influence", "select-alpha", "--alpha auto", "--candidates-out")

# The features that some kinds of response cannot take.
_RESPONSE_CLASHES = (
    Clash(("--positive",), ("--trials",), "The one names a label, and the other makes the response a count."),
    Clash(("--positive", "--trials"), _families_but("binomial"), "It is for --family binomial only."),
    Clash(("--levels",), _families_but("ordinal"), "It orders grades, so it is for --family ordinal only."),
    Clash(("--floor", "--ceiling", LIMIT_IN_CELLS), _NON_GAUSSIAN, "A limit is for --family gaussian only."),
    Clash(("--event",), _families_but("cox", "gaussian"), "A time to an event is fitted by --family cox or gaussian."),
    Clash(("--entry",), _families_but("cox"), "It is for Cox's model of a time to an event, which --event asks for."),
    Clash(("--competing",), _families_but("cox"), "The incidence comes from two of Cox's hazards. Leave out --family."),
    Clash(
        (LOGGED,),
        _families("cox"),
        "Cox's model uses only the order of the times. For a log-normal time, add --family gaussian.",
    ),
    Clash((LOGGED,), _FAMILIES_WITH_LEVELS, "Levels have no log."),
    Clash((LOGGED,), _families("binomial", "poisson", "negbin", "tweedie"), "That is fitted on a log scale already."),
    Clash(_LIMITS, _families("multinomial"), "Labels have no order to rise in. For grades, give --levels."),
    Clash(("--offset",), _FAMILIES_WITH_LEVELS, "The levels have no one log odds to add it to."),
    Clash(
        ("--absorb",),
        _families("binomial", "ordinal", "multinomial"),
        "An intercept for each level of a few rows biases the odds. Use --cluster, or --keep the factor. For matched "
        "sets of two labels, a row to each subject, use --strata.",
    ),
    Clash(("--frequencies",), (MATCHED,), "A count could be of sets or of their members. Give each subject a row."),
    Clash(("--replicates",), (MATCHED,), "The likelihood would count a set's cases twice. Give each subject one row."),
    Clash(("--time",), (MATCHED,), "A set has no one time. If some sets share errors, use --cluster."),
    Clash(("--no-intercept",), (MATCHED,), "The conditional likelihood has no intercept to leave out."),
    Clash((PREDICT,), (MATCHED,), "They give odds ratios within a set, and no risk for a new row. Use --goal explain."),
    Clash(("--no-intercept",), _families("cox", "ordinal", "multinomial"), "That always fits a baseline."),
    Clash(("--errors", "--spread fitted", "--spread-by"), _NON_GAUSSIAN, "Its own law sets each row's spread."),
    Clash(
        ("--errors", "--spread fitted", "--spread-by"),
        (CENSORED,),
        "Beyond a limit the errors are taken to be normal, with a σ that only --case-weights changes.",
    ),
    Clash(
        ("--case-weights",),
        _NON_GAUSSIAN,
        f"Its own distribution sets each row's spread. {KINDS_OF_WEIGHTS}",
    ),
    Clash(
        (*_RIVAL_METHODS, "--start"),
        (*_NON_GAUSSIAN, CENSORED),
        "It fits a line to plain numbers. Leave it out, or use --method ls for maximum likelihood.",
    ),
    Clash(
        ("influence", "select-alpha", "--alpha auto", "--candidates-out"),
        _families("multinomial"),
        "That has an equation for each label. Set one label against the rest with --positive.",
    ),
)

# The options and commands that clash with each other.
_OPTION_CLASHES = (
    Clash(("--select",), ("--lambda",), "The one chooses λ, and the other fixes it. Give one of them."),
    Clash((*_PATH_OUTPUTS, "stability"), ("--select none",), "That fits every term, so there is no selection to show."),
    Clash(
        ("--fdr", "--signals-out"),
        _methods_but("dpd"),
        "That has no posterior over sets of columns. Use --method dpd; with --alpha 0 it is not robust.",
    ),
    Clash(
        ("--fdr",),
        ("--select", "--lambda", "--penalty lasso", "--ridge"),
        "That has λ choose the terms, in place of their probabilities. Give one of them.",
    ),
    Clash(("--fdr",), ("effect",), "That chooses its controls by a rule of its own. For many exposures, read q_value."),
    Clash(("--fdr",), ("stability",), "Each half selects a fixed number of terms. Use --expected-false."),
    Clash(_LIMITS, ("--fdr", "--signals-out"), "The posterior over sets of columns allows either sign. Leave one out."),
    Clash(_LIMITS, ("effect",), "A limit would bias the effect, or leave some of a control's confounding in it."),
    Clash(("--start",), ("--weights",), "That search takes no weights. Leave it out."),
    Clash(("--gamma",), ("--penalty lasso", *_RIVAL_METHODS), "It shapes the penalties scad and mcp only."),
    Clash(("--curve",), ("--no-intercept",), "A curve has no level of its own, so it needs an intercept."),
    Clash(("--no-intercept",), ("--absorb",), "Each absorbed level has an intercept of its own."),
    Clash(("--spread fitted",), ("--absorb",), "The levels are taken out of the fitted values that σ would follow."),
    Clash(("influence",), ("--absorb", "--strata"), "It needs every term of the fit. Use fit --weights-out."),
    Clash(("--repeats",), ("--time",), "Folds that look forward are the same each time, so it would add nothing."),
    Clash(
        ("--curve", "--cross"),
        ("--absorb",),
        "A fit that predicts is straight within absorbed levels. Use --goal explain, or leave the factor a candidate.",
        only_under=PREDICT,
    ),
    Clash(
        (
            *_PENALTY_OPTIONS,
            "--errors",
            "--df",
            "--alpha auto",
            "--no-intercept",
            "--no-standardize",
            *_methods_but("dpd"),
        ),
        (PREDICT,),
        "That learns its own shrinkage, by one method. It needs --goal explain.",
    ),
    Clash(
        ("effect", "stability", "influence", "select-alpha", "--candidates-out", "--fdr", *_PATH_OUTPUTS),
        (PREDICT,),
        "That has no λ, and neither selects nor tests. It needs --goal explain.",
    ),
)


def _method_clashes() -> Iterator[Clash]:
    """Yield the clashes of the features that only some methods take, one for each set of methods that take them."""
    features_by_methods: dict[tuple[str, ...], list[str]] = {
        ("dpd",): ["--spread-by"],
        ("dpd", "ls"): [
            "--case-weights",
            "--frequencies",
            "--weights",
            "--group",
            "--group-factors",
            "--curve",
            "--absorb",
            *_LIMITS,
        ],
    }
    # The method dpd takes every option. Whether another takes --penalty or --spread depends on the value.
    for option in sorted(METHOD_RULES["dpd"].takes - {"penalty", "spread"}):
        methods = tuple(method for method, rules in METHOD_RULES.items() if option in rules.takes)
        features_by_methods.setdefault(methods, []).append(flag(option))
    features_by_methods[("dpd",)] += ["--spread auto", "--spread fitted"]
    features_by_methods[("dpd", "ls")] += ["--penalty scad", "--penalty mcp"]
    features_by_methods[("dpd", "ls", "lad", "ldpd", "slts")] += ["--penalty lasso"]

    for methods, features in features_by_methods.items():
        yield Clash(tuple(features), _methods_but(*methods), f"The methods that take it: {', '.join(methods)}.")
    yield Clash(_PATH_OUTPUTS, ("--method rlars", "--method ransac"), "That has no λ to vary.")
    yield Clash(
        _NEED_DPD_DERIVATIVES,
        _methods_but("dpd"),
        "It rests on the derivatives of the DPD loss. Use --method dpd; with --alpha 0 that is least squares.",
    )


# The order matters: of several clashes in one request, the first is reported.
CLASHES = (*_RESPONSE_CLASHES, *_OPTION_CLASHES, *_method_clashes())
# Every feature that is in some clash.
FEATURES = frozenset(feature for clash in CLASHES for feature in (*clash.features, *clash.conflicts_with))

# The features that need every term in memory at once, and so cannot be had in passes, each with the reason.
NEED_ALL_TERMS = {
    PREDICT: "It weighs every term at once. Use --goal explain, perhaps with --penalty lasso --select cv",
    "--cells repair": "It predicts each column from the others. Leave it out",
    "--cells-out": "It predicts each column from the others. Leave it out",
    "--lambda 0": "It fits every term at once. Name the terms in --x",
    "--start": "That search looks at every term at once. Leave it out",
    **dict.fromkeys(_RIVAL_METHODS, "Only the methods dpd and ls work in passes. Use one of those"),
    "stability": "Each half would need passes of its own. Use fit --signals-out",
    "compare": "Most methods do not work in passes. Use evaluate for those that do",
}
