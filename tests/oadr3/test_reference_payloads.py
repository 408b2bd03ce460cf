"""Other implementers' messages are read or clearly refused, and written back validly in both versions."""

import csv
import json
from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import replace

from broker.oadr3 import messages as m
from broker.oadr3.codec import decode, decode_file, encode, encode_request
from tests.oadr3.support.openapi import schema_faults
from tests.oadr3.support.timelines import with_timeline
from tests.support.reference import reference_dir

NOW = datetime(2030, 7, 1, tzinfo=UTC)
SCHEMAS = {kind: name.lower() for kind, name in m.OBJECT_TYPES.items()} | {
    m.NotificationObject: "notification",
    m.NotifiersReply: "notifiersResponse",
}
REFUSED = {
    "3.1/subscription-openleadr-L1378.json": "objectOperations[0].callbackUrl is missing",
    "3.1/subscription-openleadr-L1953.json": "objectOperations[0].callbackUrl is missing",
    "3.1/topics-guide-L279.json": "is no OpenADR 3 object",
    "3.1/topics-guide-L570.json": "is no OpenADR 3 object",
    "3.1/topics-priceserver-L59.json": "is no OpenADR 3 object",
}


@pytest.fixture(scope="module")
def samples():
    folder = reference_dir() / "openadr3" / "payloads"
    rows = csv.DictReader((folder / "manifest.tsv").read_text().splitlines(), delimiter="\t")
    return [row | {"body": (folder / row["file"]).read_bytes()} for row in rows]


def readable(samples):
    return [(row, decode_file(row["body"]).objects[0]) for row in samples if row["file"] not in REFUSED]


def as_stored(value):
    """The value with what a VTN would add."""
    if isinstance(value, m.NotificationObject):
        return replace(value, object=as_stored(value.object))
    added = {"id": "1", "created_date_time": NOW, "modification_date_time": NOW}
    added |= {"client_id": "client", "program_id": "1", "ven_id": "1"}
    return replace(value, **{name: new for name, new in added.items() if getattr(value, name, new) is None})


def test_each_is_read_as_its_kind_or_refused_with_a_cause(samples):
    for row, decoded in readable(samples):
        assert SCHEMAS[type(decoded.value)].startswith(row["object_type"]), row["file"]
    for row in samples:
        if row["file"] in REFUSED:
            with pytest.raises(m.JsonMessageError) as caught:
                decode_file(row["body"])
            assert REFUSED[row["file"]] in str(caught.value)


def test_checker_agrees_with_the_manifest(samples):
    mended = ("objectType: 'VEN'", "objectType: 'RESOURCE'", "objectOperations[]/operations[]: 'POST'")
    for row in samples:
        is_valid = row["valid"] == "yes" or row["why_not"].startswith(mended)
        faults = schema_faults(row["version"], row["schema_used"], json.loads(row["body"]))
        assert (not faults) == is_valid, (row["file"], faults)


def test_valid_ones_need_no_repair(samples):
    repaired = {
        repair
        for row, decoded in readable(samples)
        if row["valid"] == "yes"
        for repair in decode(row["body"], type(decoded.value), m.ApiVersion(row["version"])).repairs
    }
    # The schema allows years and unknown fields, so these are valid too.
    assert repaired == {"calendar_duration", "misplaced_descriptors", "field_name", "missing_object_type"}


@pytest.mark.parametrize("version", m.ApiVersion)
def test_each_is_written_back_validly(samples, version):
    for row, decoded in readable(samples):
        value = as_stored(decoded.value)
        if isinstance(value, m.NotifiersReply) and version == "3.0.1":
            continue
        if isinstance(value, m.EventObject) and version == "3.0.1":
            if not value.intervals:
                with pytest.raises(m.JsonMessageError, match="intervals is missing"):
                    encode(value, version)
                continue
            if value.interval_period or value.intervals[0].interval_period:
                value = with_timeline(value, m.place_event(value, first_seen=NOW, until=NOW + timedelta(days=1)))
        schema = SCHEMAS[type(value)]
        written = encode(value, version)
        assert schema_faults(version, schema, json.loads(written)) == [], row["file"]
        assert encode(decode(written, type(value), version).value, version) == written
        if isinstance(value, m.AddressableObject):
            schema += "Request" if version == "3.1" else ""
            assert schema_faults(version, schema, json.loads(encode_request(value, version))) == [], row["file"]
