"""Whatever the utility leaves out of a message, it is answered, and the good parts are acted on."""

from dataclasses import replace

import pytest

from broker.oadr2 import wire
from broker.simulator.events import shed_event
from tests.oadr2.support.omissions import omissions, without
from tests.support.rig import QUARTER, eventually


def request(name, specifier="energyReal"):
    return wire.ReportRequest(
        report_request_id=name,
        report_specifier_id=specifier,
        granularity=QUARTER,
        report_back_duration=QUARTER,
        payloads=(wire.SpecifierPayload("portfolio"),),
    )


async def answer(rig, data, kind):
    """Gives the bytes to the next poll, and waits for the broker's next message of that kind."""
    before = len(rig.utility.received_of(kind))
    rig.utility.queue(data)
    return (await eventually(lambda: rig.utility.received_of(kind)[before:]))[0]


async def test_whatever_a_report_request_lacks_the_one_beside_it_is_served(rig):
    await rig.registered()
    message = wire.CreateReport("asked", (request("first"), request("second")), rig.utility.ven_id)
    for path, data in omissions(message):
        reply = await answer(rig, data, wire.CreatedReport)
        repaired = path.endswith(("requestID", "readingType"))
        assert (reply.response.code, "second" in reply.pending) == (200 if repaired else 459, True), path


async def test_a_bad_request_in_the_answer_to_the_offer_spoils_no_other(make_rig):
    rig = await make_rig(start=False)
    registered = wire.RegisteredReport(wire.ok(), (request("bad"), request("good")))
    path = "oadrReportRequest/reportSpecifier/granularity"
    rig.utility.overrides[wire.RegisterReport] = lambda _: without(registered, path)
    await rig.start()
    (reply,) = await eventually(lambda: rig.utility.received_of(wire.CreatedReport))
    assert (reply.response.code, reply.pending) == (459, ("good",))
    assert "bad" in reply.response.description


async def test_whatever_an_event_lacks_the_one_beside_it_is_taken(rig):
    await rig.registered()
    first, second = (shed_event(rig.at(hour), kw=100) for hour in ("10:00", "14:00"))
    for number, (path, _) in enumerate(omissions(wire.DistributeEvent("R", "UTILITY", (first,)))):
        if path.startswith("oadrEvent/"):
            events = tuple(replace(each, modification_number=number) for each in (first, second))
            rig.utility.queue(without(wire.DistributeEvent("R", "UTILITY", events), path))
            assert (await eventually(lambda last=events[1]: rig.utility.answer_to(last))).code == 200, path


async def test_an_event_that_loses_its_id_is_reported_and_not_taken_for_cancelled(rig):
    school = await rig.school()
    event = rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    await eventually(lambda: rig.utility.answer_to(event))
    data = without(rig.utility.distribution(), "oadrEvent/eiEvent/eventDescriptor/eventID")
    reply = await answer(rig, data, wire.CreatedEvent)
    assert reply.response.code == 459 and "eventID" in reply.response.description
    (record,) = await rig.store.events.open()
    assert not record.event.cancelled
    assert (await rig.dispatch(school)).status is wire.EventStatus.FAR


@pytest.mark.parametrize(
    ("message", "path", "kind"),
    [
        (wire.DistributeEvent("R", "UTILITY"), "vtnID", wire.CreatedEvent),
        (wire.CreateReport("R", (request("only"),)), "oadrReportRequest", wire.CreatedReport),
        (wire.CancelReport("R", ("any",)), "reportToFollow", wire.CanceledReport),
        (wire.CancelPartyRegistration("R", "any"), "registrationID", wire.CanceledPartyRegistration),
    ],
)
async def test_a_polled_request_that_cannot_be_read_at_all_is_answered(rig, message, path, kind):
    await rig.registered()
    response = (await answer(rig, without(message, path), kind)).response
    assert (response.code, response.request_id) == (459, "R") and path in response.description


async def test_the_utilitys_own_error_is_shown_though_its_message_is_invalid(make_rig):
    rig = await make_rig(start=False)
    refusal = wire.CreatedPartyRegistration(wire.EiResponse(463, "unknown certificate"), "UTILITY")
    rig.utility.overrides[wire.CreatePartyRegistration] = lambda _: without(refusal, "vtnID")
    await rig.start()
    troubles = await eventually(rig.store.utility.failures.all)
    assert "463 unknown certificate" in str(troubles)
