"""Feeds mutated messages to the decoder: each must give a value that can be written again, or a WireError.

Run from the checkout: python -m benchmarks.fuzz_decoder --seconds 600
"""

import argparse
import itertools
import json
import math
import random
import sys
import time
import traceback
from collections import Counter
from copy import deepcopy

from lxml import etree

from broker.oadr2 import wire
from tests.oadr2.codec.samples import MESSAGE_TYPES, distribution, random_value
from tests.oadr2.support.official import assert_valid

TEXTS = (
    *("", " ", "0", "-0", "+1", "-1", "1e", "1e999", "NaN", "inf", ".", "9" * 5000, "0" * 5000, "٣", "²"),
    *("\u00a0", "x-", "x-\u00a0"),
    *("P", "PT", "P1W", "1W", "P٣D", "PT0.1S", "P99999999999Y"),
    *("kWh", "MW", "K", "TRUE", "None", "%", "a b:c", "2.0a", "product"),
    *("0001-01-01T00:00:00+14:00", "9999-12-31T24:00:00Z", "2026-06-01T24:00:00Z"),
    *("-2026-06-01T00:00:00Z", "2026-02-30T00:00:00Z"),
)
SPLICES = (
    b"<",
    b"&",
    b"&#0;",
    b"&e;",
    b"\x00",
    b"\xff",
    b"<!--x-->",
    b"<![CDATA[<]]>",
    b"<?a?>",
    b"<a:b/>",
    b"<!DOCTYPE a>",
    b' xmlns="x"',
    b' xml:id="1"',
    b' xmlns:ei="}"',
)


def mutate_tree(rng: random.Random, root: etree._Element) -> None:
    nodes = list(root.iterdescendants())
    if not nodes:
        return
    node, other = rng.choice(nodes), rng.choice(nodes)
    parent = node.getparent()
    assert parent is not None
    match rng.randrange(8):
        case 0:
            parent.remove(node)
        case 1:
            other.addnext(deepcopy(node))
        case 2:
            parent.insert(0, node)
        case 3:
            node.tag = rng.choice((str(other.tag), etree.QName(node).localname, str(node.tag).lower()))
        case 4:
            node.set(rng.choice(("Id", "{http://www.w3.org/2001/XMLSchema-instance}nil")), rng.choice(("true", "a")))
        case 5:
            node[:], node.text = [], other.text
        case _:
            rng.choice([leaf for leaf in nodes if len(leaf) == 0]).text = rng.choice(TEXTS)


def mutated(rng: random.Random) -> bytes:
    message = distribution() if rng.random() < 0.2 else random_value(rng, rng.choice(MESSAGE_TYPES))
    profile = "2.0a" if message == distribution() and rng.random() < 0.4 else "2.0b"
    root = etree.fromstring(wire.encode(message, profile=profile))
    for _ in range(rng.randint(1, 3)):
        mutate_tree(rng, root)
    data = bytearray(etree.tostring(root, encoding="UTF-8", xml_declaration=True))
    if rng.random() < 0.25:
        at = rng.choice((rng.randrange(len(data)), data.find(b">", rng.randrange(len(data))) + rng.randint(0, 1)))
        data[at : at + rng.choice((0, 0, 1, 20))] = rng.choice((*SPLICES, rng.randbytes(2)))
    return bytes(data)


def outcome(data: bytes) -> str:
    try:
        decoded = wire.decode(data)
    except wire.WireError:
        return "refused"
    json.dumps(wire.as_json(decoded.message), allow_nan=False)
    if decoded.profile == "2.0b" and not decoded.fault:  # What is left may lack a part that the schema wants.
        written = wire.encode(decoded.message)
        if b"oadrGB" not in written:  # A feed is carried unread, so it is only as valid as it came.
            assert_valid(written)
    return "read"


def fuzz(seed: int, *, seconds: float = math.inf, cases: int | None = None) -> Counter[str]:
    """Counts the outcomes. A crash is printed with the name of its case, which alone determines its bytes."""
    outcomes, end = Counter[str](), time.monotonic() + seconds
    for case in itertools.islice(itertools.count(), cases):
        if time.monotonic() > end:
            break
        data = mutated(random.Random(f"{seed}/{case}"))
        try:
            outcomes[outcome(data)] += 1
        except Exception:
            outcomes["crashed"] += 1
            print(f"case {seed}/{case}:\n{traceback.format_exc(-2)[:900]}", file=sys.stderr)
    return outcomes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    counts = fuzz(arguments.seed, seconds=arguments.seconds)
    print(dict(counts))
    sys.exit(bool(counts["crashed"]))
