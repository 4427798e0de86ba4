"""The words for a censored response: those for a continuous one, with some replaced."""

from dataclasses import replace

from dpdncv_cli.responses.words import continuous

_HELD_OUT_ERROR = "root of twice the held-out log loss, from a fixed level"

VOCABULARY = replace(
    continuous.VOCABULARY,
    values_summary=continuous.VOCABULARY.values_summary + ", of which {n_censored:,.0f} are censored",
    error_descriptions=(_HELD_OUT_ERROR, _HELD_OUT_ERROR),
    separation_phrase="Some censored rows are set apart",
    uninformative_level_phrase="only censored responses",
)
LOGGED_VOCABULARY = replace(VOCABULARY, ratio_name="ratio")
LOG_TIME_VOCABULARY = replace(VOCABULARY, ratio_name="time ratio")

DISPLAY = replace(
    continuous.DISPLAY,
    panels=("Predictions",),
    residual_plot_note="Censored rows make a band on one side.",
    qq_plot_note="A censored row is drawn at random from that law, beyond its limit.",
)
TIME_DISPLAY = replace(DISPLAY, panels=("Survival by risk", "Calibration at a time"))

SENTENCES = replace(
    continuous.SENTENCES,
    deciding_metric="concordance",
    null_comparison="the model ranks {ours[concordance]:.0%} of the pairs rightly, where chance has half.",
    title="censored {method}",
    ls_method_name="likelihood",
    regression_name="censored normal",
    assumptions="σ was {sigma}. A censored row counted by its mean score beyond its limit.",
)
LOGGED_SENTENCES = replace(
    SENTENCES,
    effect=continuous.LOGGED_SENTENCES.effect,
    negative_effect=None,
    total_advice=continuous.LOGGED_SENTENCES.total_advice,
)
LOG_TIME_SENTENCES = replace(LOGGED_SENTENCES, title="log-normal {method}")

CENSORED_ROWS = "Censored: {counts}"
ROWS_AT_LIMIT = "{n_rows:,.0f} at a {limit}"
NO_ROWS = "no row"
CENSORED_OUTLIERS = (
    "{n_censored:,} of the {n_outliers:,} outliers are censored rows, such as values that were not detected. The fit "
    "gives them little weight, so its effects are those among the other rows. If they are true, add --alpha 0."
)
