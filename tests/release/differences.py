"""What a later version has lost of an earlier one. Additions are no loss."""

_LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minLength", "minItems")
_UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")


def lost_values(earlier, later, path=""):
    """The paths at which later JSON lacks or changes a value."""
    if isinstance(earlier, dict) and isinstance(later, dict):
        for name, value in earlier.items():
            yield from lost_values(value, later[name], f"{path}.{name}") if name in later else [f"{path}.{name}"]
    elif isinstance(earlier, list) and isinstance(later, list) and len(earlier) == len(later):
        for index, pair in enumerate(zip(earlier, later, strict=True)):
            yield from lost_values(*pair, f"{path}[{index}]")
    elif earlier != later:
        yield f"{path}: {earlier!r} became {later!r}"


class SchemaComparison:
    """Compares schemas whose references point into two documents.

    An input must still accept all that it did, and demand no more. An output must still hold every field that it did.
    """

    def __init__(self, earlier_document, later_document, *, is_input):
        self._documents, self._is_input = (earlier_document, later_document), is_input

    def losses(self, earlier, later, path=""):
        earlier_forms, later_forms = map(_alternatives, (earlier, later), self._documents)
        found = []
        for form in earlier_forms:
            found += min((list(self._losses_of_form(form, other, path)) for other in later_forms), key=len)
        return found

    def _losses_of_form(self, earlier, later, path):
        if not _types(earlier) <= _types(later):
            yield from [f"{path}: no longer {each}" for each in _types(earlier) - _types(later)]
        if (allowed := _choices(later)) is not None:
            yield from [f"{path}: no longer {each!r}" for each in _choices(earlier) or ["any"] if each not in allowed]
        for name, schema in earlier.get("properties", {}).items():
            kept = later.get("properties", {}).get(name)
            yield from [f"{path}.{name}: gone"] if kept is None else self.losses(schema, kept, f"{path}.{name}")
        for keyword in ("items", "additionalProperties"):
            if isinstance(earlier.get(keyword), dict) and isinstance(later.get(keyword), dict):
                yield from self.losses(earlier[keyword], later[keyword], f"{path}[]")
        was, now = set(earlier.get("required", ())), set(later.get("required", ()))
        if self._is_input:
            yield from [f"{path}.{name}: now required" for name in now - was]
            yield from _tightened(earlier, later, path)
        else:
            yield from [f"{path}.{name}: now optional" for name in was - now if name in later.get("properties", ())]


def _alternatives(schema, document):
    """The schema's branches, with references followed, and each with the keywords that stood beside it."""
    beside = {keyword: value for keyword, value in schema.items() if keyword not in ("$ref", "anyOf", "oneOf")}
    if "$ref" in schema:
        target = document
        for name in schema["$ref"].split("/")[1:]:
            target = target[name]
        return _alternatives(target | beside, document)
    branches = schema.get("anyOf") or schema.get("oneOf")
    return [form for each in branches for form in _alternatives(each | beside, document)] if branches else [schema]


def _types(schema):
    named = schema.get("type", ["array", "boolean", "null", "number", "object", "string"])
    types = {named} if isinstance(named, str) else set(named)
    return types | {"integer"} if "number" in types else types


def _choices(schema):
    return [schema["const"]] if "const" in schema else schema.get("enum")


def _tightened(earlier, later, path):
    for keywords, loosest in ((_LOWER_BOUNDS, min), (_UPPER_BOUNDS, max)):
        for keyword in filter(later.__contains__, keywords):
            if keyword not in earlier or loosest(earlier[keyword], later[keyword]) != later[keyword]:
                yield f"{path}: {keyword} is now {later[keyword]}"
    if earlier.get("default") is not None:
        yield from lost_values(earlier["default"], later.get("default"), f"{path} default")
