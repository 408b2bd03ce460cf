"""Generates the pages of settings and policy keys, and their JSON Schemas: `python -m broker.files.reference`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema, to_jsonable_python

from broker.files.validation import models_in
from broker.policy.programs.calendar import DateRange, Hours
from broker.policy.programs.policy import Policy
from broker.settings import Address, Settings

_INTRODUCTION = """\
# Settings

<!-- Generated from the models by `python -m broker.files.reference`. -->

`oadr-broker init DIR` writes a working `broker.yaml`. `oadr-broker check --config FILE` validates it with the policies,
[roster](roster.md) and certificates that it names. Errors exit 1; warnings, for what is legal but suspect, do not.

- Paths are relative to the file. Durations are ISO 8601: `PT2S`, `PT15M`, `P7D`.
- Unknown and repeated keys are errors. A key with no value has its default.
- Values need no quotes: `08:00`, `007` and `NO` are read as typed. One value may stand for a list of one.
- The file may be UTF-8, UTF-16 or Big5, with any line ends. The same rules hold for policy files.
- Editors can use `schemas/settings.schema.json` and `schemas/policy.schema.json`.

## The environment

`OADR_BROKER_` and a setting's path, with `__` between its parts, overrides that setting. A list or a whole section is
given in JSON, and `null` removes a value. Empty variables are ignored, as are those that begin with no top-level
setting, such as Kubernetes' `OADR_BROKER_REDIS_PORT`. A near miss, such as `OADR_BROKER_REDSI__URL` or
`OADR_BROKER_REDIS_URL`, is an error.

```sh
OADR_BROKER_REDIS__URL=redis://localhost:6379
OADR_BROKER_POLICIES='["taipower-schools", "drills.yaml"]'
```
"""
_POLICY_INTRODUCTION = """\
# Policy keys

<!-- Generated from the models by `python -m broker.files.reference`. -->

[Writing a policy](policy.md) explains them, and how durations, fractions and dates are written.
"""
_WRITTEN_AS_TEXT: dict[type[BaseModel], str] = {DateRange: "dates", Hours: "hours"}
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
_KINDS = {
    "duration": "duration",
    "path": "path",
    "password": "secret",
    "string": "text",
    "integer": "whole number",
    "number": "number",
    "boolean": "`true`, `false`",
    "object": "mapping",
}


def generate() -> dict[str, str]:
    """The text of each generated file, by its path in the repository."""
    return {
        "docs/settings.md": "\n".join([_INTRODUCTION, *_section(Settings, "", {})]),
        "docs/policy-keys.md": "\n".join([_POLICY_INTRODUCTION, *_section(Policy, "", {})]),
        "schemas/settings.schema.json": _schema(Settings),
        "schemas/policy.schema.json": _schema(Policy),
    }


class _AsTyped(GenerateJsonSchema):
    """Describes values as they are typed in a file, where pydantic would describe them as they are stored."""

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> JsonSchemaValue:
        # A validator that runs first reads a form in text, such as 08:00, 40% or 07-01..08-31.
        described = super().function_before_schema(schema)
        described.pop("format", None)
        if described.get("type") in ("object", "number"):
            described["type"] = [described["type"], "string"]
        return described

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        described = super().default_schema(schema)
        default = schema.get("default")
        if isinstance(default, Address):
            described["default"] = str(default)
        elif any(isinstance(item, BaseModel) for item in (default if isinstance(default, tuple) else [default])):
            del described["default"]
        return described

    def generate_inner(self, schema: Any) -> JsonSchemaValue:
        return {_BOUNDS.get(key, key): value for key, value in super().generate_inner(schema).items()}


def _schema(model: type[BaseModel]) -> str:
    schema = {"$schema": _AsTyped.schema_dialect, **model.model_json_schema(schema_generator=_AsTyped)}
    return json.dumps(schema, indent=2, ensure_ascii=False) + "\n"


def _section(model: type[BaseModel], path: str, titles: dict[type[BaseModel], str]) -> Iterator[str]:
    yield f"## `{path}`\n" if path else "## Top level\n"
    yield "| Setting | Value | Default | Meaning |\n| --- | --- | --- | --- |"
    schemas = model.model_json_schema()["properties"]
    inner_sections = {}
    for name, field in model.model_fields.items():
        default = "required" if field.is_required() else _default(field.get_default(call_default_factory=True))
        inner = next(iter(models_in(field.annotation)), None)
        if inner in _WRITTEN_AS_TEXT:
            kind = _WRITTEN_AS_TEXT[inner]
        elif inner:
            if inner not in titles:
                titles[inner] = inner_sections[inner] = f"{path}.{name}".lstrip(".")
            kind = f"[section](#{titles[inner].replace('.', '')})"
        else:
            kind = _kind(schemas[name])
        if inner and schemas[name].get("type") == "array":
            kind = f"list of {kind}"
        yield f"| `{name}` | {kind} | {default} | {' '.join((field.description or '').split())} |"
    yield ""
    for inner, title in inner_sections.items():
        yield from _section(inner, title, titles)


def _kind(schema: dict[str, Any]) -> str:
    if "anyOf" in schema:
        return " or ".join(_kind(option) for option in schema["anyOf"] if option.get("type") != "null")
    if "enum" in schema:
        return ", ".join(f"`{choice}`" for choice in schema["enum"])
    if schema.get("type") == "array":
        return f"list of {_kind(schema.get('items', {}))}"
    return _KINDS.get(schema.get("format", "")) or _KINDS.get(schema.get("type", ""), "text")


def _default(value: object) -> str:
    if value in (None, (), {}, "") or isinstance(value, BaseModel):
        return ""
    if isinstance(value, tuple) and isinstance(value[0], DateRange):
        value = [str(each) for each in value]
    plain = str(value) if isinstance(value, Address) else to_jsonable_python(value)
    return f"`{plain if isinstance(plain, str) else json.dumps(plain)}`"


if __name__ == "__main__":
    for relative_path, text in generate().items():
        (Path(__file__).parents[2] / relative_path).write_text(text, encoding="utf-8")
