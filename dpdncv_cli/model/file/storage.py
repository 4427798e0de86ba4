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
from msgspec.structs import astuple

from dpdncv_cli.core.basis.derived import Bend, Derived, Product
from dpdncv_cli.core.cells.links import HELPERS, Links
from dpdncv_cli.core.cells.margins import Margins
from dpdncv_cli.core.cells.model import CellModel
from dpdncv_cli.core.inference.domain import Domain
from dpdncv_cli.core.inference.sandwich import Sandwich
from dpdncv_cli.data import Form, Reading, read_bytes
from dpdncv_cli.data.cells import Numerals
from dpdncv_cli.data.durations import SHORT
from dpdncv_cli.data.reading import HOURS
from dpdncv_cli.design.mending import CellStep
from dpdncv_cli.errors import Damaged, InputError, require
from dpdncv_cli.files import FilePath
from dpdncv_cli.model.data import Absorbed, ByLabel, Details, ModelData, Standing
from dpdncv_cli.model.file import document
from dpdncv_cli.model.file.document import FORMAT, FORMAT_VERSION, Document
from dpdncv_cli.model.file.migrations import MIGRATIONS
from dpdncv_cli.model.tables import std_errors
from dpdncv_cli.options import METHOD_RULES
from dpdncv_cli.phrases import size
from dpdncv_cli.responses.registry import restored

# Room for the matrices of a model with 4,500 terms. A larger one is not written.
MOST_BYTES = 2 << 30
# No fit has a scale beyond this or its inverse, in the data's units, nor a pure number beyond its root.
MOST_SCALE = 1e305
# The fields that stand in the file as they do in a model.
PLAIN = [field.name for field in fields(ModelData) if field.repr]
DETAILS = (
    "select",
    "has_intercept",
    "width",
    "array_width",
    "below_limit",
    "above_limit",
    "constancy",
    "samples",
    "decided_by",
    "id",
    "empty_pairs",
    "cluster",
    "time",
)
# What `noise` holds where a family has no use for it.
PLAIN_NOISE: dict[str, Any] = {"by": [], **dict.fromkeys(("fitted", "weights_column", "tails"))}
PLAIN_NOISE |= dict.fromkeys(("working_sigma", "typical_weight", "fit_variance"), 1.0)


def _made(model: ModelData) -> dict[str, list[dict[str, Any]]]:
    details, names = model.details, list(model.coefficients)
    made: dict[str, list[dict[str, Any]]] = {"curves": [], "products": []}
    for name, one in zip(names[len(details.features) :], details.derived, strict=True):
        own = {"term": name, "of": [names[j] for j in one.cols], **vars(details.standings.get(name, Standing()))}
        if isinstance(one, Bend):
            made["curves"].append(own | {"knots": one.knots, "values": one.table})
        else:
            made["products"].append(own | {"centres": one.centres, "reaches": one.reaches})
    return made


def to_document(model: ModelData) -> Document:
    details, own, reading = model.details, model.details.fitted.stored(), model.details.reading
    stored = {
        "lambda" if name == "lam" else name: getattr(model, name)
        for name in (*PLAIN, "spread", "estimator", "parameters")
    }
    unknown = {"sigma": model.sigma, "hbic": model.hbic}
    stored |= {name: None if math.isnan(value) else value for name, value in unknown.items()}
    stored |= {name: getattr(details, name) for name in DETAILS} | _made(model)
    stored |= {"format": FORMAT, "format_version": FORMAT_VERSION, "link": None, "log_response": False} | own
    stored |= {
        "sigma_std_error": error if math.isfinite(error := std_errors(model)[-1]) else None,
        "noise": PLAIN_NOISE | own["noise"],
        "optimality": {"violation": details.violation, "least_eigenvalue": details.least_eigenvalue},
        "terms": [
            vars(feature)
            | {"position": position, "kept": feature.term in details.kept}
            | vars(details.standings.get(feature.term, Standing()))
            for feature, position in zip(details.features, details.positions, strict=True)
        ],
        "geometry": details.sandwich,
        "domain": details.domain,
        "reading": reading and {**vars(reading.numerals), "columns": reading.columns},
        "na": details.na,
        "absorbed": details.absorbed,
        "by_label": details.by_label,
        "cells": details.cells and vars(details.cells) | vars(details.cells.model),
    }
    return _checked(msgspec.to_builtins(stored, enc_hook=lambda value: np.asarray(value).tolist()))


def to_bytes(model: ModelData) -> bytes:
    """One top-level field a line. What could not be opened again is refused."""
    try:
        _model(stored := to_document(model))
        lines = [_line(key, value) for key, value in msgspec.to_builtins(stored).items()]
    except Damaged as damage:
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
        raise Damaged(repr(key)) from None
    return f'  "{key}": {text}'.encode(errors="backslashreplace")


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
    except Damaged as damage:
        raise InputError(f"{name} is a damaged model file: {damage!s:.80} is missing or wrong. Fit it again.") from None


def _checked(stored: dict[str, Any]) -> Document:
    """The file in the present format."""
    try:
        while type(version := stored.get("format_version")) is int and version in MIGRATIONS:
            stored = MIGRATIONS[version](stored)
        return msgspec.convert(stored, Document)
    except msgspec.ValidationError as error:
        place = re.search(r"field `(\w+)`|at `\$\.(.*)`", str(error))
        raise Damaged(repr(place[1] or place[2]) if place else "a field") from None
    except KeyError as error:
        raise Damaged(error) from None
    except (TypeError, ArithmeticError, SystemError, UnicodeError):
        raise Damaged("a field") from None


def _derived(stored: Document) -> list[Derived]:
    places, derived = {term.term: k for k, term in enumerate(stored.terms)}, list[Derived]()
    for curve in stored.curves:
        require(curve.of[0] in places and all(len(row) == len(curve.knots) for row in curve.values), "curves")
        require((np.diff(curve.knots) > 0).all(), "knots")
        derived.append(Bend((places[curve.of[0]],), np.array(curve.knots), np.array(curve.values)))
    for product in stored.products:
        require(set(product.of) <= places.keys(), "products")
        derived.append(Product((places[product.of[0]], places[product.of[1]]), product.centres, product.reaches))
    return derived


def _model(stored: Document) -> ModelData:
    """The model of a file whose fields are each sound, if they also agree with each other."""
    require((stored.df is not None) == (stored.errors == "t"), "df")
    require(stored.alpha is not None or "alpha" not in METHOD_RULES[stored.method].takes, "alpha")
    _check_scales(stored)
    require(not stored.by_label or (stored.levels and not stored.levels.cuts and not stored.geometry), "by_label")
    # Tools such as `jq -S` reorder an object's keys, so it is `terms` that gives the order.
    made, derived = [*stored.curves, *stored.products], _derived(stored)
    names = [term.term for term in stored.terms] + [one.term for one in made]
    require(sorted(names) == sorted(stored.coefficients), "terms")
    require(all(term.position < stored.width + len(stored.terms) for term in stored.terms), "position")
    require(stored.stand_ins.keys() <= stored.coefficients.keys(), "stand_ins")
    levels = {(term.column, level) for term in stored.terms for level in term.levels}
    require(all(levels.issuperset(pair) for pair in stored.empty_pairs), "empty_pairs")
    n_terms = len(stored.terms) + sum(one.width for one in derived)
    details = Details(
        restored(stored),
        [term.restored() for term in stored.terms],
        [term.position for term in stored.terms],
        violation=stored.optimality.violation,
        least_eigenvalue=stored.optimality.least_eigenvalue,
        sandwich=_sandwich(stored.geometry, n_terms, stored.has_intercept) if stored.geometry else None,
        na=tuple(stored.na),
        standings={
            term.term: Standing(term.p_adjusted, term.more_stand_ins, term.group, term.group_p_value)
            for term in stored.terms
            if not term.kept
        }
        | {one.term: Standing(one.p_adjusted, one.more_stand_ins, None, one.group_p_value) for one in made},
        kept=tuple(term.term for term in stored.terms if term.kept),
        derived=derived,
        domain=_domain(stored.domain, len(stored.terms)) if stored.domain else None,
        absorbed=list(map(_absorbed, stored.absorbed)),
        by_label=_by_label(stored.by_label, n_terms) if stored.by_label else None,
        cells=_cells(stored.cells, len(stored.terms)) if stored.cells else None,
        reading=_reading(stored.reading) if stored.reading else None,
        **{name: getattr(stored, name) for name in DETAILS},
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
        require(all(1 / MOST_SCALE < value < MOST_SCALE for value in values), name)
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
        require(all(abs(value) < math.sqrt(MOST_SCALE) for value in values), name)


def _reading(stored: document.StoredReading) -> Reading:
    columns = {name: Form(*astuple(form)) for name, form in stored.columns.items()}
    require(
        all((form.pattern == SHORT) == (form.unit == HOURS) for form in columns.values() if form.pattern), "pattern"
    )
    return Reading(Numerals(stored.decimal, stored.grouped), columns)


def _domain(stored: document.StoredDomain, k: int) -> Domain:
    vectors = [stored.low, stored.high, stored.centre, stored.scale, *stored.axes]
    require(all(len(vector) == k for vector in vectors) and len(stored.spreads) == len(stored.axes) + 1, "domain")
    (low, high, centre, scale), axes = np.split(np.array(vectors, dtype=float), [4])
    require((scale / 4 <= high / 2 - low / 2 + 1 / MOST_SCALE**0.9).all(), "domain")  # no deviation is beyond the range
    require(stored.extent is None or list(map(len, stored.extent)) == [k, k], "extent")
    extent = None if stored.extent is None else np.array(stored.extent, dtype=float)
    return Domain(low, high, centre, scale, axes, np.array(stored.spreads), stored.limit, extent)


def _by_label(stored: document.StoredByLabel, k: int) -> ByLabel:
    for matrix in filter(None, [stored.coef or [[]], stored.std_errors]):
        require([len(row) for row in matrix] == [k + 1] * len(stored.labels), "by_label")
    require(stored.reference < len(stored.labels), "reference")
    errors = np.array(stored.std_errors) if stored.std_errors else None
    return ByLabel(stored.labels, stored.reference, np.array(stored.coef), errors, stored.df)


def _absorbed(stored: document.StoredAbsorbed) -> Absorbed:
    require(len(set(stored.levels)) == len(stored.levels) == len(stored.effects) == len(stored.cases), "absorbed")
    return Absorbed(stored.column, stored.optional, stored.levels, np.array(stored.effects), np.array(stored.cases))


def _cells(stored: document.StoredCells, k: int) -> CellStep:
    width, count = k + len(stored.helpers), len(stored.links.limits)
    shapes = [(width,)] * 5 + [(count, *[HELPERS + 1] * axes) for axes in (1, 1, 2, 0)]
    try:
        fields = zip((*astuple(stored.margins), *astuple(stored.links)), shapes, strict=True)
        *margins, cols, means, covariances, limits = (
            np.array(one, dtype=float).reshape(shape) for one, shape in fields
        )
    except ValueError:
        raise Damaged("'cells'") from None
    require((cols < width).all() and len(stored.positions) == len(stored.helpers), "cells")
    require(
        np.abs(covariances).max(initial=0) < 1e100 and np.linalg.eigvalsh(covariances).min(initial=0) > -1e-4, "cells"
    )
    model = CellModel(Margins(*margins), Links(cols.astype(np.intp), means, covariances, limits))
    return CellStep(model, [one.restored() for one in stored.helpers], stored.positions, stored.repairs)


def _sandwich(stored: document.StoredSandwich, k: int, has_intercept: bool) -> Sandwich:
    terms = k + has_intercept
    vectors = {"centre": k, "scale": k, "penalty_gradient": terms + 1}
    matrices = {"inverse_hessian": terms + 1, "covariance": terms + 1, "gram": terms, "core_gram": terms}
    parts: dict[str, Any] = {}
    for name, length in (vectors | matrices).items():
        values = getattr(stored, name)
        require(len(values) == length and (name in vectors or all(len(row) == length for row in values)), name)
        parts[name] = np.array(values, dtype=float).reshape((length,) * (1 + (name in matrices)))
    require(all(np.abs(parts[name]).max(initial=0) < 1e200 for name in (*matrices, "penalty_gradient")), "geometry")
    return Sandwich(**parts, weight_sum=stored.weight_sum, df=stored.df)
