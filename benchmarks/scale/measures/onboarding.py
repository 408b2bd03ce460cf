"""The onboarding checklist, for ten times the portfolio, when every school has done every step."""

import json
import time
from collections.abc import AsyncIterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import httpx

from benchmarks.scale import checks
from benchmarks.scale.figures import Figure
from benchmarks.scale.portfolio import TOKEN, Portfolio
from benchmarks.scale.size import Size
from broker.cli.store_access import attached, import_roster
from broker.clock import SteppedClock
from broker.context import Context
from broker.files.configuration import load_configuration
from broker.ops.web import web_app
from broker.policy.dispatching.dispatch import Answer
from broker.policy.metering.ingest import Watermark
from broker.policy.timeline import HOUR
from broker.store import batches
from broker.store.records.registrations import Registration

_LARGER = 10


async def measure(size: Size, folder: Path) -> AsyncIterator[Figure]:
    """The application is called in this process, so the times leave out only the socket."""
    schools = _LARGER * size.schools
    configuration, clock = load_configuration(Portfolio(folder, schools).config), SteppedClock(datetime.now(UTC))
    async with attached(configuration) as attached_context:
        context = replace(attached_context, clock=clock)
        await import_roster(context, configuration)
        transport, headers = httpx.ASGITransport(web_app(context)), {"Authorization": f"Bearer {TOKEN}"}
        async with httpx.AsyncClient(transport=transport, base_url="http://broker/api/v1", headers=headers) as api:
            drill = {"program": "shed", "intervals": [{"duration": "PT30M", "value": 100}]}
            await _complete_every_step(context, (await api.post("/events", json=drill)).json()["event_key"])
            clock.advance(HOUR)
            times_ms, cpu_ms = [], []
            for _ in range(1 + size.rounds):
                started_s, cpu_s = time.perf_counter(), time.process_time()
                answer = await api.get("/onboarding", params={"limit": 25})
                times_ms.append(1000 * (time.perf_counter() - started_s))
                cpu_ms.append(1000 * (time.process_time() - cpu_s))
                checks.require(json.loads(answer.content)["complete"] == schools, "a school is not ready")
    yield Figure(f"The onboarding checklist of {schools:,} schools", times_ms[1:], "ms", 300)
    yield Figure("The process's CPU in that", cpu_ms[1:], "ms")
    yield Figure("The first request after a start", times_ms[:1], "ms", note=f"CPU {cpu_ms[0]:.0f} ms")


async def _complete_every_step(context: Context, drill_key: str) -> None:
    store, now = context.store, context.clock.now()
    ids = [site.id for site in await store.sites.all()]
    for batch in batches(ids):
        async with store.transaction() as tx:
            store.registrations.table.put_many(tx, dict.fromkeys(batch, Registration("reg")))
            store.readings.watermarks.put_many(tx, dict.fromkeys(batch, Watermark(now.timestamp())))
            store.dispatches.answers(drill_key).put_many(tx, {f"1:{each}": Answer(1, 0, True, now) for each in batch})
    async with store.transaction() as tx:
        store.models.ready.put(tx, "shed", ids)
