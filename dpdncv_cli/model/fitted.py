"""A model beside the rows that it was fitted to, and the tables that need both."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.basis.derived import FittedEquation
from dpdncv_cli.core.basis.standardisation import Coefficients
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.candidates import added_term_tests
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.design import Design
from dpdncv_cli.draws import draw_rows
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.effects import EffectContext, PartialEffect, make_effect_table, with_ratios
from dpdncv_cli.model.signals import TermSignals

# The spread of a term is measured on about this many rows at most.
MAX_MEASURED_ROWS = 50_000


@dataclass(frozen=True)
class Fit:
    """A model with the design that it was fitted to and the path that it was chosen from."""

    model: ModelData
    design: Design
    tuned: TunedPath
    """The path and its chosen fit. Under the goal `predict`, this is the default fit that the model began from."""
    equation: FittedEquation
    """The fitted linear predictor in the design's columns, with its products centred."""
    eta: Floats
    """The linear predictor by which each row is judged. Under the goal `predict`, it is from the other rows alone."""

    @cached_property
    def expected(self) -> Floats:
        """The mean response at `eta`, which each row's response is judged against."""
        return self.model.details.fitted_response.mean(self.design.observed, self.eta)

    @property
    def weight_table(self) -> ResultTable:
        """Each fitted row's fitted value, residual and weight, and whether it is an outlier."""
        assert self.model.rows is not None
        return self.model.rows

    @cached_property
    def cols(self) -> Indices:
        """The design's columns for the model's terms, in the order of its coefficients.

        Under the goal `explain`, curves and products are included, a curve by the first of its several columns. Under
        the goal `predict` they have no column in the design, and are left out.
        """
        derived_cols = []
        if self.model.goal == "explain":
            derived_names = list(self.model.coefficients)[len(self.equation.cols) :]
            derived_cols = [self.design.terms.index(name) for name in derived_names]
        return np.append(self.equation.cols, derived_cols).astype(np.intp)

    def effects(self) -> list[PartialEffect]:
        """The partial effect of each column that the model uses, the most important first."""
        return self._ranked_effects

    def effect_table(self) -> ResultTable:
        """Each used column's partial effect and its interval, over the column's range or at each of its levels."""
        return with_ratios(make_effect_table(self.effects()), self.design.kind)

    def centred_effect(self, effect: PartialEffect, values: Floats) -> Floats:
        """A column's partial effect at these `values`, less the mean of that effect over the inliers."""
        rows = effect.context.measured_rows
        mean_effect = np.average(effect.at(effect.x[rows]), weights=effect.context.weights[rows])
        return effect.at(values) - mean_effect

    def level_probabilities(self, effect: PartialEffect, values: Floats) -> Floats:
        """The probability of each level of the response where one column has these `values`: (values, levels).

        The other columns add to the linear predictor what they add on average.
        """
        mean_eta = np.average(self.eta, axis=0, weights=effect.context.weights)
        probabilities = self.model.details.fitted_response.probabilities(mean_eta + self.centred_effect(effect, values))
        assert probabilities is not None
        return probabilities

    @property
    def has_path(self) -> bool:
        """Whether the model is one of the fits on the path, as it is not under the goal `predict`."""
        return self.model.goal == "explain"

    def coefficient_sizes(self, coefficients: Coefficients) -> Coefficients:
        """The coefficients of a fit on the path, unchanged, since one equation has one number for each column.

        A fit with an equation for each label overrides this, to reduce a column's several coefficients to one size.
        """
        return coefficients

    @property
    def can_test_candidates(self) -> bool:
        """Whether the terms that the fit left out are to be tested, as `candidate_table` does.

        That takes the goal `explain`, a single equation, the method `dpd`, and a chosen fit whose penalty acts on none
        of its terms.
        """
        if not self.has_path or self.design.kind.has_equation_per_label:
            return False
        return self.tuned.estimator is not None and not self.tuned.chosen_fit.is_shrunk

    @property
    def has_signals(self) -> bool:
        """Whether there are signals to show: the method has a posterior, and some term was left for it to judge.

        The posterior knows no limits on signs.
        """
        return self.tuned.estimator is not None and self.model.searched and self.design.signs is None

    @cached_property
    def signals(self) -> TermSignals:
        """Each term's inclusion probability and credible set. Only the method `dpd` has them."""
        assert self.tuned.signals is not None
        return TermSignals.of(self.tuned.signals, self.design)

    @property
    def warnings_with_signals(self) -> list[str]:
        """The model's warnings and those of the sampler, for an output that shows the signals."""
        return list(dict.fromkeys([*self.model.warnings, *self.signals.warnings]))

    @cached_property
    def worst_rows(self) -> Indices:
        """The indices of all rows, the largest absolute standardised residual first.

        Rows that tie, as labels do at 0, go by their expected values, the least first.
        """
        return np.lexsort((self.expected, -np.abs(self.weight_table["std_residual"])))

    @property
    def worst_outliers(self) -> Indices:
        """The indices of the outliers, the furthest from the fit first."""
        # The outliers are the rows beyond a cutoff in that same residual, so they come first.
        return self.worst_rows[: np.count_nonzero(self.weight_table["outlier"])]

    def terms_by_importance(self) -> Indices:
        """The indices of the model's terms, by the standard deviation of what each adds, the largest first."""
        return np.argsort(-self.effect_context.contribution_sds, kind="stable")

    @cached_property
    def _ranked_effects(self) -> list[PartialEffect]:
        """The result of `effects`, which is worked out once."""
        return self.effect_context.ranked_effects()

    @cached_property
    def effect_context(self) -> EffectContext:
        """What the partial effects of this fit share. They are measured on the inliers, or on all rows if none is."""
        table = self.weight_table
        is_measured = ~table["outlier"] | table["outlier"].all()
        weights = self.design.observed.weights * is_measured
        rows = np.flatnonzero(weights)
        return EffectContext(
            design=self.design,
            equation=self.equation,
            names=list(self.model.coefficients),
            features=self.model.details.features,
            weights=weights,
            measured_rows=rows[draw_rows(len(rows), MAX_MEASURED_ROWS, shuffle=True)],
            working_residuals=table["residual"] / self.design.kind.mean_derivative(table["fitted"]),
            df=self.model.freedom,
            terms_were_selected=self.model.goal == "explain",
        )

    def path_table(self) -> ResultTable:
        """One row per λ, from the sparsest fit to the fullest, with its criteria and its coefficients.

        `size` counts a curve once. `selected` marks the chosen fit. The scores that chose it are in the column
        `criterion_column`, and lower is better. For --select auto that column is `auto`, which comes last with
        `refitted`: whether the fit is that of its columns with no penalty, and so not a minimum at its λ.
        """
        path = self.tuned.path
        fits = path.fits
        fitted_response = self.model.details.fitted_response
        coefficients = [self.coefficient_sizes(fit.coefficients) for fit in fits]
        table: ResultTable = {
            "lambda": np.array([fit.lam for fit in fits], dtype=float),
            "sigma": np.array([fitted_response.sigma_of(fit.distribution) for fit in fits]),
            "hbic": self.tuned.hbic(fits),
            "size": np.array([len({self.design.terms[j] for j in fit.coefficients.cols}) for fit in fits]),
            "converged": np.array([fit.converged for fit in fits]),
            "selected": np.arange(len(fits)) == path.chosen_index,
        }
        if self.criterion_column != "auto":
            table[self.criterion_column] = path.scores
        table["intercept"] = np.array([of_fit.intercept for of_fit in coefficients])
        table |= self._coefficient_columns(coefficients)
        if self.criterion_column == "auto":
            table["auto"] = path.scores
            table["refitted"] = np.array([fit.is_unpenalised_refit for fit in fits])
        return table

    def _coefficient_columns(self, path: list[Coefficients]) -> ResultTable:
        """The column `coef_<term>` of the path's table, for each term that some fit on the `path` has.

        A term has 0 in a fit that lacks it. A curve of several functions has the norm of their coefficients.
        """
        cols = np.unique(np.concatenate([of_fit.cols for of_fit in path]))
        coefs = np.zeros((len(cols), len(path)))
        for i, of_fit in enumerate(path):
            coefs[np.searchsorted(cols, of_fit.cols), i] = of_fit.coef
        columns: ResultTable = {}
        for j, coef in zip(cols, coefs, strict=True):
            name = f"coef_{self.design.terms[j]}"
            if name in columns:
                # The functions of a curve are orthonormal, so its size is the norm of their coefficients.
                columns[name] = np.hypot(columns[name], coef)
            else:
                columns[name] = coef
        return columns

    @np.errstate(all="ignore")
    def candidate_table(self, refits: int = 25) -> ResultTable:
        """A two-sided Wald t-test of adding each term that was not selected, the least p-value first.

        Each estimate is one Newton step from the fit without shrinkage. In a short table, the `refits` columns with the
        least p-values are then fitted in full. A curve has the norm of its functions' estimates, no standard error, and
        the χ² test of Σ (estimate / standard error)² over them. The adjusted p-values are Bonferroni's, for the number
        of blocks of candidates.
        """
        estimator = self.tuned.estimator
        assert estimator is not None
        tests = added_term_tests(estimator, self.tuned.chosen_fit, refits)
        tests_of_term: dict[str, list[int]] = {}
        for i, j in enumerate(tests.cols.tolist()):
            tests_of_term.setdefault(self.design.terms[j], []).append(i)

        first_tests = [indices[0] for indices in tests_of_term.values()]
        estimates = tests.estimates[first_tests]
        std_errors = tests.std_errors[first_tests]
        p_values = tests.p_values[first_tests]
        for k, indices in enumerate(tests_of_term.values()):
            if len(indices) > 1:  # the functions of a curve
                chi_squared = ((tests.estimates[indices] / tests.std_errors[indices]) ** 2).sum()
                estimates[k] = np.hypot.reduce(tests.estimates[indices])
                std_errors[k] = np.nan
                p_values[k] = chdtrc(len(indices), chi_squared)

        order = np.argsort(p_values, kind="stable")
        names = list(tests_of_term)
        return {
            "term": [names[k] for k in order],
            "estimate": estimates[order],
            "std_error": std_errors[order],
            "p_value": p_values[order],
            "p_adjusted": np.minimum(p_values[order] * max(estimator.sample.n_candidate_blocks, 1), 1),
        }

    @property
    def criterion_column(self) -> str:
        """The name of the column of `path_table` that holds the criterion which chose the model."""
        selector = self.model.details.select
        # The selector is "fixed" where λ was given.
        return {"cv": "cv_error", "fixed": "hbic"}.get(selector, selector)
