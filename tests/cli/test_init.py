"""`init` writes a folder that works, and overwrites nothing."""

import json

import pytest

from broker.certificates import read_identity
from broker.cli.commands.init import init, write_starter
from broker.cli.commands.plan import plan
from broker.errors import BrokerError
from broker.files.configuration import load_configuration


def test_the_folder_covers_every_plan_with_real_fingerprints(tmp_path, capsys):
    folder = tmp_path / "new folder"
    init(folder)
    configuration = load_configuration(folder / "broker.yaml")
    assert {site.program for site in configuration.sites} == {"shed", "cycle", "temperature"}
    for site in configuration.sites:
        stem = folder / "certs" / "schools" / site.id
        assert site.fingerprints == (read_identity(stem.with_suffix(".crt"), stem.with_suffix(".key")).fingerprint,)
    assert f"serve --config '{folder}/broker.yaml'" in capsys.readouterr().out


def test_the_sample_utility_is_not_on_a_port_that_the_broker_may_open(tmp_path, monkeypatch):
    monkeypatch.setenv("OADR_BROKER_DOWNSTREAM__OPENADR3", "{}")
    settings = load_configuration(write_starter(tmp_path, key_type="ecc")).settings
    for listen in (settings.downstream.listen, settings.downstream.openadr3.listen, settings.ops.listen):
        assert f":{listen.port}/" not in str(settings.upstream.url)


def test_each_folder_has_its_own_token_and_only_its_owner_reads_secrets(tmp_path):
    first, second = (write_starter(tmp_path / name, key_type="ecc") for name in "ab")
    assert load_configuration(first).settings.ops.token != load_configuration(second).settings.ops.token
    assert {path.stat().st_mode & 0o777 for path in (first, *first.parent.rglob("*.key"))} == {0o600}


def test_nothing_is_written_beside_an_existing_file(tmp_path):
    (tmp_path / "policy.yaml").write_text("mine")
    with pytest.raises(BrokerError, match=r"already has policy\.yaml"):
        init(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(BrokerError, match="cannot be written"):
        write_starter(tmp_path / "file", key_type="ecc")


def test_the_sample_event_is_split_by_capacity_with_no_repair_or_warning(tmp_path, capsys):
    plan(write_starter(tmp_path, key_type="ecc"), tmp_path / "event.xml", as_json=True)
    printed = capsys.readouterr()
    (event,) = json.loads(printed.out)["events"]
    assert [each["values"] for each in event["dispatches"]] == [[100], [300], [600]]
    assert (event["warnings"], printed.err) == ([], "")
