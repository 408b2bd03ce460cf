"""openleadr's VTN for the same schools, in a process of its own. It keeps events in memory, and stores no reading."""

import asyncio
import contextlib
import json
import sys
from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from benchmarks.scale.checks import require
from benchmarks.scale.portfolio import Portfolio
from benchmarks.scale.process import Family, spawned


@dataclass(frozen=True, slots=True)
class Peer:
    port: int
    family: Family
    process: asyncio.subprocess.Process

    async def dispatch(self, start: datetime, shares_kw: dict[str, float]) -> None:
        """Gives each VEN one event of an hour, in place of its last."""
        self.process.stdin.write(json.dumps([start.isoformat(), shares_kw]).encode() + b"\n")
        require(await self.process.stdout.readline(), "openleadr stopped")


@contextlib.asynccontextmanager
async def running(portfolio: Portfolio) -> AsyncIterator[Peer]:
    log = portfolio.folder / "peer.log"
    async with spawned(log, __name__, portfolio.folder) as process:
        fingerprints = {site.ven_id: next(iter(site.fingerprints), None) for site in portfolio.sites}
        process.stdin.write(json.dumps(fingerprints).encode() + b"\n")
        port = await process.stdout.readline()
        require(port, f"openleadr did not start: {log.read_text()}")
        yield Peer(int(port), Family(process.pid), process)


async def _serve(folder: Path) -> None:
    from openleadr import OpenADRServer

    vens = {
        ven_id: {"ven_id": ven_id, "ven_name": ven_id, "fingerprint": fingerprint, "registration_id": f"reg-{ven_id}"}
        for ven_id, fingerprint in json.loads(sys.stdin.readline()).items()
    }
    keys = {"http_cert": folder / "vtn.crt", "http_key": folder / "vtn.key", "http_ca_file": folder / "ca.crt"}
    server = OpenADRServer(
        "PEER",
        http_port=0,
        ven_lookup=lambda ven_id: vens.get(ven_id),
        verify_message_signatures=False,
        **(keys if keys["http_cert"].exists() else {}),
    )
    server.add_handler("on_update_report", lambda report: None)
    with contextlib.redirect_stdout(sys.stderr):
        await server.run()
    print(server.app_runner.addresses[0][1], flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        start, shares_kw = json.loads(line)
        server.events.clear()
        server.event_callbacks.clear()
        for ven_id, share_kw in shares_kw.items():
            interval = {"dtstart": datetime.fromisoformat(start), "duration": timedelta(hours=1)}
            intervals = [interval | {"signal_payload": share_kw}]
            server.add_event(ven_id, "LOAD_DISPATCH", "setpoint", intervals, lambda ven_id, event_id, opt_type: None)
        print("dispatched", flush=True)


if __name__ == "__main__":
    asyncio.run(_serve(Path(sys.argv[1])))
