"""Whatever a school leaves out of a message or gets wrong in it, it is answered, and the good parts are acted on."""

import math

import pytest

from broker.oadr2 import wire
from broker.simulator.events import temperature_event
from tests.oadr2.support.omissions import omissions, without
from tests.oadr2.support.reports import interval, offer, offering, point, stored_kwh, update
from tests.support.rig import QUARTER, eventually
from tests.support.vtn import ALONE, HOUR, opt, relayed


def readings(school, request, created_at, *intervals, **fields):
    ids = {"report_specifier_id": request.report_specifier_id, "report_request_id": request.report_request_id}
    reports = (wire.Report(**ids | fields, created_at=created_at, intervals=(each,)) for each in intervals)
    return wire.UpdateReport("R", tuple(reports), school.ven_id)


async def test_an_opt_out_with_no_target_keeps_the_school_out(make_rig):
    rig = await make_rig(sites=relayed(1))
    school = await rig.school()
    answer = await rig.post("EiOpt", without(opt(school, (rig.at("00:00"), 24 * HOUR)), "eiTarget"))
    assert answer.message.response.ok
    assert await rig.metric("repairs_total", face="downstream", repair="missing-filler") == 1
    event = rig.utility.issue(temperature_event(rig.at("10:00")))
    await eventually(lambda: rig.utility.answer_to(event))
    assert not await school.request_events()


async def test_whatever_a_report_lacks_the_one_beside_it_is_stored(make_rig):
    rig = await make_rig(settings=ALONE)
    school, (request,) = await offering(rig, offer(point()))

    def message(kwh):
        both = interval(rig.at("08:00"), energy=1), interval(rig.at("08:15"), energy=kwh)
        return readings(school, request, rig.clock.now(), *both)

    codes = {}
    for kwh, (path, _) in enumerate(omissions(message(0)), start=1):
        response = (await rig.post("EiReport", without(message(kwh), path))).message.response
        codes[path.rpartition("/")[2]] = response.code
        assert await stored_kwh(rig, "08:15", 1) == [kwh], path
    assert {name for name, code in codes.items() if code == 200} >= {"requestID", "rID", "reportRequestID"}
    assert codes["createdDateTime"] == codes["value"] == codes["reportSpecifierID"] == 459
    assert "was not read" in (await rig.store.journal.of("S001"))[0].error


async def test_every_omission_from_every_request_is_answered_with_its_cause(make_rig):
    rig = await make_rig(settings=ALONE)
    school = await rig.school()
    ven_id, answered = school.ven_id, wire.EventResponse("E", 0, wire.OptType.OPT_IN)
    for message in (
        wire.Poll(ven_id),
        wire.RequestEvent("R", ven_id),
        wire.CreatedEvent(wire.ok(), ven_id, (answered,)),
        opt(school, (rig.at("10:00"), HOUR), (rig.at("14:00"), HOUR)),
        wire.CancelOpt("R", "opt", ven_id),
        wire.RegisterReport("R", (offer(point()), offer(point(), specifier="second")), ven_id),
        wire.CreatedReport(wire.ok(), (), ven_id),
        wire.CancelReport("R", ("any",), ven_id=ven_id),
        wire.CreatePartyRegistration("R", ven_id=ven_id, http_pull_model=True),
    ):
        for path, data in omissions(message):
            answer = await rig.post(wire.service_of(message), data)
            if answer.status == 200:
                assert answer.message.response.ok or answer.message.response.description, path
            else:
                assert (answer.status, b"xpected" in answer.body) == (406, True), path


@pytest.mark.parametrize("bad", [math.nan, math.inf])
async def test_one_bad_value_in_a_batch_loses_only_itself(make_rig, bad):
    rig = await make_rig(settings=ALONE)
    school, (request,) = await offering(rig, offer(point("a", source="a"), point("b", source="b")))
    start = rig.at("08:00")
    batch = [interval(start + n * QUARTER, a=value, b=2) for n, value in enumerate((1, bad, 3))]
    response = await update(rig, school, request, *batch)
    assert response.code == 454 and "T00:15" in response.description
    assert await stored_kwh(rig, "08:00", 3) == [3, None, 5]
    assert [await rig.metric("readings_total", outcome=name) for name in ("stored", "refused")] == [5, 1]
    await update(rig, school, request, interval(start + QUARTER, a=2))
    assert await stored_kwh(rig, "08:15", 1) == [4]


async def test_an_unknown_report_or_data_point_or_an_undated_interval_spoils_no_other(make_rig):
    rig = await make_rig(settings=ALONE)
    school, (request,) = await offering(rig, offer(point()))
    now = rig.clock.now()
    good = readings(school, request, now, interval(rig.at("08:00"), energy=1, volts=220), interval(None, energy=9))
    unknown = readings(school, request, now, interval(rig.at("08:15"), energy=2), report_specifier_id="other")
    reply = await school.send(wire.UpdateReport("R", unknown.reports + good.reports, school.ven_id))
    assert not reply.response.ok
    assert await stored_kwh(rig, "08:00", 2) == [1, None]
