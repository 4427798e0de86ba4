"""The features that a user has requested, checked against the table of clashes in `combinations.py`."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from dpdncv_cli.errors import InputError
from dpdncv_cli.options.checks import flag
from dpdncv_cli.options.combinations import CLASHES, FEATURES, MATCHED, NEED_ALL_TERMS

# The options whose value is part of the feature, as in `--family cox`.
OPTIONS_WITH_VALUE = ("family", "goal", "method", "penalty", "alpha", "spread", "start")
# The flag by which a warning advises another family.
ADVISED_FAMILY = re.compile(r"(?:[Uu]se|, or) (--family [a-z]+)")


@dataclass(frozen=True)
class RequestedFeatures:
    """A set of features that work together. Making one that holds a clash raises `InputError`."""

    wording: Mapping[str, str] = field(default_factory=dict)
    """For each feature, the words by which an error message names it: as far as possible, those that the user typed."""

    def __post_init__(self) -> None:
        message = _first_clash_message(self.wording)
        if message is not None:
            raise InputError(message)

    def with_feature(self, feature: str, wording: str | None = None) -> RequestedFeatures:
        """The set with one more feature. A feature that is in it already keeps the wording that it has."""
        return RequestedFeatures({feature: wording or feature, **self.wording})

    def with_strata_as_matched_sets(self) -> RequestedFeatures:
        """The set in which the user's --strata, if any, are matched sets of two labels, and not absorbed levels."""
        if self.wording.get("--absorb") != "--strata" or "--trials" in self.wording:
            return self
        others = {feature: words for feature, words in self.wording.items() if feature != "--absorb"}
        return RequestedFeatures(others | {"--strata": "--strata", MATCHED: "the matched sets of --strata"})

    def require(self, feature: str, wording: str | None = None) -> None:
        """Raise `InputError` if `feature` clashes with these features."""
        self.with_feature(feature, wording)

    def allows(self, feature: str) -> bool:
        """Whether `feature` could be added without a clash."""
        return _first_clash_message({feature: feature, **self.wording}) is None

    def could_add(self, *features: str) -> bool:
        """Whether advice may name these features: they are not all on already, and they work with those that are."""
        are_all_on = set(features) <= self.wording.keys()
        return not are_all_on and are_compatible(*features, *self.wording)

    def allows_family(self, family: str) -> bool:
        """Whether the other features would work with this `family`, in place of the one that is requested."""
        return not self._clashing_with(f"--family {family}")

    def complete_advice(self, warning: str) -> str:
        """The `warning`, and if it advises another family, the requested options that would then have to go."""
        advised = ADVISED_FAMILY.search(warning)
        clashing = self._clashing_with(advised[1]) if advised else []
        return f"{warning} Then leave out {' and '.join(clashing)}." if clashing else warning

    def _clashing_with(self, family_feature: str) -> list[str]:
        """The wording of each requested feature that clashes with a family, but for the family that it replaces."""
        clashing = [
            wording
            for feature, wording in self.wording.items()
            if not feature.startswith("--family") and not are_compatible(feature, family_feature)
        ]
        return list(dict.fromkeys(clashing))

    def needing_all_terms(self) -> tuple[str, str] | None:
        """The wording of the first feature that cannot be had in passes, and the reason. None if all can."""
        feature = _first_requested(tuple(NEED_ALL_TERMS), self.wording)
        return None if feature is None else (self.wording[feature], NEED_ALL_TERMS[feature])

    def restricted_to(self, features: Collection[str]) -> RequestedFeatures:
        """The subset of the requested features that are among `features`."""
        return RequestedFeatures({feature: words for feature, words in self.wording.items() if feature in features})


def features_of(options: Mapping[str, Any]) -> dict[str, str]:
    """Map each feature that the options ask for to its wording, leaving out those that are in no clash.

    An option can be two features: `penalty="lasso"` is both `--penalty` and `--penalty lasso`.
    """
    wording: dict[str, str] = {}
    for name, value in options.items():
        as_typed = flag(name)
        if isinstance(value, str) and name in OPTIONS_WITH_VALUE:
            as_typed = f"{as_typed} {value}"
        for feature in (flag(name), as_typed):
            if feature in FEATURES:
                wording[feature] = as_typed
    return dict(sorted(wording.items()))


def are_compatible(*features: str) -> bool:
    """Whether the features work together, with no clash among them."""
    return _first_clash_message({feature: feature for feature in features}) is None


def _first_clash_message(wording: Mapping[str, str]) -> str | None:
    """The error message for the first clash among the features that are the keys of `wording`, or None."""
    for clash in CLASHES:
        refused = _first_requested(clash.features, wording)
        conflicting = _first_requested(clash.conflicts_with, wording)
        if refused is None or conflicting is None:
            continue
        if clash.only_under and clash.only_under not in wording:
            continue
        # "Does not apply to --family cox" or "to a censored response", but "with --absorb".
        preposition = "to" if " " in conflicting else "with"
        condition = f" under {wording[clash.only_under]}" if clash.only_under else ""
        return f"{wording[refused]} does not apply {preposition} {wording[conflicting]}{condition}. {clash.reason}"
    return None


def _first_requested(features: tuple[str, ...], requested: Collection[str]) -> str | None:
    """The first of `features` that is requested, or None."""
    for feature in features:
        if feature in requested:
            return feature
    return None
