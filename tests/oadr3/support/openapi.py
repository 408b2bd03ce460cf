"""Checks OpenADR 3 messages against the official OpenAPI files. Without OADR_REFERENCE_DIR it finds no faults."""

import re
from datetime import datetime
from functools import cache

import yaml
from jsonschema import Draft4Validator, FormatChecker

from tests.support.reference import find_reference_dir

FORMATS = FormatChecker(formats=())


@FORMATS.checks("date-time", raises=ValueError)
def _is_date_time(value):
    if not isinstance(value, str):
        return True
    shape = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)"
    return bool(re.fullmatch(shape, value) and datetime.fromisoformat(value))


@FORMATS.checks("int32")
def _is_int32(value):
    return not isinstance(value, int) or -(2**31) <= value < 2**31


def schema_faults(version, schema_name, body):
    """Why a parsed body is not the named schema of "3.0.1" or "3.1", as a list of texts."""
    return _faults(version, {"$ref": f"#/components/schemas/{schema_name}"}, body) if _document(version) else []


def request_faults(version, method, path, body):
    """Why a parsed request is invalid. `path` follows the base URL, as in "/events/7"."""
    if not _document(version):
        return []
    operation = _operation(version, method, path)
    if operation is None:
        return [f"{version} has no {method} {path}"]
    return _content_faults(version, operation.get("requestBody", {}), body)


def response_faults(version, method, path, status, body):
    """Why a parsed response is invalid. An error that the files do not list, such as 429, must be a problem."""
    if not _document(version):
        return []
    responses = (_operation(version, method, path) or {}).get("responses", {})
    response = responses.get(str(status))
    if response is None:
        return schema_faults(version, "problem", body) if status >= 400 else [f"{method} {path} has no {status}"]
    if "$ref" in response:
        response = _document(version)["components"]["responses"][response["$ref"].rpartition("/")[2]]
    return _content_faults(version, response, body)


def _content_faults(version, message, body):
    schemas = [content["schema"] for content in message.get("content", {}).values()]
    return _faults(version, schemas[0], body) if schemas else []


def _faults(version, schema, body):
    validator = Draft4Validator({**schema, "components": _document(version)["components"]}, format_checker=FORMATS)
    return [f"{error.json_path}: {error.message}" for error in validator.iter_errors(body)]


def _operation(version, method, path):
    for template, operations in _document(version)["paths"].items():
        if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", template), path):
            return operations.get(method.lower())
    return None


@cache
def _document(version):
    folder = find_reference_dir()
    path = folder and folder / "openadr3" / "spec" / version / "openadr3.yaml"
    if not path or not path.exists():
        return None
    document = _as_json_schema(yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader)))
    _mend_known_defects(version, document["components"]["schemas"])
    return document


def _as_json_schema(node):
    """Rewrites OpenAPI's `nullable` as JSON Schema has it."""
    if isinstance(node, list):
        return [_as_json_schema(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {str(key): _as_json_schema(value) for key, value in node.items()}
    if node.get("nullable") and "type" in node:  # truthy, since one `true` in 3.1 has a stray dash after it
        node["type"] = [node["type"], "null"]
    return node


def _mend_known_defects(version, schemas):
    if version == "3.0.1":
        # Its two editions disagree on the names of a subscription's operations.
        webhook = schemas["subscription"]["properties"]["objectOperations"]["items"]
        webhook["properties"]["operations"]["items"]["enum"] += ["GET", "POST", "PUT"]
        return
    # A ven or resource inherits two values of objectType, so that no reply can be valid.
    for name in ("ven", "resource"):
        request = schemas[f"Bl{name.title()}Request"]
        properties = request["properties"] | {"objectType": {"enum": [name.upper()]}}
        schemas[name]["allOf"][1] = request | {"properties": properties}
    # The alternatives overlap: any object with a programID is also an event. The discriminator is what decides.
    notified = schemas["notification"]["properties"]["object"]
    notified["oneOf"] = [
        {"allOf": [choice, {"properties": {"objectType": {"enum": [choice["$ref"].rpartition("/")[2].upper()]}}}]}
        for choice in notified["oneOf"]
    ]
