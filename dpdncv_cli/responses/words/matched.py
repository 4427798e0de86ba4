"""The words for two labels in matched sets: those for two labels, with some replaced."""

from dataclasses import replace

from dpdncv_cli.responses.words import binary

VOCABULARY = replace(binary.VOCABULARY, separation_phrase="Within the sets, cases and controls are separated")
SENTENCES = replace(
    binary.SENTENCES,
    effect="the odds of {response} are {size} times as high within a set",
    null_fit="The fit gives every row of a set the same chance.",
    null_comparison="the model ranks a case above a control of its set {ours[concordance]:.0%} of the time.",
    title="conditional logistic {method}",
    regression_name="conditional logistic",
    assumptions="The likelihood was conditional on each set's number of cases.",
    parameters="{n_positive:,} positive in {n_sets:,} matched sets",
    outlier_rule="A label was flagged if, given its set, the fit gave it a chance under {threshold:.2g}",
)
NO_INTERVAL_REASON = "whose matched sets give odds ratios and no risk"
