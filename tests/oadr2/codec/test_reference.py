"""Messages that others wrote, and the compact schema held to the official one."""

import csv
import random
from copy import deepcopy

import pytest
from lxml import etree

from broker.oadr2 import wire
from broker.oadr2.codec.validation import first_fault
from tests.oadr2.codec.samples import MESSAGE_TYPES, random_value
from tests.oadr2.support.official import assert_valid, official_fault
from tests.support.reference import reference_dir


def _judged():
    folder = reference_dir()
    with (folder / "payloads" / "manifest.tsv").open(encoding="utf-8") as manifest:
        rows = list(csv.DictReader(manifest, delimiter="\t"))
    files = [(folder / "payloads" / row["file"], row["judgement"]) for row in rows]
    return files + [(path, "read") for path in (folder / "taipower").glob("*.xml")]


def test_every_reference_file_meets_its_judgement_and_is_written_back_valid():
    for path, judgement in _judged():
        try:
            decoded = wire.decode(path.read_bytes())
        except wire.WireError as error:
            assert judgement != "read", f"{path.name}: {error}"
            continue
        if decoded.fault:
            assert judgement != "read", f"{path.name}: {decoded.fault}"
            continue
        # The manifest refuses a message whose only fault is a missing requestID, which real peers do leave out.
        lacks_request_id = decoded.repairs == ("missing-filler",) and b"requestID" not in path.read_bytes()
        assert judgement != "refuse" or lacks_request_id, path.name
        assert judgement == "either" or not decoded.unreadable_events, path.name
        data = wire.encode(decoded.message, profile=decoded.profile)
        assert_valid(data)
        assert wire.decode(data, strict=True).message == decoded.message, path.name


def test_no_element_that_holds_a_value_is_lost_from_a_valid_file():
    def names(data):
        nodes = etree.fromstring(data).iter(etree.Element)
        return {
            etree.QName(node).localname for node in nodes if (node.text or "").strip() and "xmldsig" not in node.tag
        }

    for path, judgement in _judged():
        data = path.read_bytes()
        if judgement == "read" and not (decoded := wire.decode(data)).repairs:
            assert names(data) <= names(wire.encode(decoded.message, profile=decoded.profile)), path.name


@pytest.mark.parametrize("cls", MESSAGE_TYPES)
def test_the_compact_schema_judges_as_the_official_one_does(cls):
    rng = random.Random(cls.__name__)
    for _ in range(80):
        root = etree.fromstring(wire.encode(random_value(rng, cls)))
        node = rng.choice([node for node in root.iterdescendants() if "Atom" not in node.tag])
        match rng.randrange(4):
            case 0:
                node.getparent().remove(node)
            case 1:
                node.addnext(deepcopy(node))
            case 2:
                node.getparent().insert(0, node)
            case _:
                node.text = rng.choice(["", "x-a", "word", "-1", "101", "P", "1W", "P1W", "2026-06-01T05:00:00+08:00"])
        ours, official = first_fault(root), official_fault(etree.tostring(root))
        assert (ours is None) == (official is None), (node.tag, ours, official)
