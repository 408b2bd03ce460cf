"""The `init` command: a folder that `serve` can run as it is."""

import os
import secrets
import shlex
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

import typer

from broker.cli.output import say
from broker.errors import BrokerError
from broker.i18n import Text
from broker.shipped import POLICIES

_FILES = ("broker.yaml", "sites.csv", "policy.yaml", "event.xml", "certs")
_SCHOOLS = (
    ("S001", "大安國小", "shed", 200, "north"),
    ("S002", "中山國中", "shed", 600, "north"),
    ("S003", "光華國中", "shed", 1200, "south"),
    ("S004", "成功國小", "cycle", 150, "north"),
    ("S005", "仁愛國小", "cycle", 180, "south"),
    ("S006", "信義國中", "temperature", 300, "south"),
)

_SETTINGS = """\
# Paths are relative to this file, and durations are ISO 8601 (PT15M is 15 minutes).
# The environment overrides any value, as in OADR_BROKER_REDIS__URL.

data_dir: data                  # the embedded server keeps its files here
# redis:
#   url: redis://localhost:6379 # use your own Redis or Valkey instead

sites: sites.csv                # CSV or xlsx; imported at start when it has changed
policies: [policy.yaml]         # files, or shipped policies such as taipower-schools

# The face that schools see. The certificates under certs/ are for tests: replace them before going live.
downstream:
  vtn_id: AGGREGATOR
  listen: 127.0.0.1:8443        # 0.0.0.0 lets other machines connect
  poll_every: PT1M
  offline_after: PT5M           # a school unheard for this long gets no share of an event
  tls:
    cert: certs/vtn.crt
    key: certs/vtn.key
    ca: certs/schools-ca.crt    # a school also needs its fingerprint on the roster

# The face that the utility sees. Schools are served even while it cannot be reached.
upstream:
  url: https://localhost:8445/OpenADR2/Simple/2.0b
  ven_name: aggregator
  # ven_id: AGG_1               # if the utility assigned one
  tls:
    cert: certs/ven.crt
    key: certs/ven.key
    ca: certs/utility-ca.crt

telemetry:
  interval: PT15M               # asked of schools, and the finest step offered to the utility
  grace: PT2M                   # how long a roll-up waits for late schools

ops:
  listen: 127.0.0.1:9090        # the console, /api/v1, /metrics, /healthz and /readyz
  token: "{token}"  # the console's password; keep it secret
"""


def init(directory: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write to.")]) -> None:
    """Write working settings, a roster, a policy, a sample event and test certificates."""
    config = shlex.quote(str(write_starter(directory)))
    event = shlex.quote(str(directory / "event.xml"))
    say(Text("result.init", folder=str(directory), config=config, event=event))


def write_starter(directory: Path, *, key_type: Literal["rsa", "ecc"] = "rsa") -> Path:
    """Writes the folder and returns its broker.yaml.

    Under certs/ go NAME.crt and NAME.key for schools-ca, vtn, utility-ca, ven, utility (a test utility's server
    certificate) and schools/SITE_ID.
    """
    from broker.certificates import issue, make_ca
    from broker.files.spreadsheets.table import write_table

    if taken := [name for name in _FILES if os.path.lexists(directory / name)]:
        raise BrokerError(Text("command.folder_in_use", folder=str(directory), files=taken))

    hosts = ("localhost", "127.0.0.1", "::1")
    schools_ca, utility_ca = (make_ca(f"Test {side} CA", key_type=key_type) for side in ("schools", "utility"))
    identities = {
        "schools-ca": schools_ca,
        "vtn": issue(schools_ca, "AGGREGATOR", key_type=key_type, hosts=hosts),
        "utility-ca": utility_ca,
        "ven": issue(utility_ca, "aggregator", key_type=key_type, hosts=hosts),
        "utility": issue(utility_ca, "Test utility", key_type=key_type, hosts=hosts),
    }
    rows = []
    for site_id, name, program, capacity_kw, group in _SCHOOLS:
        school = identities[f"schools/{site_id}"] = issue(schools_ca, f"VEN_{site_id}", key_type=key_type)
        rows.append((site_id, name, f"VEN_{site_id}", program, capacity_kw, school.fingerprint, group))
    header = ("site_id", "name", "ven_id", "program", "capacity_kw", "fingerprint", "group")
    settings = _SETTINGS.format(token=secrets.token_urlsafe(24))

    _create(directory / "sites.csv", write_table(header, rows, "csv"))
    _create(directory / "policy.yaml", (POLICIES / "taipower-schools.yaml").read_bytes())
    _create(directory / "event.xml", _sample_event())
    for name, identity in identities.items():
        identity.write(directory / "certs" / f"{name}.crt", directory / "certs" / f"{name}.key")
    _create(directory / "broker.yaml", settings.encode(), mode=0o600)  # it holds the token
    return directory / "broker.yaml"


def _sample_event() -> bytes:
    """The utility asks for 1,000 kW on a school day in season. It is indented, to be edited."""
    from lxml import etree

    from broker.oadr2 import wire
    from broker.simulator.events import shed_event

    start = datetime(2027, 6, 18, 10, tzinfo=ZoneInfo("Asia/Taipei"))
    event = shed_event(start, kw=1000, event_id="sample")
    message = wire.encode(wire.DistributeEvent(wire.RequestId("sample"), wire.VtnId("UTILITY"), (event,)))
    return etree.tostring(etree.fromstring(message), encoding="UTF-8", xml_declaration=True, pretty_print=True)


def _create(path: Path, content: bytes, mode: int = 0o644) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content)
    except OSError as error:
        raise BrokerError(Text("command.folder_not_writable", file=str(path), reason=str(error.strerror))) from None
