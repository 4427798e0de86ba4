"""The words that several kinds of response share."""

from dpdncv_cli.options import DEFAULT_ALPHA

OFFSET = "Offset: {term}"

DPD_ERROR_DESCRIPTIONS = (
    f"root of twice the held-out DPD loss at α = {DEFAULT_ALPHA:g}",
    "root of twice the held-out log loss",
)

# Generalised linear models
DEVIANCE_RESIDUAL_NAMES = ("deviance residual", "dev. resid")
SHORT_DEVIANCE_RULE = "(deviance residual over {threshold:.3g})"
DEVIANCE_RULE = "A row was flagged if its deviance residual was over {threshold:.3g}"
FEW_POSITIVE_RESPONSES = "The response is above 0 in only {rows}, so the fit is not reliable."
MOSTLY_OUTLIERS = "{warning} Under this law {n_outliers:,} of {n:,} rows would be outliers."

# Labels and grades
LOG_ODDS_INFLUENCE = "log odds move by influence × {typical_sd:.3g}"
LABEL_COUNT = "{label} in {n_cases:,.0f}"
LIKELIER_LABEL = "Its columns point to {label}."
LABEL_NOISE = "Predicted chances allow for {percent}% of the labels being recording errors."
WRONG_LABEL_NOUNS = ("label that looks wrong", "labels that look wrong")
WRONG_LABEL_PHRASES = ("label", "looks wrong", "look wrong")

# Censored responses and times
EVENTS = "Events are {column} = {values}: {n_events:,.0f} events; {n_censored:,.0f} censored"
FEW_EVENTS = (
    "{n_events:,} responses were seen, and the others are censored. That is under {per_term} for each of "
    "{n_terms} terms, so the estimates are not reliable. Keep fewer columns."
)
