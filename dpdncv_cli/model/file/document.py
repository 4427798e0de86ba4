"""The model file as one typed document, and the conversion of a model to it and back.

The document's keys are the fields that `ModelData` and `Details` declare, and the keys of the converted parts in
`terms.py`, `response.py` and `parts.py`. Files are checked against it, and `model.schema.json` is made from it.
"""

from __future__ import annotations

import dataclasses
import json
import math
from typing import Annotated, Any, Final, Literal, NamedTuple, TypeAlias, get_type_hints

import msgspec
import numpy as np
from msgspec import Struct

from dpdncv_cli.errors import DamagedFieldError, require
from dpdncv_cli.model.data import Details, ModelData, with_competing
from dpdncv_cli.model.field_types import NO_KEY_OF_ITS_OWN, Positive, about
from dpdncv_cli.model.file.parts import MAX_SCALE, PartKeys, restore_parts, store_parts
from dpdncv_cli.model.file.response import ResponseKeys, store_fitted_response
from dpdncv_cli.model.file.terms import TermKeys, restore_terms, store_terms, term_names
from dpdncv_cli.model.tables import std_errors
from dpdncv_cli.options import METHOD_RULES
from dpdncv_cli.responses.registry import restore_response

FORMAT: Final = "dpdncv-model"
FORMAT_VERSION: Final = 5
# The order in which releases have written the keys. A new key need not be added: it follows these.
RELEASED_KEY_ORDER = """
    format format_version response method penalty alpha lambda gamma ridge errors df intercept coefficients sigma
    sigma_held hbic n p converged cutoff outlier_rows warnings sigma_std_error select optimality has_intercept width
    array_width terms geometry spread log_response noise na stand_ins samples family dispersion link below_limit curves
    products goal domain reading decided_by estimator parameters cells absorbed above_limit censoring survival levels
    by_label constancy cluster time id empty_pairs deciding_clusters absorbed_terms
""".split()  # noqa: SIM905

Document: TypeAlias = Any
"""An instance of `DOCUMENT_TYPE`, which has an attribute for each key of the file."""


class HeaderKeys(Struct):
    """The keys that name the format, the numbers that are NaN in a model where null in the file, and a second model."""

    format: Literal["dpdncv-model"]
    format_version: Literal[5]
    sigma: Annotated[Positive | None, about("The errors' deviation in the typical row, or at a case weight of 1.")]
    hbic: Annotated[float | None, about("Null under the goal predict.")]
    sigma_std_error: Annotated[float | None, about("It follows from the other fields.")]
    competing: Annotated[
        dict[str, Any] | None, about("The model of the hazard of the competing endings, in this same format.")
    ] = None


class SavedField(NamedTuple):
    """A field that the file holds as it is."""

    name: str
    """Its name in the class that declares it."""
    key: str
    """Its name in the file."""
    annotation: Any
    default: Any
    """A `msgspec.field` with its value, if any, in a file that lacks the key."""


def _has_own_key(annotation: Any) -> bool:
    """Whether the field with this annotation is saved as it is, being neither `Converted` nor `NotSaved`."""
    return NO_KEY_OF_ITS_OWN not in getattr(annotation, "__metadata__", ())


def _saved_fields_of_struct(struct: type[Struct]) -> list[SavedField]:
    """The fields of a msgspec struct that the file holds as they are."""
    saved = []
    for field in msgspec.structs.fields(struct):
        if _has_own_key(field.type):
            default = msgspec.field(default=field.default, default_factory=field.default_factory)  # type: ignore[call-overload]
            saved.append(SavedField(field.name, field.encode_name, field.type, default))
    return saved


def _saved_fields_of_model() -> list[SavedField]:
    """The fields of `ModelData` that the file holds as they are.

    A field's metadata may give its `key`, and a `default_in_file` if the class itself has no default for it.
    """
    annotations = get_type_hints(ModelData, include_extras=True)
    saved = []
    for field in dataclasses.fields(ModelData):
        if not _has_own_key(annotations[field.name]):
            continue
        if field.default_factory is not dataclasses.MISSING:
            default = msgspec.field(default_factory=field.default_factory)
        elif field.default is not dataclasses.MISSING:
            default = msgspec.field(default=field.default)
        else:
            default = msgspec.field(default=field.metadata.get("default_in_file", msgspec.NODEFAULT))
        saved.append(SavedField(field.name, field.metadata.get("key", field.name), annotations[field.name], default))
    return saved


MODEL_FIELDS = _saved_fields_of_model()
DETAILS_FIELDS = _saved_fields_of_struct(Details)


def _make_document_type() -> type[Struct]:
    """The struct that has every key of the file, in the order in which they are written."""
    fields = [*MODEL_FIELDS, *DETAILS_FIELDS]
    for converted_keys in (HeaderKeys, TermKeys, ResponseKeys, PartKeys):
        fields += _saved_fields_of_struct(converted_keys)
    ranks = {key: rank for rank, key in enumerate(RELEASED_KEY_ORDER)}
    fields.sort(key=lambda field: ranks.get(field.key, len(ranks)))
    definitions = [(field.key, field.annotation, field.default) for field in fields]
    return msgspec.defstruct("Document", definitions, kw_only=True, namespace={"__doc__": "A dpdncv model."})


DOCUMENT_TYPE = _make_document_type()


def to_fields(model: ModelData) -> dict[str, Any]:
    """The keys of a model's file with their values, in Python's own types. Nothing is checked yet."""
    sigma_std_error = std_errors(model)[-1]
    stored = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "sigma": None if math.isnan(model.sigma) else model.sigma,
        "hbic": None if math.isnan(model.hbic) else model.hbic,
        "sigma_std_error": sigma_std_error if math.isfinite(sigma_std_error) else None,
        "competing": to_fields(model.details.competing) if model.details.competing else None,
    }
    stored |= {field.key: getattr(model, field.name) for field in MODEL_FIELDS}
    stored |= {field.key: getattr(model.details, field.name) for field in DETAILS_FIELDS}
    stored |= store_fitted_response(model)
    stored |= store_terms(model)
    stored |= store_parts(model.details)
    fields: dict[str, Any] = msgspec.to_builtins(stored, enc_hook=_from_numpy)
    return fields


def _from_numpy(value: Any) -> Any:
    """A numpy array as nested lists, or a numpy scalar as a Python number."""
    return np.asarray(value).tolist()


def to_model(stored: Document) -> ModelData:
    """The model of a document. Raises `DamagedFieldError` if its fields, each valid alone, do not agree."""
    _check_settings(stored)
    terms = restore_terms(stored)
    _check_references_to_terms(stored)
    n_features = len(stored.terms)
    n_slopes = n_features + sum(derived.n_functions for derived in terms["derived"])

    details = {field.name: getattr(stored, field.key) for field in DETAILS_FIELDS} | terms
    details["fitted_response"] = restore_response(stored)
    details |= restore_parts(stored, n_features, n_slopes, stored.has_intercept)
    details["absorbed"] = [factor.restored() for factor in stored.absorbed]
    if stored.by_label:
        details["label_equations"] = stored.by_label.restored(n_slopes)

    public = {field.name: getattr(stored, field.key) for field in MODEL_FIELDS}
    public["sigma"] = math.nan if stored.sigma is None else stored.sigma
    public["hbic"] = math.nan if stored.hbic is None else stored.hbic
    # Tools such as `jq -S` reorder an object's keys, so it is the lists of terms that give the order.
    public["coefficients"] = {name: stored.coefficients[name] for name in term_names(stored)}
    model = ModelData(**public, details=Details(**details))
    if stored.competing is None:
        return model
    try:
        competing: Document = msgspec.convert(stored.competing, DOCUMENT_TYPE)
    except msgspec.ValidationError:
        raise DamagedFieldError("'competing'") from None
    require(competing.competing is None, "competing")
    return with_competing(model, to_model(competing))


def _check_settings(stored: Document) -> None:
    """Raise `DamagedFieldError` for settings that no fit has together, or for a scale that no fit has."""
    require((stored.df is not None) == (stored.errors == "t"), "df")
    require(stored.alpha is not None or "alpha" not in METHOD_RULES[stored.method].takes, "alpha")
    _check_scales(stored)
    if stored.by_label:
        require(stored.levels and not stored.levels.cuts and not stored.geometry, "by_label")


def _check_references_to_terms(stored: Document) -> None:
    """Raise `DamagedFieldError` if a field names a term, a position or a level that the model does not have."""
    require(sorted(term_names(stored)) == sorted(stored.coefficients), "terms")
    require(all(term.position < stored.width + len(stored.terms) for term in stored.terms), "position")
    require(stored.stand_ins.keys() <= stored.coefficients.keys(), "stand_ins")
    levels = {(term.column, level) for term in stored.terms for level in term.levels}
    require(all(levels.issuperset(pair) for pair in stored.empty_pairs), "empty_pairs")


def _check_scales(stored: Document) -> None:
    """Raise `DamagedFieldError` for a number that is finite and positive, but would overflow as soon as it is used."""

    def require_scales(key: str, *values: float) -> None:
        """Require each value, which is in the data's units, to lie between 1 / MAX_SCALE and MAX_SCALE."""
        require(all(1 / MAX_SCALE < value < MAX_SCALE for value in values), key)

    def require_pure_numbers(key: str, *values: float) -> None:
        """Require each value, which has no unit, to be under √MAX_SCALE in size."""
        require(all(abs(value) < math.sqrt(MAX_SCALE) for value in values), key)

    noise = stored.noise
    require_scales("sigma", noise.working_sigma if stored.sigma is None else stored.sigma)
    if stored.geometry:
        require_scales("scale", *stored.geometry.scale)
    require_scales("typical_weight", noise.typical_weight)
    if stored.sigma is None:
        require_pure_numbers("working_sigma", noise.working_sigma)
    else:
        require_pure_numbers("working_sigma", noise.working_sigma / stored.sigma * math.sqrt(noise.typical_weight))
    require_pure_numbers("extra_variance", noise.extra_variance)
    require_pure_numbers("fit_variance", noise.fit_variance)
    if stored.geometry:
        require_pure_numbers("weight_sum", stored.geometry.weight_sum, 1 / stored.geometry.weight_sum)
    if stored.link:
        require_pure_numbers("information", stored.link.information)
        if stored.link.quasi:
            require_pure_numbers("edge", stored.link.quasi.edge)
    for curve in (noise.fitted, noise.tails, *(predictor.curve for predictor in noise.by)):
        if curve:
            require_pure_numbers("values", *curve.values)


def schema() -> dict[str, Any]:
    """The JSON Schema of the model file, with the document itself at its top level."""
    definitions = msgspec.json.schema(DOCUMENT_TYPE)["$defs"]
    top_level = definitions.pop("Document")
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **top_level, "$defs": definitions}


if __name__ == "__main__":
    print(json.dumps(schema(), indent=1))
