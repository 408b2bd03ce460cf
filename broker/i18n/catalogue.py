"""Finds the template of a code. Each language is a folder, and `roster.unknown_site` is a key of its roster.toml."""

import contextlib
import tomllib
from functools import cache
from pathlib import Path
from typing import Literal, get_args

Language = Literal["en", "zh-TW"]
Template = str | dict[str, str]
"""A format string, or the forms `one` and `other`, between which the parameter `count` chooses."""

LANGUAGES: tuple[Language, ...] = get_args(Language)
ENGLISH: Language = "en"


@cache
def catalogue(language: Language) -> dict[str, Template]:
    """Every template of a language, by code."""
    return {
        f"{path.stem}.{name}": template
        for path in Path(__file__).with_name(language).glob("*.toml")
        for name, template in tomllib.loads(path.read_text(encoding="utf-8")).items()
    }


def negotiate(wanted: str) -> Language:
    """The best language for an Accept-Language header, a language tag or a locale such as zh_TW.UTF-8."""
    best, best_weight = ENGLISH, 0.0
    for choice in wanted.lower().split(","):
        tag, _, weight = choice.replace(" ", "").partition(";q=")
        primary = tag.replace("_", "-").partition("-")[0]
        for language in LANGUAGES:
            with contextlib.suppress(ValueError):
                if language.partition("-")[0] == primary and float(weight or 1) > best_weight:
                    best, best_weight = language, float(weight or 1)
    return best
