"""The generated reference matches the models."""

import json
from pathlib import Path

import pytest

from broker.files.reference import generate

GENERATED = generate()


@pytest.mark.parametrize("path", GENERATED)
def test_generated_file_is_current(path):
    committed = (Path(__file__).parents[2] / path).read_text(encoding="utf-8")
    assert committed == GENERATED[path], "run: python -m broker.files.reference"


def test_an_editor_can_explain_every_key_of_a_policy():
    schema = json.loads(generate()["schemas/policy.schema.json"])
    sections = [schema, *schema["$defs"].values()]
    assert [key for each in sections for key, value in each["properties"].items() if "description" not in value] == []
