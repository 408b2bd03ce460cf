"""The generated reference matches the models."""

from pathlib import Path

import pytest

from broker.files.reference import generate

GENERATED = generate()


@pytest.mark.parametrize("path", GENERATED)
def test_generated_file_is_current(path):
    committed = (Path(__file__).parents[2] / path).read_text(encoding="utf-8")
    assert committed == GENERATED[path], "run: python -m broker.files.reference"
