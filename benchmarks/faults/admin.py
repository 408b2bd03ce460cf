"""The operator of the fault run, who uses the API of any replica and tries again until it answers."""

import asyncio
import contextlib
import csv
import io
from datetime import datetime
from http import HTTPStatus
from typing import Any

import aiohttp

from benchmarks.faults.cluster import Cluster
from benchmarks.faults.ledger import INTERVAL, Ledger, Line, Payment, Reading, usual_wh
from benchmarks.faults.processes import until
from broker.policy.timeline import DAY, MINUTE
from tests.support.installation import TOKEN

_IMPORT_EVERY_S = 30
_IMPORT_AHEAD = 4 * MINUTE
_TRY_AGAIN = (HTTPStatus.CONFLICT, HTTPStatus.SERVICE_UNAVAILABLE)


class Admin:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster

    async def call(self, method: str, path: str, **request: Any) -> Any:
        """The answer's JSON or text. Any refusal but "not now" ends the run."""

        async def answered() -> Any:
            url = f"http://{self._cluster.chance.choice(self._cluster.replicas).ops}/api/v1/{path}"
            options = {"headers": {"Authorization": f"Bearer {TOKEN}"}, "timeout": aiohttp.ClientTimeout(60)}
            with contextlib.suppress(aiohttp.ClientError, TimeoutError):
                async with aiohttp.request(method, url, **options, **request) as response:
                    if response.ok:
                        return await (response.json() if "json" in response.content_type else response.text())
                    if response.status not in _TRY_AGAIN:
                        raise RuntimeError(f"{method} {url}: {response.status} {await response.text()}")
            return None

        await self._cluster.upgraded.wait()
        return await until(answered, every_s=1)

    async def keep_importing(self, ledger: Ledger, ending: asyncio.Event) -> None:
        """Imports yesterday's load a few minutes at a time, just ahead of the events whose baseline it is."""
        clock = self._cluster.clock
        since = clock.now().replace(second=0, microsecond=0) - DAY - MINUTE
        while not ending.is_set():
            minutes = [
                since + number * MINUTE for number in range((clock.now() - DAY + _IMPORT_AHEAD - since) // MINUTE)
            ]
            if len(minutes) > 1:  # One row does not show the step.
                await self._import(ledger, minutes)
                since = minutes[-1]  # Files overlap, and the later one counts.
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(ending.wait(), _IMPORT_EVERY_S)

    async def close_period(self, program: str, ledger: Ledger) -> None:
        period = str(self._cluster.clock.now().astimezone(self._cluster.zone).year)
        await self.call("POST", "periods/close", json={"program": program, "period": period, "early": True})
        lines = await self._lines(program)
        ledger.closed[program] = _booked(lines)
        ledger.closed_incomplete |= {line for line in ledger.closed[program] if lines[line]["coverage"] != 1}

    async def read_books(self, ledger: Ledger) -> None:
        """Notes the readings and the payments as the broker now gives them."""
        today = self._cluster.clock.now().astimezone(self._cluster.zone).date()
        exported = await self.call("GET", "readings", params={"from": str(today - DAY), "to": str(today)})
        ledger.exported_wh = {
            Reading(row["site_id"], datetime.fromisoformat(row["start"])): round(float(row["kwh"]) * 1000)
            for row in csv.DictReader(io.StringIO(exported.removeprefix("\ufeff")))
        }
        ledger.paid = {}
        for program in ledger.closed:
            lines = await self._lines(program)
            ledger.closed_at_the_end[program] = _booked(lines)
            ledger.paid |= {line: _with_adjustments(figures) for line, figures in lines.items()}

    async def _import(self, ledger: Ledger, minutes: list[datetime]) -> None:
        cluster, slots = self._cluster, MINUTE // INTERVAL
        each_wh = {
            Reading(row["site_id"], start): usual_wh(cluster.chance) for row in cluster.sites for start in minutes
        }
        rows = (f"{site_id},{start.isoformat()},{wh * slots / 1000}" for (site_id, start), wh in each_wh.items())
        await self.call("POST", "readings", params={"stamps": "start"}, data="\n".join(("site_id,start,kwh", *rows)))
        ledger.imports += 1
        for (site_id, start), wh in each_wh.items():
            ledger.imported_wh |= {Reading(site_id, start + slot * INTERVAL): wh for slot in range(slots)}

    async def _lines(self, program: str) -> dict[Line, dict[str, Any]]:
        found = await self.call("GET", "settlements/download", params={"program": program, "format": "json"})
        return {
            Line(event["event_id"], school["site_id"]): school
            for event in found["settlements"]
            for school in event["schools"]
        }


def _booked(lines: dict[Line, dict[str, Any]]) -> dict[Line, Payment]:
    return {
        line: Payment(_total(figures, "delivered_kwh"), _total(figures, "payment"))
        for line, figures in lines.items()
        if figures["outcome"]
    }


def _with_adjustments(figures: dict[str, Any]) -> Payment:
    return Payment(_total(figures, "delivered_kwh", "adjustment_kwh"), _total(figures, "payment", "adjustment"))


def _total(figures: dict[str, Any], *names: str) -> float:
    return sum(figures[name] for name in names if figures[name] not in (None, "unknown"))
