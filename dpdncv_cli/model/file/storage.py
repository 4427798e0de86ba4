"""Models as strict JSON, and back."""

from __future__ import annotations

import json
import math
import os
import re
from dataclasses import fields
from typing import Any

import msgspec
import numpy as np

from dpdncv_cli.core.basis.derived import Bend, Derived, Product
from dpdncv_cli.core.families.spread import Curve, Spread
from dpdncv_cli.core.inference.domain import Domain
from dpdncv_cli.core.inference.sandwich import Sandwich
from dpdncv_cli.data import Feature, Form, Reading, read_bytes
from dpdncv_cli.data.cells import Numerals
from dpdncv_cli.data.durations import SHORT
from dpdncv_cli.data.reading import HOURS
from dpdncv_cli.design import Classes
from dpdncv_cli.errors import InputError
from dpdncv_cli.files import FilePath, check_outputs, write_atomically
from dpdncv_cli.model.data import Details, Link, ModelData, Noise, Quasi, Standing
from dpdncv_cli.model.file import document
from dpdncv_cli.model.file.document import FORMAT, FORMAT_VERSION, Document
from dpdncv_cli.model.file.migrations import MIGRATIONS
from dpdncv_cli.model.tables import std_errors
from dpdncv_cli.options import METHOD_RULES
from dpdncv_cli.phrases import size

# Room for the matrices of a model with 4,500 terms. A larger one is not written.
MOST_BYTES = 2 << 30
# No fit has a scale beyond this or its inverse, in the data's units, nor a pure number beyond its root.
MOST_SCALE = 1e305
# The fields that stand in the file as they do in a model.
PLAIN = [field.name for field in fields(ModelData) if field.repr]


def _curve_part(curve: Curve) -> document.StoredCurve:
    return document.StoredCurve(curve.knots.tolist(), curve.values.tolist())


def _as_lists(arrays: Sandwich | Domain) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in vars(arrays).items()}


def _recipe(feature: Feature) -> dict[str, Any]:
    return {**vars(feature), "levels": list(feature.levels)}


def _link_part(link: Link) -> document.StoredLink:
    classes = document.StoredClasses(link.classes.positive, list(link.classes.negatives)) if link.classes else None
    trials, offset = (document.Recipe(**_recipe(side)) if side else None for side in (link.trials, link.offset))
    quasi = document.StoredQuasi(**vars(link.quasi)) if link.quasi else None
    return document.StoredLink(classes, trials, offset, link.information, quasi)


def _reading_part(reading: Reading) -> document.StoredReading:
    columns = {name: document.StoredForm(**vars(form)) for name, form in reading.columns.items()}
    return document.StoredReading(reading.numerals.decimal, reading.numerals.grouped, columns)  # type: ignore[arg-type]


def _derived_parts(model: ModelData) -> tuple[list[document.StoredBend], list[document.StoredProduct]]:
    details, names, curves, products = model.details, list(model.coefficients), [], []
    for name, one in zip(names[len(details.features) :], details.derived, strict=True):
        standing = details.standings.get(name, Standing())
        common: dict[str, Any] = {"term": name, "of": tuple(names[j] for j in one.cols), **vars(standing)}
        del common["group"]
        if isinstance(one, Bend):
            curves.append(document.StoredBend(**common, knots=one.knots.tolist(), values=one.table.tolist()))
        else:
            products.append(document.StoredProduct(**common, centres=one.centres, reaches=one.reaches))
    return curves, products


def to_document(model: ModelData) -> Document:
    details, sigma_error = model.details, float(std_errors(model)[-1])
    noise, geometry = details.noise, details.sandwich
    drivers = zip(noise.drivers, noise.spread.by, strict=True)
    plain = {name: getattr(model, name) for name in (*PLAIN, "spread")}
    plain |= {"sigma": None if details.link else model.sigma, "hbic": None if math.isnan(model.hbic) else model.hbic}
    curves, products = _derived_parts(model)
    return Document(
        format=FORMAT,
        format_version=FORMAT_VERSION,
        **plain,
        link=_link_part(details.link) if details.link else None,
        sigma_std_error=sigma_error if math.isfinite(sigma_error) else None,
        select=details.select,  # type: ignore[arg-type]
        optimality=document.Optimality(details.violation, details.least_eigenvalue),
        has_intercept=details.has_intercept,
        width=details.width,
        array_width=details.array_width,
        terms=[
            document.Term(
                **_recipe(feature),
                position=position,
                kept=feature.term in details.kept,
                **vars(details.standings.get(feature.term, Standing())),
            )
            for feature, position in zip(details.features, details.positions, strict=True)
        ],
        geometry=document.StoredSandwich(**_as_lists(geometry)) if geometry else None,
        domain=document.StoredDomain(**_as_lists(details.domain)) if details.domain else None,
        reading=_reading_part(details.reading) if details.reading else None,
        log_response=details.log_response,
        na=list(details.na),
        below_limit=details.below_limit,
        samples=details.samples,
        decided_by=details.decided_by,
        curves=curves,
        products=products,
        noise=document.StoredNoise(
            float(noise.working_sigma),
            _curve_part(noise.spread.fitted) if noise.spread.fitted else None,
            [document.Driver(**_recipe(feature), curve=_curve_part(curve)) for feature, curve in drivers],
            noise.weights_column,
            noise.typical_weight,
            float(noise.extra_variance),
            float(noise.fit_variance),
            _curve_part(noise.tails) if noise.tails else None,
        ),
    )


def to_bytes(model: ModelData) -> bytes:
    """One top-level field a line. What could not be opened again is refused."""
    stored = msgspec.to_builtins(to_document(model))
    try:
        _model(_checked(stored))
        lines = [_line(key, value) for key, value in stored.items()]
    except _Damaged as damage:
        raise InputError(
            f"The model cannot be saved: {damage!s:.80} is out of range. Rescale the data, or remove wild values."
        ) from None
    content = b"{\n%b\n}\n" % b",\n".join(lines)
    if len(content) > MOST_BYTES:
        raise InputError(
            f"A model of {len(model.coefficients):,} terms takes {size(len(content))}, over the limit of "
            f"{size(MOST_BYTES)}. Keep fewer terms, or write the coefficients alone with --coef-out."
        )
    return content


def _line(key: str, value: Any) -> bytes:
    try:
        text = json.dumps(value, ensure_ascii=False, allow_nan=False)
    except ValueError:
        raise _Damaged(repr(key)) from None
    return f'  "{key}": {text}'.encode(errors="backslashreplace")


def save(model: ModelData, path: FilePath) -> None:
    check_outputs([path])
    write_atomically(path, to_bytes(model))


def read_model(source: FilePath) -> ModelData:
    name = "Standard input" if source == "-" else repr(os.fspath(source))
    return from_bytes(read_bytes(source, MOST_BYTES, "model file"), name)


def _finite(text: str) -> float | bytes:
    """A number, or what no field takes if it is not finite."""
    return number if math.isfinite(number := float(text)) else b""


def from_bytes(content: bytes, name: str = "The text") -> ModelData:
    remedy = "Make one with: dpdncv fit DATA --y COL -o model.json"
    try:
        stored = json.loads(content, parse_float=_finite, parse_constant=_finite)
    except RecursionError:
        raise InputError(f"{name} is nested too deeply to be a model file. {remedy}") from None
    except ValueError as error:
        cause = f"it is not whole JSON ({error})" if content.strip() else "it is empty"
        raise InputError(f"{name} is not a model file: {cause}. {remedy}") from None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(f"{name} is JSON, but not a dpdncv model. {remedy}")
    if type(version := stored.get("format_version")) is int and version > FORMAT_VERSION:
        raise InputError(
            f"{name} has model format {version}, and this dpdncv reads up to {FORMAT_VERSION}. Upgrade dpdncv."
        )
    try:
        return _model(_checked(stored))
    except _Damaged as damage:
        raise InputError(f"{name} is a damaged model file: {damage!s:.80} is missing or wrong. Fit it again.") from None


class _Damaged(Exception):
    """Its message names the field."""


def _require(condition: object, key: str) -> None:
    if not condition:
        raise _Damaged(repr(key))


def _checked(stored: dict[str, Any]) -> Document:
    """The file in the present format."""
    try:
        while type(version := stored.get("format_version")) is int and version in MIGRATIONS:
            stored = MIGRATIONS[version](stored)
        return msgspec.convert(stored, Document)
    except msgspec.ValidationError as error:
        place = re.search(r"field `(\w+)`|at `\$\.(.*)`", str(error))
        raise _Damaged(repr(place[1] or place[2]) if place else "a field") from None
    except KeyError as error:
        raise _Damaged(error) from None
    except (TypeError, ArithmeticError, SystemError, UnicodeError):
        raise _Damaged("a field") from None


def _feature(recipe: document.Recipe) -> Feature:
    return Feature(recipe.term, recipe.column, recipe.level, tuple(recipe.levels), recipe.fill, recipe.log, recipe.unit)


def _curve(curve: document.StoredCurve) -> Curve:
    _require(len(curve.knots) == len(curve.values) and curve.knots == sorted(curve.knots), "knots")
    return Curve(np.array(curve.knots), np.array(curve.values))


def _link(stored: Document) -> Link | None:
    link, family = stored.link, stored.family
    _require((link is None) == (family == "gaussian"), "link")
    _require((stored.sigma is None) == (link is not None), "sigma")
    _require((stored.dispersion is None) == (family != "negbin"), "dispersion")
    if link is None:
        return None
    _require(bool(link.classes) + bool(link.trials) == (family == "binomial"), "link")
    classes = Classes(link.classes.positive, tuple(link.classes.negatives)) if link.classes else None
    trials, offset = (_feature(side) if side else None for side in (link.trials, link.offset))
    _require(not (link.quasi and family == "binomial"), "quasi")
    return Link(
        classes, trials, offset, link.information, Quasi(*msgspec.structs.astuple(link.quasi)) if link.quasi else None
    )


def _derived(stored: Document) -> list[Derived]:
    places, derived = {term.term: k for k, term in enumerate(stored.terms)}, list[Derived]()
    for curve in stored.curves:
        _require(curve.of[0] in places and all(len(row) == len(curve.knots) for row in curve.values), "curves")
        _require((np.diff(curve.knots) > 0).all(), "knots")
        derived.append(Bend((places[curve.of[0]],), np.array(curve.knots), np.array(curve.values)))
    for product in stored.products:
        _require(set(product.of) <= places.keys(), "products")
        derived.append(Product((places[product.of[0]], places[product.of[1]]), product.centres, product.reaches))
    return derived


def _model(stored: Document) -> ModelData:
    """The model of a file whose fields are each sound, if they also agree with each other."""
    _require((stored.df is not None) == (stored.errors == "t"), "df")
    _require(stored.alpha is not None or "alpha" not in METHOD_RULES[stored.method].takes, "alpha")
    _check_scales(stored)
    # Tools such as `jq -S` reorder an object's keys, so it is `terms` that gives the order.
    made, derived = [*stored.curves, *stored.products], _derived(stored)
    names = [term.term for term in stored.terms] + [one.term for one in made]
    _require(sorted(names) == sorted(stored.coefficients), "terms")
    _require(all(term.position < stored.width + len(stored.terms) for term in stored.terms), "position")
    _require(stored.stand_ins.keys() <= stored.coefficients.keys(), "stand_ins")
    noise, n_terms = stored.noise, len(stored.terms) + sum(one.width for one in derived)
    details = Details(
        [_feature(term) for term in stored.terms],
        [term.position for term in stored.terms],
        stored.width,
        stored.has_intercept,
        stored.select,
        stored.optimality.violation,
        stored.optimality.least_eigenvalue,
        _geometry(stored.geometry, n_terms, stored.has_intercept) if stored.geometry else None,
        stored.array_width,
        stored.log_response,
        Noise(
            noise.working_sigma,
            Spread(_curve(noise.fitted) if noise.fitted else None, tuple(_curve(driver.curve) for driver in noise.by)),
            [_feature(driver) for driver in noise.by],
            noise.weights_column,
            noise.typical_weight,
            noise.extra_variance,
            noise.fit_variance,
            _curve(noise.tails) if noise.tails else None,
        ),
        tuple(stored.na),
        {
            term.term: Standing(term.p_adjusted, term.more_stand_ins, term.group, term.group_p_value)
            for term in stored.terms
            if not term.kept
        }
        | {one.term: Standing(one.p_adjusted, one.more_stand_ins, None, one.group_p_value) for one in made},
        tuple(term.term for term in stored.terms if term.kept),
        stored.samples,
        _link(stored),
        below_limit=stored.below_limit,
        derived=derived,
        decided_by=stored.decided_by,
        domain=_domain(stored.domain, len(stored.terms)) if stored.domain else None,
        reading=_reading(stored.reading) if stored.reading else None,
    )
    plain = {name: getattr(stored, name) for name in PLAIN}
    plain |= {"sigma": stored.sigma or math.nan, "hbic": math.nan if stored.hbic is None else stored.hbic}
    plain["coefficients"] = {name: stored.coefficients[name] for name in names}
    return ModelData(**plain, details=details)


def _check_scales(stored: Document) -> None:
    """A number can be finite and positive, and yet overflow as soon as it is used."""
    noise, geometry, link = stored.noise, stored.geometry, stored.link
    sigma = stored.sigma or noise.working_sigma
    scales = {"sigma": [sigma], "scale": geometry.scale if geometry else [], "typical_weight": [noise.typical_weight]}
    for name, values in scales.items():
        _require(all(1 / MOST_SCALE < value < MOST_SCALE for value in values), name)
    pure = {
        "working_sigma": [noise.working_sigma / sigma * math.sqrt(noise.typical_weight) if stored.sigma else sigma],
        "extra_variance": [noise.extra_variance],
        "fit_variance": [noise.fit_variance],
        "weight_sum": [geometry.weight_sum, 1 / geometry.weight_sum] if geometry else [],
        "information": [link.information] if link else [],
        "edge": [link.quasi.edge] if link and link.quasi else [],
        "values": [
            value
            for curve in (noise.fitted, noise.tails, *(one.curve for one in noise.by))
            if curve
            for value in curve.values
        ],
    }
    for name, values in pure.items():
        _require(all(abs(value) < math.sqrt(MOST_SCALE) for value in values), name)


def _reading(stored: document.StoredReading) -> Reading:
    columns = {name: Form(*msgspec.structs.astuple(form)) for name, form in stored.columns.items()}
    _require(
        all((form.pattern == SHORT) == (form.unit == HOURS) for form in columns.values() if form.pattern), "pattern"
    )
    return Reading(Numerals(stored.decimal, stored.grouped), columns)


def _domain(stored: document.StoredDomain, k: int) -> Domain:
    vectors = [stored.low, stored.high, stored.centre, stored.scale, *stored.axes]
    _require(all(len(vector) == k for vector in vectors) and len(stored.spreads) == len(stored.axes) + 1, "domain")
    (low, high, centre, scale), axes = np.split(np.array(vectors, dtype=float), [4])
    _require(
        (scale / 4 <= high / 2 - low / 2 + 1 / MOST_SCALE**0.9).all(), "domain"
    )  # no deviation is beyond the range
    return Domain(low, high, centre, scale, axes, np.array(stored.spreads), stored.limit)


def _geometry(stored: document.StoredSandwich, k: int, has_intercept: bool) -> Sandwich:
    terms = k + has_intercept
    vectors = {"centre": k, "scale": k, "penalty_gradient": terms + 1}
    matrices = {"inverse_hessian": terms + 1, "covariance": terms + 1, "gram": terms, "core_gram": terms}
    parts: dict[str, Any] = {}
    for name, length in (vectors | matrices).items():
        values = getattr(stored, name)
        _require(len(values) == length and (name in vectors or all(len(row) == length for row in values)), name)
        parts[name] = np.array(values, dtype=float).reshape((length,) * (1 + (name in matrices)))
    _require(all(np.abs(parts[name]).max(initial=0) < 1e200 for name in (*matrices, "penalty_gradient")), "geometry")
    return Sandwich(**parts, weight_sum=stored.weight_sum, df=stored.df)
