"""The words for times to an event under Cox's model."""

from dataclasses import replace

from dpdncv_cli.responses.words.structs import DisplaySettings, Sentences, Vocabulary

_HELD_OUT_ERROR = "root of twice the held-out partial log loss"

VOCABULARY = Vocabulary(
    values_noun="times",
    values_summary="{values} from {low} to {high}, with a median of {median}, of which {n_events:,.0f} are events",
    link_scale_name="log hazard",
    ratio_name="hazard ratio",
    mean_names=("hazard ratio", "events per row"),
    residual_names=("normal score", "score"),
    error_descriptions=(_HELD_OUT_ERROR, _HELD_OUT_ERROR),
    separation_phrase="Some rows with no event are set apart",
    outlier_phrases=(
        "row",
        "lasts far too long or ends far too soon for its risk",
        "last far too long or end far too soon for their risk",
    ),
    nonproportional_warning=(
        "The hazards are not proportional in {columns}: the effect changes over time, and its ratio is an average."
    ),
    nonproportional_alternative=("gaussian", "--family gaussian --log {response}, whose hazard ratios fade"),
)

DISPLAY = DisplaySettings(
    axis_scale="log",
    bins_rows=True,
    panels=("Survival by risk", "Calibration at a time"),
    outlier_columns=("time", "chance"),
    residual_plot_note="Events lie above 0 if they came early, and censored rows never do.",
)

COMPETING_DISPLAY = replace(DISPLAY, panels=("Incidence by risk", "Calibration at a time"))
SENTENCES = Sentences(
    effect="the hazard is {size} times as high",
    null_fit="The fit gives every row the same hazard.",
    deciding_metric="concordance",
    null_comparison=(
        "the model ranks {ours[concordance]:.0%} of the pairs rightly, where chance has half. "
        "Its Brier score is {brier}, against {null_brier} for one with no columns."
    ),
    title="Cox",
    regression_name="Cox",
    fitted_by="by partial likelihood with Efron's rule for ties",
    assumptions="Hazards were taken to be proportional.{late_entry}{strata}{competing}",
    parameters="{n_strata:,} strata",
    short_outlier_rule="too long or too soon for their risk",
    outlier_rule="A row was flagged if its time's normal score was beyond {threshold:.3g}",
    positive_outlier="Its event came far too soon for its risk.",
    negative_outlier="It lasted far too long for its risk.",
    influence="log hazards move by influence × {typical_sd:.3g}",
)
ROBUST_SENTENCES = replace(
    SENTENCES,
    title="robust Cox",
    fitted_by=(
        SENTENCES.fitted_by
        + ", giving less weight to rows that lasted far too long or ended far too soon for their risk"
    ),
)
LATE_ENTRY = " Rows were at risk from their entry on."
STRATA = " Each stratum had its own baseline."

ENTRY = "Entry: {term}"
DOWNWEIGHTED_ROWS = "Doubtful, with under half their weight, but not outliers: {rows}"
NO_INTERVAL_REASON = "whose baseline is free. Add --at for the chance of lasting to a time, with its interval"
COMPETING = (
    " Hazard ratios are cause-specific. The competing endings had a Cox model of their own, fitted in the same way, "
    "and risks are the cumulative incidence under both."
)
COMPETING_ENDINGS = "Competing endings are {column} = {values}: {n_endings:,.0f}"
