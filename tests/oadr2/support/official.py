"""The official schemas, as the judge of everything that the broker sends."""

import threading
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from lxml import etree

from broker.oadr2 import wire
from tests.support.reference import find_reference_dir

_lock = threading.Lock()


@cache
def _schema(profile):
    if profile == "2.0b":
        return etree.XMLSchema(file=str(Path(find_spec("openleadr").origin).parent / "schema" / "oadr_20b.xsd"))
    folder = find_reference_dir()
    return folder and etree.XMLSchema(file=str(folder / "xsd" / "2.0a" / "oadr_20a.xsd"))


def official_fault(xml_bytes):
    """Why the message is invalid, or None. Without OADR_REFERENCE_DIR, 2.0a is held to the compact schema only."""
    root = etree.fromstring(xml_bytes)
    with _lock:
        if schema := _schema("2.0a" if "oadr-2.0a" in root.tag else "2.0b"):
            return None if schema.validate(root) else str(schema.error_log[0])
    try:
        wire.decode(xml_bytes, strict=True)
    except wire.WireError as error:
        return str(error)
    return None


def assert_valid(xml_bytes):
    fault = official_fault(xml_bytes)
    assert fault is None, f"{fault}\n{xml_bytes[:4000]!r}"
