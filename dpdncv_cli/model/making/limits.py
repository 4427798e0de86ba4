"""What a model records of --increasing and --decreasing: which limits bind, and which the data disagree with."""

from __future__ import annotations

import shlex
from collections import Counter
from itertools import permutations

import numpy as np

from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.limits import BINDING_LEVEL, DISAGREEMENT_LEVEL, critical_pressure, pressures_on_limits
from dpdncv_cli.core.tuning.path import PathFit
from dpdncv_cli.design import Design
from dpdncv_cli.design.term_requests import limit_flag
from dpdncv_cli.model.data import Limit, ModelData
from dpdncv_cli.model.making.assembly import with_details
from dpdncv_cli.phrases import examples, quote

# Under the goal `predict`, a limit binds if it moves the fit by this many standard errors.
MIN_SHRUNKEN_PRESSURE = 1.0


def with_limits(
    model: ModelData, tuned: TunedPath, design: Design, shrunken_pressures: dict[int, float] | None = None
) -> ModelData:
    """The model with the limits of its own columns, and with those of any others that bind.

    A limit binds if the data press against it in a term that every fit has, or clearly in a candidate. A fit that
    predicts is judged by its `shrunken_pressures` too.
    """
    if design.signs is None:
        return model
    assert isinstance(tuned.method, DpdEstimator)
    signed_cols = np.flatnonzero(design.signs)
    pressures = _pressures(tuned.method, tuned.chosen_fit, design)
    contradiction = critical_pressure(DISAGREEMENT_LEVEL, max(len(signed_cols), 1))
    if shrunken_pressures is None:
        n_tests_by_column = Counter(_limited_column(design, col)[0] for col in signed_cols.tolist())
        binding = []
        for col, pressure in pressures.items():
            is_forced = model.lam == 0 or col in tuned.method.sample.unpenalised_cols
            n_own_tests = n_tests_by_column[_limited_column(design, col)[0]]
            if is_forced or pressure > critical_pressure(BINDING_LEVEL, n_own_tests):
                binding.append(col)
    else:
        binding = [col for col, pressure in shrunken_pressures.items() if pressure > MIN_SHRUNKEN_PRESSURE]
        pressures |= {col: max(pressure, pressures.get(col, 0)) for col, pressure in shrunken_pressures.items()}
    contradicted = [col for col, pressure in pressures.items() if pressure > contradiction]

    own_terms = set(model.coefficients)
    own_cols = [col for col in signed_cols.tolist() if design.terms[col] in own_terms]
    limits = {}
    for cols, state in ((own_cols, "free"), (binding, "binding"), (contradicted, "contradicted")):
        for col in cols:
            column, sign = _limited_column(design, col)
            limits[column] = Limit(sign, state)  # type: ignore[arg-type]
    return with_details(model, limits=limits)


def _pressures(estimator: DpdEstimator, fit: PathFit, design: Design) -> dict[int, float]:
    """The pressure on each signed term, with no shrinkage, and once the other terms of its column have had their say.

    A term of the wrong sign may only be making up for others that the search left out of a shape that does rise.
    """
    assert design.signs is not None
    if fit.is_shrunk:
        fit = estimator.refit_unpenalised(estimator.selected_cols(fit))
    pressures = pressures_on_limits(estimator, fit)
    threshold = critical_pressure(BINDING_LEVEL, 1)
    pressed = {_limited_column(design, col) for col, pressure in pressures.items() if pressure > threshold}
    is_candidate = estimator.sample.is_candidate & (design.signs != 0)
    siblings = [col for col in np.flatnonzero(is_candidate).tolist() if _limited_column(design, col) in pressed]
    cols = np.union1d(estimator.selected_cols(fit), siblings).astype(np.intp)
    if set(cols.tolist()) <= {*pressures, *fit.coefficients.cols.tolist()} or len(cols) > estimator.max_size():
        return pressures
    return pressures_on_limits(estimator, estimator.refit_unpenalised(cols))


def _limited_column(design: Design, col: int) -> tuple[str, int]:
    """The table's limited column behind the signed term `col`, and its sign. Of a product's two, it is the first."""
    assert design.signs is not None
    derived = getattr(design, "derived_by_column", {}).get(col)
    parent = next(j for j in (derived.cols if derived else [col]) if design.signs[j])
    encoded = design.encoded
    return encoded.column_names[encoded.source_columns[parent]], int(design.signs[parent])


def limit_warnings(model: ModelData) -> list[str]:
    """Warnings of the limits that are stricter than they need be, and of the others that the data disagree with."""
    references = _better_references(model)
    warnings = [
        f"The limit on {quote(column)} binds, and in its products with a factor it is stricter than it need be unless "
        f"the reference is the level of least effect. Add --reference {shlex.quote(reference)}."
        for column, reference in references.items()
    ]
    for sign, wrong_way in ((1, "falls"), (-1, "rises")):
        limits = model.details.limits.items()
        columns = [
            column for column, limit in limits if limit == Limit(sign, "contradicted") and column not in references
        ]
        if columns:
            warnings.append(
                f"The data clearly disagree with {limit_flag(sign)} for {examples(columns)}: the effect {wrong_way} "
                "in some or all of the rows. The fit keeps to the limit, and predicts those rows worse for it."
            )
    return warnings


def _better_references(model: ModelData) -> dict[str, str]:
    """For each binding column whose slope several levels of one factor weaken, `factor=level` of the weakest.

    Each product is limited by itself, so the slope must leave room for all of them at once, though no row has two.
    """
    details = model.details
    if model.goal != "explain":
        return {}
    coefs = list(model.coefficients.values())[len(details.features) :]
    weakening: dict[tuple[str, str], list[tuple[float, str]]] = {}
    for term, coef in zip(details.derived, coefs, strict=True):
        for own, other in permutations(details.features[k] for k in term.cols) if len(term.cols) == 2 else ():
            limit = details.limits.get(own.column)
            if limit and limit.state != "free" and other.level and not other.is_step and limit.sign * coef < 0:
                weakening.setdefault((own.column, other.column), []).append((limit.sign * coef, other.level))
    return {column: f"{factor}={min(levels)[1]}" for (column, factor), levels in weakening.items() if len(levels) > 1}
