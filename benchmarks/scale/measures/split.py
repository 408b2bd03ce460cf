"""The split at two sizes and beside the release's, a correction, and the console's data in the larger portfolio."""

import json
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks.scale import checks, release, served, splits
from benchmarks.scale.crowd import acceptance, this_second
from benchmarks.scale.figures import Figure, ratios
from benchmarks.scale.process import until
from benchmarks.scale.size import GROWTH, Size
from broker.oadr2 import wire
from broker.policy.dispatching.dispatch import Answer
from broker.store import batches

_PAGES = (
    "overview",
    "events",
    "events/{event}",
    "events/{event}/sites",
    "events/{past_event}/sites",
    "sites",
    "sites?q=1&link=online&sort=name",
    "sites/{site}",
    "sites/{site}/readings",
    "sites/{site}/events",
    "groups",
    "onboarding",
    "programs",
    "opt-outs?program=shed",
    "forecast",
    "meters",
    "settlements?program=shed",
    "periods",
    "notices",
    "certificates",
)
"""The routes behind the console's pages whose work could grow with the schools."""
_MOST_PAGE_MS = 300
_LOOKS = 4


class _Round(NamedTuple):
    """In seconds."""

    small: float
    large: float
    correction: float
    release: float | None


async def measure(size: Size, folder: Path) -> AsyncIterator[Figure]:
    small, large = size.schools, size.schools * GROWTH
    async with AsyncExitStack() as stack:
        earlier = None
        if source := release.unpack(folder):
            earlier = await stack.enter_async_context(
                release.running(source, splits.__name__, folder, size.days, large)
            )
        present = await stack.enter_async_context(splits.serving(folder, size.days, [small, large]))
        if earlier:
            await earlier.line()  # It is ready.
        rounds = []
        for number in range(size.rounds):
            release_s = float(await earlier.ask(large)) if earlier else None
            event, small_s = await present[small].split()
            await present[small].cancel(event)
            event, large_s = await present[large].split()
            rounds.append(_Round(small_s, large_s, await _correction(present[large], event), release_s))
            if number < size.rounds - 1:
                await present[large].cancel(event)
        for figure in _figures(rounds, small, large):
            yield figure
        async for figure in _pages(present[large].broker, event):
            yield figure


def _figures(rounds: list[_Round], small: int, large: int) -> list[Figure]:
    small_s, large_s, correction_s, release_s = zip(*rounds, strict=True)

    def ratio(name: str, above_s: list[float], below_s: list[float], most: float) -> Figure:
        return Figure(name, ratios(above_s, below_s), "×", most, f"{median(above_s):.3g} s to {median(below_s):.3g} s")

    name = "Event received until all can poll it"
    figures = [
        Figure(f"{name}, {small:,} schools", small_s, "s", 1),
        ratio(f"{name}, {large:,} to {small:,}", large_s, small_s, 11),
        ratio(f"A correction after one opt-out to the split, {large:,} schools", correction_s, large_s, 0.5),
    ]
    if None not in release_s:
        figures.append(ratio(f"{name}, {large:,}, to the release's", large_s, release_s, 0.5))
    return figures


async def _correction(timed: splits.Splits, event: wire.EiEvent) -> float:
    """All have accepted, and then the last school opts out. The seconds until the others can poll what replaces it."""
    broker, crowd, store = timed.broker, timed.crowd, timed.broker.store
    key, (*others, leaver) = (await broker.record(event)).key, broker.portfolio.sites
    for batch in batches(others):
        async with store.transaction() as tx:
            accepted = {f"1:{site.id}": Answer(1, 0, True, this_second()) for site in batch}
            store.dispatches.answers(key).put_many(tx, accepted)
    await broker.quiet()
    client = crowd.clients[-1]
    told = checks.dispatched(
        await client.send(wire.Service.EVENT, wire.encode(wire.RequestEvent("request", leaver.ven_id))),
        leaver.ven_id,
        event.start,
    )

    async def corrected() -> bool:
        return (await store.events.plans.get(key)).schools == len(others)  # It is saved after the last dispatch.

    started_s = time.perf_counter()
    checks.idle(await client.send(wire.Service.EVENT, wire.encode(acceptance(told, opt_in=False))), leaver.ven_id)
    await until(corrected, "the correction", 0.005)
    took_s = time.perf_counter() - started_s
    latest = await store.dispatches.latest(key)
    checks.require(any(dispatch.modification for dispatch, _ in latest.values()), "no school made up for the opt-out")
    await broker.check_shares([*(latest[site.id][0].steps[0].value for site in others), 0], broker.portfolio.target_kw)
    await broker.quiet()
    return took_s


async def _pages(broker: served.Broker, event: wire.EiEvent) -> AsyncIterator[Figure]:
    """The first look is held to the target. Later ones may be served from what it found."""
    site, oldest = broker.portfolio.sites[0], (await broker.store.events.starting())[0]
    names = {
        "event": (await broker.record(event)).key,
        "past_event": oldest.key,
        "site": site.id,
    }
    for page in _PAGES:
        await broker.quiet()
        looks_ms = []
        for _ in range(_LOOKS):
            started_s = time.perf_counter()
            reply = await broker.get(f"/api/v1/{page.format(**names)}")
            looks_ms.append((time.perf_counter() - started_s) * 1000)
        checks.require(json.loads(reply), f"{page} is empty")
        yield Figure(f"GET {page}", looks_ms[:1], "ms", _MOST_PAGE_MS, f"then {median(looks_ms[1:]):.0f} ms")
