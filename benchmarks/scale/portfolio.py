"""The schools, and the files of a broker that serves them."""

import json
import ssl
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from broker import certificates
from broker.files.sites.roster import write_roster
from broker.policy.metering.event_load import Floats, Grid
from broker.policy.site import Site

TOKEN = "benchmark"
STEP = timedelta(minutes=15)

_SHED = {"id": "shed", "strategy": "split", "match": {"mrid": "x-TPC-01"}, "value_means": "reduction"}
_LIMITS = {"longest_event": "PT1H", "hours_per_period": 8, "events_per_day": 1, "rate_per_kwh": 4}
"""Taipower's, without its calendar, so that the benchmark runs on any day."""
_PROGRAM = _SHED | _LIMITS | {"baseline": {"method": "learned"}}


class Portfolio:
    def __init__(self, folder: Path, schools: int, *, tls: bool = False, openadr3_schools: int = 0) -> None:
        """`sites` are the 2.0b schools. Any on OpenADR 3 follow them in the roster."""
        self.folder = folder
        self.config = folder / "broker.yaml"
        self.tls = tls
        self.notify: dict[str, object] = {}
        self.upstream: dict[str, object] = {}
        self.capacity_kw = np.random.default_rng(0).lognormal(np.log(70), 0.55, schools).clip(10, 400).round()
        self.target_kw = float(round(self.capacity_kw.sum() / 2))
        self.sites = [
            Site(f"S{n:06}", f"第{n}國小", f"VEN_S{n:06}", "shed", capacity_kw, group=f"county-{n % 22}")
            for n, capacity_kw in enumerate(self.capacity_kw.tolist())
        ]
        if tls:
            self._issue_certificates()
        others = [
            Site(f"R{n:06}", f"第{n}國中", f"VEN_R{n:06}", "shed", 70, profile="3.1") for n in range(openadr3_schools)
        ]
        (folder / "sites.csv").write_bytes(write_roster([*self.sites, *others], "csv"))
        (folder / "policy.yaml").write_text(json.dumps({"timezone": "Asia/Taipei", "programs": [_PROGRAM]}))
        self.configure()

    @classmethod
    def of(cls, folder: Path, sites: list[Site]) -> "Portfolio":
        """A portfolio of these sites, in a new folder."""
        folder.mkdir()
        portfolio = cls(folder, len(sites))
        portfolio.sites, portfolio.capacity_kw = sites, np.array([site.capacity_kw for site in sites])
        portfolio.target_kw = float(round(portfolio.capacity_kw.sum() / 2))
        (folder / "sites.csv").write_bytes(write_roster(sites, "csv"))
        return portfolio

    def configure(self, utility_port: int | None = None, **downstream: object) -> None:
        """Every setting that is not named here keeps its default."""
        keys = {"cert": "vtn.crt", "key": "vtn.key", "ca": "ca.crt"}
        settings = {
            "sites": "sites.csv",
            "policies": ["policy.yaml"],
            "downstream": {
                "listen": "127.0.0.1:0",
                **({"tls": keys} if self.tls else {"insecure": True}),
                **downstream,
            },
            "ops": {"listen": "127.0.0.1:0", "token": TOKEN},
            "notify": self.notify,
        }
        if utility_port:
            settings["upstream"] = {"url": vtn_url(utility_port), "insecure": True} | self.upstream
        self.config.write_text(json.dumps(settings))

    def load_kw(self, grid: Grid) -> Floats:
        """By [school, slot]: the same daily curve for all, with 5% of noise."""
        days = (grid.start.timestamp() + np.arange(grid.slots) * grid.step.total_seconds()) / 86_400
        noise = np.random.default_rng(int(grid.start.timestamp())).normal(1, 0.05, (len(self.sites), grid.slots))
        return self.capacity_kw[:, None] * (2 + 0.5 * np.sin(2 * np.pi * days)) * noise

    def client_tls(self, site: Site | None) -> ssl.SSLContext | None:
        """Without a site it presents no certificate."""
        if not self.tls:
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_verify_locations(self.folder / "ca.crt")
        if site:
            context.load_cert_chain(*self._key_pair(site.id))
        return context

    def _issue_certificates(self) -> None:
        """RSA for the server, its dearer choice. ECC for the schools, since thousands of RSA keys take minutes."""
        authority = certificates.make_ca("Benchmark CA")
        authority.write(*self._key_pair("ca"))
        certificates.issue(authority, "vtn", hosts=["127.0.0.1"]).write(*self._key_pair("vtn"))
        for number, site in enumerate(self.sites):
            identity = certificates.issue(authority, site.id, key_type="ecc")
            identity.write(*self._key_pair(site.id))
            self.sites[number] = replace(site, fingerprints=(identity.fingerprint,))

    def _key_pair(self, name: str) -> tuple[Path, Path]:
        return self.folder / f"{name}.crt", self.folder / f"{name}.key"


def vtn_url(port: int) -> str:
    return f"http://127.0.0.1:{port}/OpenADR2/Simple/2.0b"


def quarter_hour() -> datetime:
    """The start of the present one."""
    now = datetime.now(UTC)
    return now.replace(minute=now.minute // 15 * 15, second=0, microsecond=0)
