"""The fitted response as the file lays it out.

Each kind of response fills some of these keys and reads them back itself, by its `Storage` in `responses/kinds/`.
"""

from __future__ import annotations

from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, Struct

from dpdncv_cli.core.families.heteroscedasticity import PiecewiseLinear
from dpdncv_cli.errors import require
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.field_types import NotNegative, Position, Positive, Share, about
from dpdncv_cli.model.file.terms import StoredFeature
from dpdncv_cli.responses.registry import store_response

# What `noise` holds where a family has no use for it.
DEFAULT_NOISE: dict[str, Any] = {
    "by": [],
    "fitted": None,
    "weights_column": None,
    "tails": None,
    "working_sigma": 1.0,
    "typical_weight": 1.0,
    "fit_variance": 1.0,
}

Event = tuple[str, dict[str, Share]]
ABOUT_EVENT = about("The column of events, and 1 for each of its values that is one.")
TypicalInformation = Annotated[
    Positive, about("The typical row's information, against which `geometry` weighs the other rows.")
]


class StoredPiecewiseLinear(Struct):
    """A function that is straight between its rising knots, and level beyond them."""

    knots: Annotated[list[float], Meta(min_length=1)]
    values: list[float]

    def restored(self) -> PiecewiseLinear:
        """The function that a model holds."""
        require(len(self.knots) == len(self.values) and self.knots == sorted(self.knots), "knots")
        return PiecewiseLinear(np.array(self.knots), np.array(self.values))


class StoredScalePredictor(StoredFeature, kw_only=True):
    """A term that sigma depends on."""

    curve: Annotated[StoredPiecewiseLinear, about("Its part of the log of a row's sigma over the typical row's.")]


class StoredNoise(Struct):
    """How a row's sigma and its prediction interval follow from `sigma`."""

    working_sigma: Annotated[Positive, about("The typical row's sigma in the descent: the unit of `geometry`.")]
    fitted: Annotated[
        StoredPiecewiseLinear | None,
        about("The fitted value's part of the log of a row's sigma over the typical row's."),
    ]
    by: list[StoredScalePredictor]
    weights_column: Annotated[str | None, about("The column of case weights.")]
    typical_weight: Positive
    extra_variance: Annotated[NotNegative, about("The share that intervals add to the errors' variance.")]
    fit_variance: Annotated[NotNegative, about("The share of the fitted value's variance that intervals count.")]
    tails: Annotated[
        StoredPiecewiseLinear | None, about("The factor on the errors' quantile, by the interval's level.")
    ]
    offset: Annotated[
        StoredFeature | None, about("The offset of a response of numbers. That of any other is in `link`.")
    ] = None


class StoredClasses(Struct):
    """The labels of a binary response."""

    positive: str
    negatives: Annotated[list[str], Meta(min_length=1)]
    wrong: Annotated[Share, about("The rate of label noise: no label's probability is under this times its share.")] = (
        0.0
    )
    base_rate: Annotated[float, Meta(gt=1e-100, lt=1)] = 0.5


class StoredQuasi(Struct):
    """How the rows of a fit by quasi-likelihood are weighed."""

    dispersion: Annotated[
        float, Meta(ge=0, le=1e3), about("The dispersion of the distribution that weighs them, under poisson too.")
    ]
    edge: Annotated[Positive, about("The normal score from which a row loses weight.")]
    ceiling: Annotated[Positive | None, about("From here on, a response that is not predicted has no weight.")]


class StoredMatching(Struct):
    """What a model of matched sets needs beside the coefficients."""

    columns: Annotated[list[str], Meta(min_length=1), about("The columns whose levels together name a set.")]
    typical: Annotated[float, about("The linear predictor whose odds ratio is 1.")]


class StoredLink(Struct):
    """What a response with a link needs beside the coefficients, which are on the log odds or the log mean."""

    classes: StoredClasses | None
    trials: StoredFeature | None
    offset: StoredFeature | None
    information: TypicalInformation
    quasi: Annotated[StoredQuasi | None, about("Null unless quasi-likelihood weighed the rows.")]
    matched: StoredMatching | None = None


class StoredLevels(Struct):
    """The levels of a response of grades, or of three or more labels."""

    names: Annotated[list[str], Meta(min_length=2)]
    shares: Annotated[list[Annotated[float, Meta(gt=0, le=1)]], about("Each level's share of the fitted rows.")]
    information: TypicalInformation
    wrong: Annotated[Share, about("The rate of label noise: no level's probability is under this times its share.")]
    cuts: Annotated[
        list[float], about("Between grades: the log odds of the lower ones, at a linear predictor of 0.")
    ] = []


class StoredCensoring(Struct):
    """Where a response of numbers is censored. The keys are floor and ceiling."""

    limits: Annotated[dict[str, float], about("The limits that hold for all rows.")]
    usual: Annotated[dict[str, float], about("The commonest limits that cells stated.")]
    columns: Annotated[dict[str, str], about("The columns that hold each row's limits.")]
    event: Annotated[Event | None, ABOUT_EVENT]


class StoredHazardUncertainty(Struct):
    """What the standard error of a cumulative hazard needs beside `geometry`."""

    variance: Annotated[list[NotNegative], about("At each time, if the coefficients were known.")]
    term_means: Annotated[
        list[list[float]], about("For equal runs of the times, the standardised terms' means among the rows at risk.")
    ]


class StoredHazards(Struct):
    """The cumulative hazard of a typical row of one stratum, which steps up at the times."""

    codes: Annotated[list[Position], about("The place of the stratum's level in each factor of the strata.")]
    times: list[float]
    cumulative: list[NotNegative]
    end: Annotated[float, about("The end of the stratum's follow-up.")]
    uncertainty: StoredHazardUncertainty | None = None


class StoredSurvival(Struct):
    """What Cox's model needs beside the coefficients."""

    event: Annotated[Event, ABOUT_EVENT]
    sides: Annotated[dict[str, StoredFeature], about("Any offset, entry and strata.")]
    typical: Annotated[float, about("The linear predictor whose hazard ratio is 1.")]
    horizon: Annotated[float, about("The median of the observed times.")]
    information: TypicalInformation
    baselines: Annotated[list[StoredHazards], Meta(min_length=1)]
    competing: Annotated[list[str], about("The values of the event's column that are competing endings.")] = []


class ResponseKeys(Struct):
    """The top-level keys of the file that hold the fitted response."""

    spread: Annotated[Literal["constant", "fitted", "columns"], about("What sigma changes with; `noise` says how.")]
    log_response: Annotated[bool, about("Whether the model is of the response's natural log.")]
    noise: StoredNoise
    link: Annotated[StoredLink | None, about("For two labels, trials, counts and amounts. Otherwise null.")]
    estimator: Annotated[
        str | None, about("The method, quasi-likelihood or partial likelihood. It follows from the other fields.")
    ] = None
    parameters: Annotated[dict[str, float], about("Any more parameters of the response's distribution, by name.")] = {}
    censoring: StoredCensoring | None = None
    survival: StoredSurvival | None = None
    levels: StoredLevels | None = None


def store_fitted_response(model: ModelData) -> dict[str, Any]:
    """The values of `ResponseKeys` for a model: those that its kind of response gives, and defaults for the rest."""
    of_kind = store_response(model.details.fitted_response)
    common = {
        "spread": model.spread,
        "estimator": model.estimator,
        "parameters": model.parameters,
        "link": None,
        "log_response": False,
    }
    return common | of_kind | {"noise": DEFAULT_NOISE | of_kind["noise"]}
