"""Gives each of pydantic's errors a code, by its type."""

import re
from collections.abc import Mapping
from typing import Any

from broker.i18n import Text


def input_error_text(error: Mapping[str, Any]) -> Text:
    """The text of one of a ValidationError's `errors()`. A type that is not listed keeps pydantic's English."""
    limits = error.get("ctx", {})
    match error["type"]:
        case "value_error" if isinstance(limits.get("error"), Exception):
            return Text.of(limits["error"])
        case "missing":
            return Text("input.missing")
        case "extra_forbidden":
            return Text("input.unknown_field")
        case "int_type" | "int_parsing" | "int_from_float" | "int_parsing_size":
            return Text("input.not_an_integer")
        case "float_type" | "float_parsing" | "finite_number":
            return Text("input.not_a_number")
        case "bool_type" | "bool_parsing":
            return Text("input.not_a_boolean")
        case "string_type" | "string_unicode":
            return Text("input.not_a_string")
        case "list_type" | "tuple_type" | "set_type" | "frozen_set_type" | "sequence_str" | "is_instance_of":
            return Text("input.not_a_list")
        case "dict_type" | "model_type" | "model_attributes_type":
            return Text("input.not_an_object")
        case "literal_error" | "enum":
            return Text("input.choice", choices=re.findall(r"'([^']*)'", limits["expected"]) or [limits["expected"]])
        case "greater_than":
            return Text("input.not_above", limit=str(limits["gt"]))
        case "greater_than_equal":
            return Text("input.too_small", limit=str(limits["ge"]))
        case "less_than":
            return Text("input.not_below", limit=str(limits["lt"]))
        case "less_than_equal":
            return Text("input.too_large", limit=str(limits["le"]))
        case "too_short" | "string_too_short":
            return Text("input.too_short", least=limits["min_length"])
        case "too_long" | "string_too_long":
            return Text("input.too_long", most=limits["max_length"])
        case kind if kind.startswith("time_delta_"):
            return Text("input.not_a_duration")
        case kind if kind.startswith(("date", "time")):
            return Text("input.not_a_time")
    return Text.of(error["msg"])
