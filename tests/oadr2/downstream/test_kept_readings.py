"""A reading that is stored in one round trip, from what the process has kept, is stored as the plain way stores it."""

import asyncio
import random
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from broker.oadr2 import wire
from broker.policy.metering.event_load import Grid
from broker.store.metering.pages import Page
from broker.transport.exchange import NOBODY, Peer, Request
from tests.support.reports import interval, offer, point, stored_kwh, update
from tests.support.rig import QUARTER, site
from tests.support.vtn import ALONE, replica, save_sites

SECOND = timedelta(seconds=1)
METERS = {
    "intervals": ([point("a")], QUARTER),
    "stamps": ([point("a")], None),
    "register": ([point("a", report_type="reading")], None),
    "two meters": ([point("a", source="a"), point("b", wire.KW, source="b")], None),
}


async def report(vtn, ven_id, request, intervals, now, peer=NOBODY):
    ids = {"report_specifier_id": request.report_specifier_id, "report_request_id": request.report_request_id}
    message = wire.UpdateReport("update", (wire.Report(created_at=now, intervals=tuple(intervals), **ids),), ven_id)
    return wire.decode(await vtn.handle(Request(wire.encode(message), peer, "EiReport"))).message.response


async def pages(rig, site_id):
    every = Page.between(900, rig.at("00:00", -6).timestamp(), rig.at("00:00", 2).timestamp())
    kinds = ("readings", "load")
    return [await rig.store.db.call("HGET", page.key(kind), site_id) for page in every for kind in kinds]


@pytest.fixture
def reads(rig, monkeypatch):
    """How often the calling task has asked Redis anything, apart from commits."""
    askers, call = [], rig.store.db.call
    monkeypatch.setattr(rig.store.db, "call", lambda *command: askers.append(asyncio.current_task()) or call(*command))
    return lambda: askers.count(asyncio.current_task())


@pytest.fixture
async def rig(make_rig):
    return await make_rig(settings=ALONE, sites=[site(1), site(2)])


@pytest.mark.parametrize("meters", METERS)
async def test_readings_are_stored_as_by_a_replica_that_has_kept_nothing(rig, reads, meters):
    schools, seasoned, dice = await rig.schools(), replica(rig), random.Random(meters)
    (points, duration), at, requests, quick = METERS[meters], rig.at("01:00", -4), None, 0
    for number in range(220):
        if not requests or dice.random() < 0.01:
            points = points if number < 150 else dice.choice(list(METERS.values()))[0]
            requests = [(await school.offer_reports([offer(*points)])).requests[0] for school in schools]
        if dice.random() < 0.02:
            grid, kept = Grid(at - dice.choice([2, 60]) * QUARTER, QUARTER, 1), rig.context.settings.retention
            await rig.store.telemetry.import_load(["S001", "S002"], grid, np.ones((2, 1)), kept, rig.clock.now())
        at += dice.choice([1] * 30 + [0, 2, 9]) * QUARTER
        late = dice.choice([0] * 30 + [1, 1, 3, 3, 50, 120]) * QUARTER
        start = at - late + dice.choice([0, 0, 0, 30, -2]) * SECOND
        values = {each.r_id: dice.choice([number + dice.random()] * 30 + [1e15]) for each in points}
        intervals, now = [interval(start, duration, **values)], rig.clock.now()
        before, vtn = reads(), replica(rig) if dice.random() < (0.5 if late else 0.02) else seasoned
        answer = await report(vtn, "VEN_S001", requests[0], intervals, now)
        quick += reads() == before
        assert answer == await report(replica(rig), "VEN_S002", requests[1], intervals, now)
        assert await pages(rig, "S001") == await pages(rig, "S002")
    assert 100 < quick < 200


@pytest.mark.parametrize(
    "change", ["retired", "rekeyed", "must sign", "unregistered", "offer withdrawn", "other venID"]
)
async def test_school_that_reports_in_one_round_trip_is_checked_as_any_other(rig, reads, change):
    school, vtn, peer = await rig.school(), replica(rig), Peer(rig.files.identity("S001").fingerprint)
    (request,) = (await school.offer_reports([offer(point("a"))])).requests
    first, second = await rig.store.sites.all()

    async def send(way, slot, ven_id="VEN_S001"):
        intervals = [interval(rig.at("08:00") + slot * QUARTER, a=slot + 1)]
        return await report(way, ven_id, request, intervals, rig.clock.now(), peer)

    for slot in range(3):
        await vtn.handle(Request(wire.encode(wire.Poll("VEN_S001")), peer))
        before = reads()
        assert (await send(vtn, slot)).ok
    assert reads() == before

    if change == "unregistered":
        await school.send(wire.CancelPartyRegistration("asked", school.registration_id, school.ven_id))
    elif change == "offer withdrawn":
        await school.offer_reports([])
    elif change == "rekeyed":
        await save_sites(rig, replace(first, fingerprints=()), replace(second, fingerprints=first.fingerprints))
    elif change != "other venID":
        await save_sites(
            rig, replace(first, **{"retired": True} if change == "retired" else {"signatures": "required"}), second
        )
    ven_id = "VEN_S002" if change == "other venID" else "VEN_S001"
    answer = await send(vtn, 3, ven_id)
    assert not answer.ok
    assert answer == await send(replica(rig), 3, ven_id)
    assert await stored_kwh(rig, "08:00", 4) == [1, 2, 3, None]
    assert await rig.metric("readings_total", outcome="stored") == 3


@pytest.mark.parametrize("signed", [False, True])
async def test_reading_under_a_new_offer_is_not_judged_by_the_old(rig, signed):
    school = await rig.school(signed=signed)
    for slot, specifier in enumerate(["first", "first", "first", "second"]):
        if slot in (0, 3):
            (request,) = (await school.offer_reports([offer(point("a"), specifier=specifier)])).requests
        assert (await update(rig, school, request, interval(rig.at("08:00") + slot * QUARTER, a=1))).ok
    assert await stored_kwh(rig, "08:00", 4) == [1] * 4


async def test_school_that_only_reports_is_heard(rig):
    school = await rig.school()
    (request,) = (await school.offer_reports([offer(point("a"))])).requests
    await rig.restart()  # So that no other face has a hearing left to store.
    vtn = replica(rig)
    await vtn.handle(Request(wire.encode(wire.Poll(school.ven_id)), NOBODY))
    for _ in range(4):
        rig.clock.advance(QUARTER)
        now = rig.clock.now()
        assert (await report(vtn, school.ven_id, request, [interval(now - QUARTER, a=1)], now)).ok
        await vtn.last_seen.heartbeat()  # It must not put the poll's earlier time back.
        assert await rig.store.registrations.seen.get("S001") == pytest.approx(now.timestamp(), abs=60, rel=0)
