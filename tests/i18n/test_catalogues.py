"""The source and the catalogues agree. A code is written as a literal, `Text("a.b", …)`, so that this can be read."""

import ast
from functools import cache
from pathlib import Path
from string import Formatter

import jinja2
import pytest

import broker
from broker.i18n import LANGUAGES
from broker.i18n.catalogue import catalogue


@cache
def uses():
    """The place, code and parameter names of each `Text(…)` in the source and its templates."""
    found = []
    for path in Path(broker.__file__).parent.rglob("*.py"):
        source = path.read_text()
        if "broker.i18n import" not in source:
            continue
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Text":
                code = getattr(node.args[0], "value", None)
                found.append((f"{path}:{node.lineno}", code, {keyword.arg for keyword in node.keywords}))
    for path in Path(broker.__file__).parent.rglob("templates/*.html"):
        for node in jinja2.Environment().parse(path.read_text()).find_all(jinja2.nodes.Call):
            if getattr(node.node, "name", None) == "Text":
                found.append((f"{path}:{node.lineno}", node.args[0].value, {keyword.key for keyword in node.kwargs}))
    return found


def parameters(template):
    if isinstance(template, dict):
        assert template.keys() == {"one", "other"}
        return {"count"} | parameters(template["one"]) | parameters(template["other"])
    return {name for _, name, _, _ in Formatter().parse(template) if name is not None}


@pytest.mark.parametrize("language", LANGUAGES)
def test_every_code_is_in_the_catalogue_with_the_parameters_that_it_is_given(language):
    known = {code: parameters(template) for code, template in catalogue(language).items()}
    assert [(place, code, given, known.get(code)) for place, code, given in uses() if known.get(code) != given] == []


@pytest.mark.parametrize("language", LANGUAGES)
def test_no_code_is_unused(language):
    assert catalogue(language).keys() - {code for _, code, _ in uses()} == set()
