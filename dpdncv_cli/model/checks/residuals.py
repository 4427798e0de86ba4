"""Warnings that say why rows are far from a fit, where the residuals show it, and which option helps."""

from __future__ import annotations

import shlex
from collections.abc import Iterator

import numpy as np

from dpdncv_cli.core.arrays import Floats, Mask, robust_scale, weighted_value_counts
from dpdncv_cli.core.cells.survey_codes import is_all_nines
from dpdncv_cli.core.families.heteroscedasticity import RowScales
from dpdncv_cli.core.families.rounding import is_point_mass
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.outlier_patterns import OutlierConcentration, find_outlier_concentration
from dpdncv_cli.core.objective import dpd_loss_of
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.design import Design
from dpdncv_cli.model.checks.nonlinearity import nonlinearity_warning
from dpdncv_cli.options.combinations import CENSORED, PREDICT
from dpdncv_cli.phrases import count, quote

# An outlier is mild if it lies within so many times the cutoff, as one in the tail of real errors would.
MILD_OUTLIER_CUTOFFS = 2
# Outliers are many from this share of the rows on,
MANY_OUTLIERS_SHARE = 0.15
# or from this lower share on,
MANY_OUTLIERS_SHARE_IF_MILD = 0.1
# if at least this share of all rows are mild outliers.
MILD_OUTLIER_SHARE = 0.05
# Fewer outliers than this are never many.
MANY_OUTLIERS_MIN_COUNT = 5
# Outliers lie on both sides if each side has this share of them.
MIN_SHARE_PER_SIDE = 0.2
# A warning lists so many of the rows that have no weight.
MAX_LISTED_ROWS = 5
# A value within so many standard deviations of the response's mean may be that mean, filled in for gaps.
FILLED_MEAN_TOLERANCE = 1e-3
# Outliers are beyond a gap in a column if their lower quartile is so many robust standard deviations beyond the
# inliers' 90% point.
MIN_LEVERAGE_GAP = 2
# They are then points of bad leverage, unless this share of them are mild.
MAX_MILD_SHARE_OF_BAD_LEVERAGE = 0.25
# The outliers of one level are noise, and no shifted copy of the fit, if their standardised residuals have over this
# robust standard deviation,
MAX_SHIFTED_COPY_SCALE = 2
# and at least this share of them are mild.
MIN_MILD_SHARE_OF_NOISE = 0.1

CHECK_THE_ROWS = "Check how those rows were recorded."


def no_column_warning(design: Design) -> str:
    """The warning that a search selected nothing."""
    warning = "No column was selected. The effects may be too weak for this many rows, or hidden by very many bad rows."
    if design.requested.could_add(PREDICT):
        warning += " If they are many and small, try --goal predict."
    return warning


def lack_of_fit_warnings(tuned: TunedPath, design: Design, weight_table: ResultTable, cutoff: float) -> Iterator[str]:
    """Warnings of patterns in a fit's residuals, of many outliers, and of a selection that is empty or arbitrary."""
    yield from _ResidualPatterns(tuned, design, weight_table, cutoff).warnings()
    selector = tuned.method.options.selector
    is_dense = tuned.estimator is not None and tuned.estimator.start.is_dense
    if is_dense and selector == "auto" and not tuned.chosen_fit.is_shrunk:
        yield (
            "Many columns move together, and all of them explain the response about as well as any few. "
            "The selected ones only stand for them, and another sample would give others."
        ) + (" To predict, use --goal predict." if design.requested.could_add(PREDICT) else "")
    # A given λ makes the selector "fixed", so that an empty fit is then no surprise.
    elif not len(tuned.chosen_fit.coefficients.cols) and selector in ("auto", "hbic", "ebic"):
        yield no_column_warning(design)


def point_mass_warning(tuned: TunedPath, design: Design) -> str | None:
    """A warning if many rows of a continuous response have one value, which may be a limit or a code for missing.

    A value inside the response's range is warned of only if it is 0, all nines, or about the mean.
    """
    y = design.y
    if not tuned.chosen_fit.distribution.is_continuous or design.below_limit or design.above_limit:
        return None
    is_in_mass = is_point_mass(y, design.frequencies)
    if not is_in_mass.any():
        return None
    values, counts = weighted_value_counts(y[is_in_mass], design.frequencies[is_in_mass])
    value = values[counts.argmax()]
    shown = f"{design.kind.to_original_scale(value):.10g}"
    finding = f"The response is {shown} in {counts.max():,.0f} of {design.frequencies.sum():,.0f} rows"
    if y.min() < value < y.max():
        # A round or a usual value piles up by nature. Gaps are filled with 0, with nines, or with the others' mean.
        if value == 0 or is_all_nines(np.array(value)) or abs(value - y.mean()) < FILLED_MEAN_TOLERANCE * y.std():
            return f"{finding}, which a line fits poorly. If that stands for missing, leave those cells empty."
        return None
    is_floor = value == y.min()
    beyond = "less" if is_floor else "more"
    flag = "floor" if is_floor else "ceiling"
    if not design.requested.could_add(f"--{flag}", CENSORED):
        return (
            f"{finding} and never {beyond}, which flattens the slopes. "
            "If that is a code for missing, leave those cells empty."
        )
    separator = "=" if shown.startswith("-") else " "  # or a negative number would be read as a flag
    return (
        f"{finding} and never {beyond}, which flattens the slopes. If that is a limit of the measurement, add "
        f"--{flag}{separator}{shown}; if a code for missing, leave those cells empty."
    )


def many_outliers_warning(n_outliers: int, n: int) -> str:
    """The warning that many of `n` rows are outliers."""
    return (
        f"{n_outliers:,} of {n:,} rows are outliers. So many may be good rows that this model does not suit, "
        "or a second population: look at them with --plot before you delete any."
    )


class _ResidualPatterns:
    """Looks in one fit's residuals for the reason that it has outliers."""

    def __init__(self, tuned: TunedPath, design: Design, weight_table: ResultTable, cutoff: float) -> None:
        self.tuned = tuned
        self.design = design
        self.sample = tuned.method.sample
        self.fitted_cols = tuned.chosen_fit.coefficients.cols
        self.is_continuous = tuned.chosen_fit.distribution.is_continuous
        self.is_cutoff_given = tuned.method.options.cutoff is not None
        self.std_residuals = weight_table["std_residual"]
        self.is_outlier = weight_table["outlier"]
        # A subtraction would break ties by its rounding, which follows the size of the response.
        self.fitted_values = weight_table["fitted"] if self.is_continuous else design.y - weight_table["residual"]
        self.is_near_fit: Mask = np.abs(self.std_residuals) < MILD_OUTLIER_CUTOFFS * cutoff
        """Whether each row is an inlier or a mild outlier."""

    def warnings(self) -> Iterator[str]:
        """A warning for each pattern that is found, and then one if the outliers are many."""
        yield from filter(None, self._pattern_warnings())
        n_outliers = round(self.design.frequencies @ self.is_outlier)
        n = round(self.design.frequencies.sum())
        are_many = n_outliers > self._many_outliers_share() * n and n_outliers >= MANY_OUTLIERS_MIN_COUNT
        # A count's outliers at α = 0 only say that its distribution is too narrow, which has a warning of its own.
        is_overdispersion = not self.tuned.method.options.alpha and not self.is_continuous
        if are_many and not self.is_cutoff_given and not is_overdispersion:
            yield many_outliers_warning(n_outliers, n)

    def _pattern_warnings(self) -> list[str | None]:
        """The result of each check that suits this fit: its warning, or None."""
        if self.design.is_demeaned:  # its columns are not the table's
            return []
        if not self.is_continuous:  # one row says too little to look for where outliers gather
            return [nonlinearity_warning(self.tuned, self.design, ~self.is_outlier), self._bad_leverage_warning()]
        point_mass = point_mass_warning(self.tuned, self.design)
        if point_mass:
            return [point_mass]
        nonlinearity = nonlinearity_warning(self.tuned, self.design, self.is_near_fit)
        if self.is_cutoff_given:
            return [nonlinearity]
        return [nonlinearity, self._concentration_warning(has_nonlinearity=bool(nonlinearity))]

    def _many_outliers_share(self) -> float:
        """The share of the rows beyond which this fit's outliers are many."""
        if not self.is_continuous and not self.design.is_demeaned:
            return MANY_OUTLIERS_SHARE
        if np.mean(self.is_outlier & self.is_near_fit) >= MILD_OUTLIER_SHARE:
            return MANY_OUTLIERS_SHARE_IF_MILD
        return MANY_OUTLIERS_SHARE

    def _bad_leverage_warning(self) -> str | None:
        """A warning if the fit gave some rows no weight at all, for being outlying in X."""
        row_numbers = self.design.row_numbers[dpd_loss_of(self.tuned.chosen_fit.problem).sample_weights == 0]
        if not len(row_numbers):
            return None
        listed = ", ".join(map(str, row_numbers[:MAX_LISTED_ROWS]))
        if len(row_numbers) > MAX_LISTED_ROWS:
            listed += ", ..."
        return (
            f"No weight for {count(len(row_numbers), 'row')} ({listed}), far out in the columns and unlike the others. "
            "If a column is only skewed, --log it."
        )

    def _concentration_warning(self, has_nonlinearity: bool) -> str | None:
        """A warning if most outliers lie at one level, or at one end of a column or of the fitted values."""
        row_scales = getattr(self.tuned.chosen_fit.distribution, "row_scales", RowScales())
        # The fitted values are worth a look only if they vary, and σ does not follow a trend already.
        tests_fitted_values = not row_scales.has_scale_trend and len(self.fitted_cols) > 0
        fitted_values = self.fitted_values if tests_fitted_values else None
        region = find_outlier_concentration(self.sample, self.is_outlier, fitted_values)
        if region is None or (self._is_bad_leverage(region) and len(self.fitted_cols)):
            return None
        is_inside = self.is_outlier & region.in_region
        share_above = float(np.mean(self.std_residuals[is_inside] > 0))
        finding = f"{is_inside.sum():,} of the {self.is_outlier.sum():,} outliers are {self._describe_region(region)}"
        if MIN_SHARE_PER_SIDE <= share_above <= 1 - MIN_SHARE_PER_SIDE:
            return f"{finding}, on both sides of the fit. {self._advice_for_noise(region)}"
        if has_nonlinearity and not region.is_level:
            return None  # the warning of that nonlinearity explains them
        side = "above" if share_above > 0.5 else "below"
        return f"{finding}, {side} the fit. {self._advice_for_shift(region)}"

    def _values_of(self, region: OutlierConcentration) -> Floats:
        """Each row's value in the column that defines the region, or its fitted value."""
        return self.fitted_values if region.col is None else self.sample.X.column(region.col)

    def _is_bad_leverage(self, region: OutlierConcentration) -> bool:
        """Whether the region's outliers are far off in the column and in the response alike, so the fit is right."""
        if region.is_level:
            return False
        is_inside = self.is_outlier & region.in_region
        x = self._values_of(region) if region.is_high_end else -self._values_of(region)
        inlier_x = x[~self.is_outlier]
        gap_end = np.quantile(inlier_x, 0.9) + MIN_LEVERAGE_GAP * robust_scale(inlier_x)
        is_beyond_gap = np.quantile(x[is_inside], 0.25) > gap_end
        return bool(is_beyond_gap and np.mean(self.is_near_fit[is_inside]) < MAX_MILD_SHARE_OF_BAD_LEVERAGE)

    def _describe_region(self, region: OutlierConcentration) -> str:
        """The phrase that says where the region is, such as "at the high end of 'age'"."""
        end = "high" if region.is_high_end else "low"
        if region.col is None:
            return f"at {end} fitted values"
        (feature,) = self.design.features([region.col])
        name = quote(feature.column)
        if not region.is_level:
            return f"at the {end} end of {name}"
        if feature.level is None:  # a number with two values
            value = self._values_of(region)[region.in_region][0]
            return f"where {name} is {np.exp(value) if feature.log else value:g}"
        if feature.is_step:
            return f"where {name} is {'at least' if region.is_high_end else 'under'} {quote(feature.level)}"
        if region.is_high_end:  # the indicator is 1
            return f"where {name} is {quote(feature.level)}"
        other_levels = [level for level in feature.levels if level != feature.level]
        if len(other_levels) == 1:
            return f"where {name} is {quote(other_levels[0])}"
        return f"where {name} is not {quote(feature.level)}"

    def _advice_for_noise(self, region: OutlierConcentration) -> str:
        """What to do if the region's rows are noisier than the others."""
        requested = self.design.requested
        if region.col is None:
            if not requested.could_add("--spread fitted"):
                return CHECK_THE_ROWS
            return "If those rows are only noisier, --spread fitted gives them their own σ."
        if not requested.allows("--spread-by"):
            return CHECK_THE_ROWS
        column = self.design.features([region.col])[0].column
        predictors = self.design.scale_predictors
        if predictors and any(predictors.feature(k).column == column for k in range(len(predictors.names))):
            return CHECK_THE_ROWS  # σ depends on that column already
        return f"If those rows are only noisier, --spread-by {shlex.quote(column)} gives them their own σ."

    def _advice_for_shift(self, region: OutlierConcentration) -> str:
        """What to do if the region's outliers lie on one side of the fit."""
        if self._is_bad_leverage(region) and self.tuned.method.options.alpha:
            return "Those rows alone show a relation. If they are sound, --alpha 0 fits them too."
        if not region.is_level or region.col is None:
            return "The relation may bend there, or those rows may be wrong."
        # A fit may follow one tail of a noisy level. The rest then runs on from it, and is no shifted copy.
        is_inside = self.is_outlier & region.in_region
        is_scattered = robust_scale(np.abs(self.std_residuals[is_inside])) > MAX_SHIFTED_COPY_SCALE
        if is_scattered and np.mean(self.is_near_fit[is_inside]) >= MIN_MILD_SHARE_OF_NOISE:
            return self._advice_for_noise(region)
        column = shlex.quote(self.design.features([region.col])[0].column)
        if region.col not in self.fitted_cols and self.is_outlier[region.in_region].mean() > 0.5:
            return f"If that level differs by nature, --keep {column} gives it its own term."
        return f"Check how those rows were recorded, or fit each level on its own with batch --by {column}."
