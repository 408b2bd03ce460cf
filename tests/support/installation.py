"""The files of a broker under test: settings, policy, roster and certificates."""

import csv
import json
from functools import cache

from pydantic import BaseModel

from broker.oadr2 import wire
from tests.support.pki import Pki

TOKEN = "operator-token"

PROGRAMS = [
    {
        "id": "shed",
        "strategy": "split",
        "match": {"mrid": "x-TPC-01"},
        "value_means": "reduction",
        "simple_levels": {0: 1, 0.5: 2, 0.9: 3},
    },
    {"id": "cycle", "strategy": "cycle", "match": {"mrid": "x-TPC-02"}, "simple_levels": {0: 0, 1: 1}},
    {"id": "temperature", "strategy": "relay", "match": {"mrid": "x-TPC-03"}, "simple_levels": {26: 1, 27: 2, 28: 3}},
]
"""Taipower's three plans, with no calendar and no limits."""


def site(number, capacity_kw=200, program="shed", **columns):
    """A roster row: site S001 with VEN_S001, and so on."""
    site_id = f"S{number:03}"
    row = {"site_id": site_id, "name": f"第{number}國小", "ven_id": f"VEN_{site_id}", "program": program}
    return row | {"capacity_kw": capacity_kw} | columns


SITES = [site(1, 200), site(2, 600), site(3, 1200)]


def merged(base, changes):
    """Sections are merged, and None removes a key."""
    result = dict(base)
    for key, value in changes.items():
        if value is None:
            result.pop(key, None)
        elif isinstance(value, dict):
            result[key] = merged(result.get(key, {}), value)
        else:
            result[key] = value
    return result


class Installation:
    def __init__(self, folder, key_type):
        self.folder = folder
        self.config = folder / "broker.yaml"
        self.pki = Pki(folder / "pki")
        kind = (lambda name: key_type.get(name, "ecc")) if isinstance(key_type, dict) else lambda _: key_type
        self.identity = cache(lambda name: self.pki.issue(name, key_type=kind(name)))
        """The certificate of a site ID, or of "vtn" or "ven" (the broker's two faces), or of "utility"."""

    def key_pair(self, name):
        tls = self.identity(name).tls
        return {"cert": tls.cert, "key": tls.key}

    def signer(self, name):
        return wire.Signer(*(path.read_bytes() for path in self.key_pair(name).values()))

    def write(self, settings, policy, sites):
        if not isinstance(policy, str):
            document = policy if isinstance(policy, dict) else {"timezone": "Asia/Taipei", "programs": policy}
            (self.folder / "policy.yaml").write_text(_yaml(document))
        policies = [policy if isinstance(policy, str) else "policy.yaml"]
        self.config.write_text(_yaml({"sites": "sites.csv", "policies": policies} | settings))
        rows = [{**row, "fingerprint": row.get("fingerprint", self._fingerprint(row))} for row in sites]
        with (self.folder / "sites.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list({name: None for row in [site(0), *rows] for name in row}))
            writer.writeheader()
            writer.writerows(rows)

    def _fingerprint(self, row):
        return self.identity(row["site_id"]).fingerprint


def _yaml(values):
    """JSON is YAML."""

    def plain(value):
        if isinstance(value, BaseModel):
            return {name: str(item) if name == "server" else item for name, item in value if item is not None}
        return str(value)

    return json.dumps(values, default=plain, indent=1, ensure_ascii=False)
