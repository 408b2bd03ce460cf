"""Each reading is judged by the roster, the registration and the offer as they stand when it arrives."""

from dataclasses import replace

import pytest

from broker.oadr2 import wire
from broker.transport.exchange import NOBODY, Peer, Request
from tests.oadr2.support.reports import interval, offer, point, stored_kwh, update
from tests.support.rig import QUARTER, site
from tests.support.vtn import ALONE, replica, save_sites


async def report(vtn, ven_id, request, intervals, now, peer=NOBODY):
    ids = {"report_specifier_id": request.report_specifier_id, "report_request_id": request.report_request_id}
    message = wire.UpdateReport("update", (wire.Report(created_at=now, intervals=tuple(intervals), **ids),), ven_id)
    return wire.decode(await vtn.handle(Request(wire.encode(message), peer, "EiReport"))).message.response


@pytest.fixture
async def rig(make_rig):
    return await make_rig(settings=ALONE, sites=[site(1), site(2)])


@pytest.mark.parametrize(
    "change", ["retired", "rekeyed", "must sign", "unregistered", "offer withdrawn", "other venID"]
)
async def test_school_is_checked_again_at_every_reading(rig, change):
    school, vtn, peer = await rig.school(), replica(rig), Peer(rig.files.identity("S001").fingerprint)
    (request,) = (await school.offer_reports([offer(point("a"))])).requests
    first, second = await rig.store.sites.all()

    async def send(server, quarter, ven_id="VEN_S001"):
        intervals = [interval(rig.at("08:00") + quarter * QUARTER, a=quarter + 1)]
        return await report(server, ven_id, request, intervals, rig.clock.now(), peer)

    for quarter in range(3):
        await vtn.handle(Request(wire.encode(wire.Poll("VEN_S001")), peer))
        assert (await send(vtn, quarter)).ok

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
    for quarter, specifier in enumerate(["first", "first", "first", "second"]):
        if quarter in (0, 3):
            (request,) = (await school.offer_reports([offer(point("a"), specifier=specifier)])).requests
        assert (await update(rig, school, request, interval(rig.at("08:00") + quarter * QUARTER, a=1))).ok
    assert await stored_kwh(rig, "08:00", 4) == [1] * 4


async def test_school_that_only_reports_counts_as_seen(rig):
    school = await rig.school()
    (request,) = (await school.offer_reports([offer(point("a"))])).requests
    await rig.restart()  # So that no other process has a last-seen time left to store.
    vtn = replica(rig)
    await vtn.handle(Request(wire.encode(wire.Poll(school.ven_id)), NOBODY))
    for _ in range(4):
        rig.clock.advance(QUARTER)
        now = rig.clock.now()
        assert (await report(vtn, school.ven_id, request, [interval(now - QUARTER, a=1)], now)).ok
        await vtn.last_seen.heartbeat()  # It must not put the poll's earlier time back.
        assert await rig.store.registrations.seen.get("S001") == pytest.approx(now.timestamp(), abs=60, rel=0)
