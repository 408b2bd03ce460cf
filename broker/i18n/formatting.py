"""Puts parameters into a template.

A template is a Python format string, such as `{kw:,.0f}`. `{name:quoted}` quotes what a user wrote, and
`{length_s:duration}` words a number of seconds. A list is joined as its language does: `{names}` with commas,
`{names:or}` as a choice, `{names:clauses}` with semicolons, and `{names:lines}` one to a line.
"""

from collections.abc import Mapping
from datetime import timedelta
from string import Formatter
from typing import Any, NamedTuple

from broker.i18n.catalogue import Language, Template

_LONGEST_QUOTE = 70


class _Separators(NamedTuple):
    comma: str
    last_choice: str
    clause: str


_SEPARATORS: dict[Language, _Separators] = {
    "en": _Separators(", ", " or ", "; "),
    "zh-TW": _Separators("、", " 或 ", "；"),
}


def fill(template: Template, params: Mapping[str, object], language: Language) -> str:
    """The sentence that a template makes of parameters that are already in its language."""
    if isinstance(template, dict):
        template = template["one" if params["count"] == 1 else "other"]
    return "".join(
        literal if name is None else literal + _format(params[name], spec or "", language)
        for literal, name, spec, _ in Formatter().parse(template)
    )


def _format(value: Any, spec: str, language: Language) -> str:
    if spec == "duration":
        return _duration(timedelta(seconds=value), language)
    if not isinstance(value, list):
        return quoted(str(value)) if spec == "quoted" else format(value, spec)
    separators = _SEPARATORS[language]
    if spec == "lines":
        return "\n".join(map(str, value))
    if spec == "clauses":
        return separators.clause.join(map(str, value))
    if spec == "or":
        choices = [str(item) for item in value]
        return separators.last_choice.join(filter(None, [separators.comma.join(choices[:-1]), *choices[-1:]]))
    return separators.comma.join(_format(item, spec, language) for item in value)


def _duration(length: timedelta, language: Language) -> str:
    if language == "en":
        return str(length)
    minutes, seconds = divmod(length.seconds, 60)
    hours, minutes = divmod(minutes, 60)
    amounts = {"天": length.days, "小時": hours, "分鐘": minutes, "秒": seconds}
    return " ".join(f"{amount} {unit}" for unit, amount in amounts.items() if amount) or "0 秒"


def quoted(text: str) -> str:
    """Shortens text and spells out what is invisible, so that it can stand in a one-line message."""
    shown = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text[:_LONGEST_QUOTE])
    return f'"{shown}{"…" if len(text) > _LONGEST_QUOTE else ""}"'
