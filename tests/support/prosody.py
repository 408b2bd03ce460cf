"""A real Prosody on loopback, run from the configuration in deploy/.

Import the `prosody` fixture into a test module or its conftest.
"""

import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest

from benchmarks.ports import free_port
from broker.settings import Address, UtilityXmpp, Xmpp
from tests.support.pki import Pki

DEPLOYED = Path(__file__).parents[2] / "deploy" / "prosody"
DOMAIN = "localhost"
VTN_JID = f"vtn@{DOMAIN}/broker"


class Prosody:
    """Admits any certificate from `pki`, as the user that its Common Name gives. The user `vtn` is the VTN."""

    def __init__(self, folder: Path, pki: Pki):
        self.pki = pki
        self.log = folder / "prosody.log"
        self._folder = folder
        self.address = Address("127.0.0.1", free_port())
        shutil.copytree(DEPLOYED, folder)
        tls = pki.issue(DOMAIN).tls
        (folder / "certs").mkdir()
        for source, name in [(tls.cert, "xmpp.crt"), (tls.key, "xmpp.key"), (tls.ca, "schools-ca.crt")]:
            shutil.copy(source, folder / "certs" / name)
        (folder / "loopback.cfg.lua").write_text(
            f'run_as_root = true\ninterfaces = {{ "127.0.0.1" }}\ndata_path = [[{folder}]]\n'
            f'log = {{ info = [[{self.log}]] }}\nInclude "prosody.cfg.lua"\n'
        )

    def vtn(self) -> Xmpp:
        return Xmpp(jid=VTN_JID, server=self.address, tls=self.pki.issue("vtn").tls)

    def ven(self, user, *, vtn_jid=VTN_JID, **certificate) -> UtilityXmpp:
        tls = self.pki.issue(user, **certificate).tls
        return UtilityXmpp(jid=f"{user}@{DOMAIN}/client", vtn_jid=vtn_jid, server=self.address, tls=tls)

    def start(self):
        environment = {
            "OADR_XMPP_DOMAIN": DOMAIN,
            "OADR_XMPP_FOLDER": str(self._folder),
            "OADR_XMPP_PORT": str(self.address.port),
            "OADR_XMPP_VTN": "vtn",
        }
        with self.log.open("a") as output:
            self.process = subprocess.Popen(
                ["prosody", "-F", "--config", self._folder / "loopback.cfg.lua"],
                env=os.environ | environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        deadline = time.monotonic() + 30
        while self.process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(self.address) == 0:
                    return
            time.sleep(0.02)
        self.stop()
        raise RuntimeError(f"Prosody did not start:\n{self.log.read_text()}")

    def stop(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def prosody(tmp_path):
    if not shutil.which("prosody"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Prosody is not installed (apt-get install prosody)")
    server = Prosody(tmp_path / "prosody", Pki(tmp_path / "xmpp-pki"))
    server.start()
    yield server
    server.stop()
