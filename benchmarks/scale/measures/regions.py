"""Three regional brokers under one, beside one broker with all their schools."""

import asyncio
import time
from collections.abc import AsyncIterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks.scale import checks, served, tiers
from benchmarks.scale.crowd import acceptance, reading, this_second
from benchmarks.scale.figures import Figure, ratios
from benchmarks.scale.portfolio import STEP, Portfolio
from benchmarks.scale.process import until
from benchmarks.scale.size import Size
from benchmarks.scale.tiers import Region, Tiers
from broker.oadr2 import wire
from broker.policy.metering.event_load import Grid
from broker.policy.timeline import HOUR
from broker.simulator.events import shed_event
from broker.store import batches
from broker.store.records.events import EventRecord, Plan

_OPTING_OUT = 0.7
"""Of one region's schools. The rest cannot give its share, which is half of its capacity."""
_DEADBAND = 0.01
"""The default: a gap this small is left alone."""
_LOOK_EVERY_S = 0.01


class _Round(NamedTuple):
    """In seconds."""

    flat: float
    tiered: float
    splits: float
    """The top's split and the slowest region's, without the wait for that region's poll."""
    shortfall: float


class _Decided(NamedTuple):
    record: EventRecord
    plan: Plan


async def measure(size: Size, folder: Path) -> AsyncIterator[Figure]:
    checks.require(size.schools >= 10, "this measure needs at least 10 schools")
    portfolio = Portfolio(folder, size.schools)
    async with tiers.region(portfolio, size.days) as flat, tiers.running(folder, portfolio.sites, size) as both:
        yield await _energy(flat, both)
        rounds = []
        for number in range(size.rounds):
            event = shed_event(this_second() + HOUR * (number + 1), portfolio.target_kw)
            rounds.append(await _round(flat, both, event, both.regions[number % len(both.regions)]))
            if number < size.rounds - 1:  # A school takes one event a day.
                await _cancel(flat, both, event)

    flat_s, tiered_s, splits_s, shortfall_s = zip(*rounds, strict=True)
    polls = f"regions poll every {both.poll_every_s} s"
    yield Figure(f"Event received until all {size.schools:,} can poll it, two tiers", tiered_s, "s", note=polls)
    for name, above_s in (("The same to one broker's", tiered_s), ("The same without the wait for a poll", splits_s)):
        yield Figure(name, ratios(above_s, flat_s), "×", note=f"{median(above_s):.3g} s to {median(flat_s):.3g} s")
    note = f"{polls}, and report their capacity every {both.report_capacity_every_s} s"
    yield Figure("A region's opt-outs until the others' schools make them good", shortfall_s, "s", note=note)


async def _energy(flat: Region, both: Tiers) -> Figure:
    """Every school reports an interval to both deployments, and each utility must be told their sum to the Wh."""
    start = max(each.past.read_until for each in (flat, *both.regions))
    portfolio = flat.broker.portfolio
    energies_wh = (portfolio.load_kw(Grid(start, STEP, 1))[:, 0] * (STEP / HOUR) * 1000).round().tolist()
    by_school_wh = dict(zip(flat.crowd.ven_ids, energies_wh, strict=True))
    for each in (flat, *both.regions):
        (request,) = each.past.requests
        readings = [reading(name, request, start, by_school_wh[name] / 1000) for name in each.crowd.ven_ids]
        await each.crowd.report(readings)
        await each.broker.quiet()
    await both.ask_for_interval(start)
    for broker in (flat.broker, both.top):
        broker.utility.request_report(window=wire.TimeSpan(start, STEP))
    for broker in (flat.broker, both.top):
        told_wh = await _reported_wh(broker, start)
        checks.require(told_wh == sum(energies_wh), f"the utility was told {told_wh} Wh, not {sum(energies_wh)}")
    return Figure("A quarter hour's energy, through both tiers", [told_wh], "Wh", note="the schools' sum exactly")


async def _reported_wh(broker: served.Broker, start: datetime) -> int:
    async def complete() -> wire.Reading | None:
        found = broker.utility.readings["portfolio"].get(start)
        return found if found and found.confidence == 100 else None

    return round((await until(complete, "a report that covers every school")).value * 1000)


async def _round(flat: Region, both: Tiers, event: wire.EiEvent, failing: Region) -> _Round:
    target_kw = checks.share_kw(event)
    await flat.broker.quiet()
    await both.quiet()
    flat_s = await flat.broker.dispatch(event)
    checks.near(_sum_kw(await _accept(flat, event)), target_kw, "the sum of one broker's shares")
    await flat.broker.quiet()

    below = (_split_s(each, event) for each in both.regions)
    top_s, *regions_s = await asyncio.gather(both.top.dispatch(event), *below)
    tiered_s = time.perf_counter() - both.top.utility.distributed_at_s
    sent = [await _accept(each, event) for each in both.regions]
    checks.near(sum(map(_sum_kw, sent)), target_kw, "the sum of the regions' shares")
    shortfall_s = await _shortfall_s(both, event, failing)
    return _Round(flat_s, tiered_s, top_s + max(regions_s), shortfall_s)


async def _split_s(region: Region, event: wire.EiEvent) -> float:
    """Waits for the region's split. Returns the seconds from when it received its part of the event."""
    decided = await until(lambda: _decided(region, event), "a region's split", _LOOK_EVERY_S)
    return (datetime.now(UTC) - decided.record.received_at).total_seconds()


async def _shortfall_s(both: Tiers, event: wire.EiEvent, failing: Region) -> float:
    """Most of a region's schools opt out. The seconds from the last until the others' can poll what replaces it."""
    target_kw, schools = checks.share_kw(event), len(failing.crowd.ven_ids)
    leaving = round(schools * _OPTING_OUT)
    await _opt_out(failing, event, leaving)
    started_s = time.perf_counter()

    async def made_good() -> bool:
        found = [await _decided(each, event) for each in both.regions]
        if None in found or found[both.regions.index(failing)].plan.schools > schools - leaving:
            return False
        return sum(each.plan.committed_kw for each in found) >= (1 - _DEADBAND) * target_kw

    await until(made_good, "the shortfall to move", _LOOK_EVERY_S)
    took_s = time.perf_counter() - started_s
    asked_kw = 0.0
    for each in both.regions:
        asked_kw += _sum_kw((await _request_events(each, event))[leaving if each is failing else 0 :])
    checks.near(asked_kw, target_kw, "the sum of the remaining schools' shares", _DEADBAND)
    return took_s


async def _cancel(flat: Region, both: Tiers, event: wire.EiEvent) -> None:
    cancelled = replace(event, status=wire.EventStatus.CANCELLED)
    await asyncio.gather(flat.broker.dispatch(cancelled), both.top.dispatch(cancelled))

    async def everywhere() -> bool:
        found = [await _decided(each, event) for each in both.regions]
        return all(each and each.record.event.cancelled for each in found)

    await until(everywhere, "the cancellation")


async def _decided(region: Region, event: wire.EiEvent) -> _Decided | None:
    """The region's part of the event, once its latest revision is split. A plan is saved after the last dispatch."""
    events = region.broker.store.events
    for record in await events.open():
        plan = await events.plans.get(record.key) if record.event.start == event.start else None
        if plan and plan.revision == record.event.revision:
            return _Decided(record, plan)
    return None


async def _accept(region: Region, event: wire.EiEvent) -> list[wire.EiEvent]:
    """Every school polls its dispatch, and opts in."""
    _, sent = await region.crowd.poll_event(event.start)
    await region.crowd.accept(sent)
    return sent


async def _opt_out(region: Region, event: wire.EiEvent, schools: int) -> None:
    """The first so many do. Each opt-out changes the others' dispatches, so some answer too late and must ask again."""
    crowd = region.crowd

    async def leave(number: int) -> None:
        client, ven_id = crowd.clients[number], crowd.ven_ids[number]
        while True:
            listed = await client.send(wire.Service.EVENT, wire.encode(wire.RequestEvent("request", ven_id)))
            answer = acceptance(checks.dispatched(listed, ven_id, event.start), opt_in=False)
            reply = await client.send(wire.Service.EVENT, wire.encode(answer))
            if wire.decode(reply).message.response.code != wire.Code.OUT_OF_SEQUENCE:
                return checks.idle(reply, ven_id)

    for batch in batches(range(schools), 32):
        await asyncio.gather(*map(leave, batch))


async def _request_events(region: Region, event: wire.EiEvent) -> list[wire.EiEvent]:
    ven_ids = region.crowd.ven_ids
    requests = [wire.encode(wire.RequestEvent("request", ven_id)) for ven_id in ven_ids]
    replies = (await region.crowd.send(wire.Service.EVENT, requests)).replies
    return [checks.dispatched(reply, ven_id, event.start) for ven_id, reply in zip(ven_ids, replies, strict=True)]


def _sum_kw(dispatches: list[wire.EiEvent]) -> float:
    return sum(map(checks.share_kw, dispatches))
