"""The words for several labels with no order, and for ordered grades."""

from dataclasses import replace

from dpdncv_cli.responses.words import common
from dpdncv_cli.responses.words.structs import DisplaySettings, Sentences, Vocabulary

# Both kinds

DISPLAY = DisplaySettings(
    axis_scale="linear",
    bins_rows=True,
    panels=("Confusion", "Calibration"),
    outlier_columns=("label", "like", "chance"),
    residual_plot_note="A level that is at least as likely as with no columns has 0.",
    has_level_probabilities=True,
)
NO_INTERVAL_REASON = "whose probabilities say as much"
RARE_LEVEL = "The level {label} has only {rows}, so its chances are not reliable. Merge it with another."

# Labels with no order

MULTINOMIAL_VOCABULARY = Vocabulary(
    values_noun="labels",
    link_scale_name="log odds",
    ratio_name="odds ratio",
    difference_name="difference in probability",
    mean_names=("chance of own value", "share"),
    residual_names=("surprise", "surprise"),
    error_descriptions=common.DPD_ERROR_DESCRIPTIONS,
    separation_phrase="Some labels are separated",
    outlier_nouns=common.WRONG_LABEL_NOUNS,
    outlier_phrases=common.WRONG_LABEL_PHRASES,
)
MULTINOMIAL_SENTENCES = Sentences(
    effect="the odds are {size} times as high",
    null_fit="The fit gives every row the same chances.",
    deciding_metric="log_loss",
    null_comparison=(
        "the model gets {ours[accuracy]:.0%} of the {values} right, against {null[accuracy]:.0%} "
        "for one with no columns, and has {log_loss_ratio:.0%} of its log loss."
    ),
    title="multinomial {method}",
    regression_name="multinomial logistic",
    assumptions="{estimation}",
    parameters="{n_levels} {values}",
    short_outlier_rule="(chance under {threshold:.2g} of its share)",
    outlier_rule="A row was flagged if the fit gave its level a chance under {threshold:.2g} of its share of all rows",
    influence=common.LOG_ODDS_INFLUENCE,
)
SHARED_COLUMNS = "Each column is used for all labels or for none."
STACKED_FITS = "The fits of each label against the rest were stacked."

# Ordered grades

ORDINAL_VOCABULARY = replace(
    MULTINOMIAL_VOCABULARY,
    values_noun="grades",
    difference_name="difference in mean grade",
    mean_names=("mean grade", "share"),
    separation_phrase="Some levels are separated",
    outlier_nouns=("grade that looks wrong", "grades that look wrong"),
    outlier_phrases=("grade", "looks wrong", "look wrong"),
    nonproportional_warning=(
        "The odds are not proportional in {columns}: the effect differs between the low grades and the "
        "high ones, and its ratio is an average. To give each grade its own, use --family multinomial."
    ),
)
ORDINAL_SENTENCES = replace(
    MULTINOMIAL_SENTENCES,
    effect="the odds of a higher {response} are {size} times as high",
    title="ordinal {method}",
    regression_name="proportional-odds",
    assumptions="A positive coefficient raises the grade.",
)
ORDER = "Order: {grades}"
LOOK_LIKE_GRADES = "The labels look like grades, whose order this fit ignores. If they are, add --levels {levels}."
