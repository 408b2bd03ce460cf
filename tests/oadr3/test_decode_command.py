"""`decode` reads OpenADR 3."""

import json

import pytest
from typer.testing import CliRunner

from broker.cli.main import app
from broker.errors import BrokerError

EVENT = {
    "programID": "7",
    "priority": "1",
    "intervalPeriod": {"start": "2030-07-01T14:00:00+08:00", "duration": "P0Y0M0DT1H0M0S"},
    "intervals": [{"id": 0, "payloads": [{"type": "SIMPLE", "values": [2]}]}],
}


def decode(tmp_path, content, *options, encoding="utf-8"):
    (path := tmp_path / "event.json").write_text(json.dumps(content), encoding)
    return CliRunner().invoke(app, ["decode", str(path), *options])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_event_is_printed_as_understood_with_its_repairs(tmp_path, encoding):
    result = decode(tmp_path, EVENT, encoding=encoding)
    period = {"start": "2030-07-01T06:00:00Z", "duration": "PT1H"}
    assert json.loads(result.stdout) == EVENT | {"objectType": "EVENT", "priority": 1, "intervalPeriod": period}
    assert result.stderr == "repaired: number_as_text\n"


def test_strict_makes_no_repairs(tmp_path):
    assert "number_as_text" in str(decode(tmp_path, EVENT, "--strict").exception)


def test_an_unreadable_item_is_named_and_the_others_are_printed(tmp_path):
    result = decode(tmp_path, [EVENT | {"programID": "a b"}, EVENT])
    assert len(json.loads(result.stdout)) == 1
    assert isinstance(result.exception, BrokerError)
    assert 'item 1: programID is "a b"' in str(result.exception)


def test_a_json_file_that_starts_otherwise_is_not_taken_for_xml(tmp_path):
    (path := tmp_path / "event.json").write_text("// from the utility\n{}")
    assert "is not JSON" in str(CliRunner().invoke(app, ["decode", str(path)]).exception)
