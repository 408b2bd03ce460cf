"""Checks a YAML document against a model, and words each error with its file, line, setting and cause."""

import re
from collections.abc import Container
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from broker.errors import BrokerError
from broker.files.document import Document, Place, shown_key
from broker.files.text import half_width, suggestion
from broker.i18n import Text

ModelT = TypeVar("ModelT", bound=BaseModel)

_MAY_BE_SECRET = re.compile("token|pass|secret|url|operators|address$|key$")
_LISTS = ("list_type", "tuple_type", "set_type", "frozen_set_type")
_SECTIONS = ("model_type", "model_attributes_type", "dict_type")
_EXPECTED = {
    **dict.fromkeys(_LISTS, Text("settings.a_list")),
    **dict.fromkeys(_SECTIONS, Text("settings.a_section")),
    **dict.fromkeys(("bool_parsing", "bool_type"), Text("settings.a_boolean")),
    **dict.fromkeys(("int_parsing", "int_type"), Text("settings.an_integer")),
    **dict.fromkeys(("float_parsing", "float_type", "finite_number"), Text("settings.a_number")),
    **dict.fromkeys(("time_delta_parsing", "time_delta_type"), Text("settings.a_duration")),
    **dict.fromkeys(("time_parsing", "time_type"), Text("settings.a_time")),
    **dict.fromkeys(("string_type", "path_type"), Text("settings.one_value")),
    "string_too_short": Text("settings.a_value"),
}


def validate(model: type[ModelT], document: Document) -> ModelT:
    while True:
        try:
            return model.model_validate(document.values)
        except ValidationError as invalid:
            errors = invalid.errors()
        normalized = [_normalize(document.values, error) for error in errors]
        if not any(normalized):
            # A list whose only item is at fault is also reported as too short.
            lines = (
                _describe(model, document, each)
                for each in errors
                if not (each["type"] == "too_short" and each["input"])
            )
            problems = list(dict.fromkeys(lines)) or [_describe(model, document, errors[0])]
            raise BrokerError(Text("input.lines", lines=problems))


def _locate(values: Any, location: Place) -> tuple[Place, Any]:
    """The part of an error's location that is in the document, and the section or list that holds it."""
    place: Place = ()
    parent = None
    for step in location:
        if step in _steps_into(values):
            place, parent, values = (*place, step), values, values[step]
    return place, parent


def _steps_into(value: object) -> Container[object]:
    if isinstance(value, list):
        return range(len(value))
    return value if isinstance(value, dict) else ()


def _normalize(values: dict[str, Any], error: ErrorDetails) -> bool:
    """Rewrites what has only one meaning: a key with no value, one item for a list, full width or capitals."""
    place, parent = _locate(values, error["loc"])
    if not place or error["type"] in ("extra_forbidden", "missing"):
        return False
    value = parent[place[-1]]
    if value is None and isinstance(parent, dict):
        del parent[place[-1]]
    elif isinstance(value, str) and half_width(value) != value:
        parent[place[-1]] = half_width(value)
    elif isinstance(value, str) and error["type"] == "literal_error" and repr(value.lower()) in error["msg"]:
        parent[place[-1]] = value.lower()
        return value != value.lower()
    elif isinstance(value, str) and error["type"] in _LISTS and isinstance(parent, dict):
        parent[place[-1]] = [value]
    else:
        return False
    return True


def _describe(model: type[BaseModel], document: Document, error: ErrorDetails) -> Text:
    kind, last = error["type"], error["loc"][-1:]
    place, parent = _locate(document.values, error["loc"][:-1] if kind == "missing" else error["loc"])
    origin = document.origin(place)
    if kind == "missing":
        return Text("settings.missing", place=origin, setting=_dotted((*place, *last)))
    if kind == "extra_forbidden":
        key, section = str(last[0]), place[:-1]
        hint = suggestion(key, _keys(model, section))
        if section:
            return Text(
                "settings.unknown_in_section", place=origin, key=shown_key(key), section=_dotted(section), hint=hint
            )
        return Text("settings.unknown", place=origin, key=shown_key(key), hint=hint)
    cause = error["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if kind in _EXPECTED:
        cause = Text("settings.expected", kind=_EXPECTED[kind])
    elif isinstance(raised := error.get("ctx", {}).get("error"), ValueError):
        cause = Text.of(raised)
    if not place:
        return Text("input.at", place=origin, problem=cause)
    value = parent[place[-1]]
    # A line indented too far runs on into the value above it, so a value with spaces may hold another's secret.
    if isinstance(value, str) and " " not in value and kind not in _SECTIONS and not _is_secret(place):
        return Text("settings.invalid_value", place=origin, setting=_dotted(place), value=value, cause=cause)
    return Text("settings.invalid", place=origin, setting=_dotted(place), cause=cause)


def _is_secret(place: Place) -> bool:
    return any(_MAY_BE_SECRET.search(str(step)) for step in place)


def _dotted(place: Place) -> str:
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in place).lstrip(".")


def _keys(model: type[BaseModel], place: Place) -> set[str]:
    """The keys allowed in the section at `place`."""
    models = [model]
    for step in place:
        fields = [field for m in models for name, field in m.model_fields.items() if step == (field.alias or name)]
        models = [inner for field in fields for inner in models_in(field.annotation)] or models
    return {field.alias or name for m in models for name, field in m.model_fields.items()}


def models_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in get_args(annotation) for model in models_in(argument)]
