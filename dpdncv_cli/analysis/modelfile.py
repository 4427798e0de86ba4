"""The model file: strict JSON, described by `model.schema.json`."""

from __future__ import annotations

import json
import math
import os
from typing import Any, get_args

import numpy as np

from dpdncv_cli.analysis.model import Details, Model, std_errors
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.influence import Geometry
from dpdncv_cli.data import Feature, read_bytes
from dpdncv_cli.errors import InputError
from dpdncv_cli.files import FilePath, check_outputs, write_atomically
from dpdncv_cli.options import ErrorLaw, MethodName, PenaltyName

FORMAT, FORMAT_VERSION = "dpdncv-model", 1
# Room for the matrices of a model with 2,000 terms.
MOST_BYTES = 256 << 20
# `coef` has an entry for every column, so their number is bounded as the reader bounds it.
MOST_TERMS = 100_000_000

# The fields that stand in the file as they do in a Model, and their types. Floats are finite.
PLAIN: dict[str, tuple[type | None, ...]] = {
    "response": (str,),
    "method": (str,),
    "penalty": (str, None),
    "alpha": (float, None),
    "lambda": (float, None),
    "gamma": (float, None),
    "ridge": (float,),
    "errors": (str,),
    "df": (float, None),
    "intercept": (float,),
    "coefficients": (dict,),
    "sigma": (float,),
    "sigma_held": (bool,),
    "hbic": (float,),
    "n": (int,),
    "p": (int,),
    "converged": (bool,),
    "cutoff": (float,),
    "outlier_rows": (list,),
    "warnings": (list,),
}


def _attribute(key: str) -> str:
    return "lam" if key == "lambda" else key


def to_document(model: Model) -> dict[str, Any]:
    details, sigma_error = model._details, float(std_errors(model)[-1])
    geometry = details.geometry and {name: np.asarray(part).tolist() for name, part in vars(details.geometry).items()}
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        **{key: getattr(model, _attribute(key)) for key in PLAIN},
        "sigma_std_error": sigma_error if math.isfinite(sigma_error) else None,
        "select": details.select,
        "optimality": {"violation": details.violation, "least_eigenvalue": details.least_eigenvalue},
        "has_intercept": details.has_intercept,
        "width": details.width,
        "array_width": details.array_width,
        "terms": [
            {**vars(feature), "levels": list(feature.levels), "position": position}
            for feature, position in zip(details.features, details.positions, strict=True)
        ],
        "geometry": geometry,
    }


def to_bytes(model: Model) -> bytes:
    """One top-level field a line."""
    lines = [
        f'  "{key}": {json.dumps(value, ensure_ascii=False, allow_nan=False)}'
        for key, value in to_document(model).items()
    ]
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode(errors="backslashreplace")


def save(model: Model, path: FilePath) -> None:
    check_outputs([path])
    write_atomically(path, to_bytes(model))


def load(source: FilePath) -> Model:
    name = "Standard input" if source == "-" else repr(os.fspath(source))
    return from_bytes(read_bytes(source, MOST_BYTES, "model file"), name)


def from_bytes(content: bytes, name: str = "The text") -> Model:
    remedy = "Make one with: dpdncv fit DATA --y COL -o model.json"
    try:
        document = json.loads(content)
    except RecursionError:
        raise InputError(f"{name} is nested too deeply to be a model file. {remedy}") from None
    except ValueError as error:
        cause = f"it is not whole JSON ({error})" if content.strip() else "it is empty"
        raise InputError(f"{name} is not a model file: {cause}. {remedy}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{name} is JSON, but not a dpdncv model. {remedy}")
    try:
        version = _Fields(document).get("format_version", int)
        if version > FORMAT_VERSION:
            raise InputError(
                f"{name} has model format {version}, and this dpdncv reads up to {FORMAT_VERSION}. Upgrade dpdncv."
            )
        _require(version >= 1, "format_version")
        return _read_model(_Fields(document))
    except _Damaged as damage:
        raise InputError(f"{name} is a damaged model file: {damage!s:.80} is missing or wrong. Fit it again.") from None


class _Damaged(Exception):
    """Its message names the field."""


def _require(condition: object, key: str) -> None:
    if not condition:
        raise _Damaged(repr(key))


def _checked(value: Any, key: str, *kinds: type | None) -> Any:
    if float in kinds and type(value) in (int, float):
        _require(abs(value) <= np.finfo(float).max.item(), key)
        return float(value)
    _require(type(value) in kinds or (value is None and None in kinds), key)
    return value


class _Fields:
    """A JSON object whose fields are checked as they are taken."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self.fields = fields

    def get(self, key: str, *kinds: type | None) -> Any:
        _require(key in self.fields, key)
        return _checked(self.fields[key], key, *kinds)

    def items(self, key: str, kind: type) -> list[Any]:
        return [_checked(item, key, kind) for item in self.get(key, list)]

    def vector(self, key: str, size: int) -> Floats:
        _require(len(values := self.items(key, float)) == size, key)
        return np.array(values)

    def matrix(self, key: str, size: int) -> Floats:
        _require(len(rows := self.items(key, list)) == size, key)
        return np.array([_Fields({key: row}).vector(key, size) for row in rows]).reshape(size, size)


def _read_model(fields: _Fields) -> Model:
    plain = {key: fields.get(key, *kinds) for key, kinds in PLAIN.items()}
    plain["coefficients"] = {term: _checked(b, "coefficients", float) for term, b in plain["coefficients"].items()}
    plain["outlier_rows"], plain["warnings"] = (
        fields.items("outlier_rows", int),
        fields.items("warnings", str),
    )
    valid = {
        "method": plain["method"] in get_args(MethodName),
        "penalty": plain["penalty"] in (None, *get_args(PenaltyName)),
        "errors": plain["errors"] in get_args(ErrorLaw),
        "df": 2 < (plain["df"] or 0) <= 1e6 if plain["errors"] == "t" else plain["df"] is None,
        "alpha": 0 <= (plain["alpha"] or 0) <= 2,
        "sigma": plain["sigma"] > 0,
        "cutoff": plain["cutoff"] > 0,
        "n": 0 < plain["n"] < 1e15,
    }
    for key, holds in valid.items():
        _require(holds, key)
    details = _read_details(fields, list(plain["coefficients"]))
    plain["coefficients"] = {feature.term: plain["coefficients"][feature.term] for feature in details.features}
    return Model(**{_attribute(key): value for key, value in plain.items()}, _details=details)


def _read_details(fields: _Fields, names: list[str]) -> Details:
    terms = [_Fields(term) for term in fields.items("terms", dict)]
    features = [
        Feature(
            term.get("term", str),
            term.get("column", str),
            term.get("level", str, None),
            tuple(term.items("levels", str)),
            term.get("fill", float, None),
        )
        for term in terms
    ]
    # Tools such as `jq -S` reorder an object's keys, so it is `terms` that gives the order.
    _require(sorted(feature.term for feature in features) == sorted(names), "terms")
    positions, width = [term.get("position", int) for term in terms], fields.get("width", int)
    _require(0 <= width <= MOST_TERMS, "width")
    _require(all(0 <= position < width for position in positions), "position")
    has_intercept, optimality = fields.get("has_intercept", bool), _Fields(fields.get("optimality", dict))
    geometry = fields.get("geometry", dict, None)
    return Details(
        features,
        positions,
        width,
        has_intercept,
        fields.get("select", str),
        optimality.get("violation", float, None),
        optimality.get("least_eigenvalue", float, None),
        None if geometry is None else _read_geometry(_Fields(geometry), len(names), has_intercept),
        fields.get("array_width", int, None),
    )


def _read_geometry(fields: _Fields, k: int, has_intercept: bool) -> Geometry:
    terms = k + has_intercept
    geometry = Geometry(
        fields.vector("centre", k),
        fields.vector("scale", k),
        fields.matrix("inverse_hessian", terms + 1),
        fields.vector("penalty_gradient", terms + 1),
        fields.matrix("covariance", terms + 1),
        fields.matrix("gram", terms),
        fields.matrix("core_gram", terms),
        fields.get("weight_sum", float),
        fields.get("df", float),
    )
    _require((geometry.scale > 0).all() and geometry.weight_sum > 0 and geometry.df > 0, "geometry")
    _require(max(np.abs(part).max(initial=0) for part in (geometry.covariance, geometry.gram)) < 1e200, "geometry")
    return geometry
