"""The words for a continuous response."""

from dataclasses import replace

from dpdncv_cli.responses.words.structs import DisplaySettings, Sentences, Vocabulary

VOCABULARY = Vocabulary(
    values_noun="numbers",
    link_scale_name="prediction",
    ratio_name=None,
    mean_names=("value", "value"),
    residual_names=("residual / σ", "resid/σ"),
    error_descriptions=(
        "root mean square of the best {kept} of held-out residuals",
        "root mean square of all held-out residuals",
    ),
)
LOGGED_VOCABULARY = replace(VOCABULARY, ratio_name="ratio")

DISPLAY = DisplaySettings(
    axis_scale="linear",
    bins_rows=False,
    panels=("Predictions", "Size of the errors"),
    outlier_columns=("residual",),
    residual_plot_note="The rest should lie evenly about 0, with no bend or funnel.",
)
LOGGED_DISPLAY = replace(DISPLAY, axis_scale="log")

SENTENCES = Sentences(
    effect="{response} is {size} higher",
    negative_effect="{response} is {size} lower",
    null_fit="The fit gives every row the same {response}, {prediction}.",
    deciding_metric="mae",
    null_comparison="R² is {r2}, and the mean absolute error is {mae}, against {null_mae} for a model with no columns.",
    title="{method}",
    ls_method_name="least squares",
    regression_name="linear",
    assumptions="Errors were taken to follow {distribution}, with σ = {sigma}{spread}.",
    parameters="σ = {sigma}",
    short_outlier_rule="beyond {threshold:.3g}σ",
    outlier_rule="A row was flagged if its residual was over {threshold:.3g}σ",
    influence="fitted values move by influence × σ",
    total_advice="A line follows the typical rows. For totals use --family tweedie{if_outliers}.",
)
LOGGED_SENTENCES = replace(
    SENTENCES,
    effect="{response} is {size} times as high",
    negative_effect=None,
    total_advice=(
        "Under --log they are medians. For totals use the column mean of predict, or --family tweedie{if_outliers}."
    ),
)
IF_OUTLIERS_ARE_REAL = ", with --alpha 0 if the outliers are real"

# The comparison with the null model
NEARLY_PERFECT_R2 = "over 0.99"
TRIMMED_COMPARISON = (
    "the model's error is {trimmed} without the worst {share:.0%} of them, "
    "against {null_trimmed} for one with no columns."
)
OUTLIERS_DOMINATE = "A few rows are far off, and make most of the error over all rows (R² = {r2})."

# The paragraph of methods
STUDENT_T = "Student's t with {df:g} degrees of freedom"
NAMED_DISTRIBUTION = "the {errors} law"
BY_LEAST_SQUARES = "by least squares"
WITH_HUBER_WEIGHTS = "{loss}, with Huber's weights for the others"
CHANGING_SIGMA = " in a typical row, changing with {causes}"

# σ, and what it changes with
SIGMA_OF_HELD_OUT_ROWS = " on rows left out"
SIGMA_OF_TYPICAL_ROW = " in a typical row"
FITTED_VALUE = "the fitted value"
CASE_WEIGHTS = "the weights {column}"
SIGMA_RANGE = "σ changes with {causes}: from {low} to {high}"

MAY_BE_GRADES = "The response has {n_values} whole values. If they are grades, use --family ordinal."

# What may be wrong with an outlier
FITS_IF_CORRECTED = "{departure}; it would fit {correction}."
TYPO_CORRECTIONS: dict[float, str] = {
    -1: "with the other sign",
    10: "if it were 10 times as large",
    100: "if it were 100 times as large",
    1000: "if it were 1,000 times as large",
    0.1: "if it were 10 times smaller",
    0.01: "if it were 100 times smaller",
    0.001: "if it were 1,000 times smaller",
}
"""The factors that would undo a slip of the sign or of the decimal point, in the order in which they are tried."""
TIED_OUTLIERS = " {n_tied:,} outliers have this very value, which may be a limit or a code."
