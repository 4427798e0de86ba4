"""The words for successes out of a number of trials."""

from dpdncv_cli.responses.words import common
from dpdncv_cli.responses.words.structs import DisplaySettings, Sentences, Vocabulary

VOCABULARY = Vocabulary(
    values_noun="trials",
    values_summary="{n_successes:,.0f} successes in {n_trials:,.0f} trials",
    link_scale_name="log odds",
    ratio_name="odds ratio",
    difference_name="risk difference",
    mean_names=("chance", "share"),
    residual_names=common.DEVIANCE_RESIDUAL_NAMES,
    error_descriptions=common.DPD_ERROR_DESCRIPTIONS,
    separation_phrase="The classes are separated",
)

DISPLAY = DisplaySettings(
    axis_scale="linear",
    bins_rows=True,
    panels=("Calibration", "ROC curve"),
    outlier_columns=("observed", "expected"),
)

SENTENCES = Sentences(
    effect="the odds of {response} are {size} times as high",
    null_fit="The fit gives every row the same chance, {prediction}%.",
    deciding_metric="log_loss",
    null_comparison=(
        "the model gets {ours[accuracy]:.0%} of the {values} right, "
        "against {null[accuracy]:.0%} for one with no columns.{auc}"
    ),
    title="logistic {method}",
    regression_name="logistic",
    short_outlier_rule=common.SHORT_DEVIANCE_RULE,
    outlier_rule=common.DEVIANCE_RULE,
    influence=common.LOG_ODDS_INFLUENCE,
)
AUC = " Its AUC is {auc:.2f}."

NO_INTERVAL_REASON = "whose prediction is a probability and so says as much"
OVERDISPERSION = (
    "The successes vary {times} times as much as the binomial law allows, so good rows look bad. "
    "Use --alpha 0, whose intervals allow for that, or fit the shares as numbers."
)
SUGGESTION = "The response {response} has only two values, which a line fits poorly. Use --family binomial."
