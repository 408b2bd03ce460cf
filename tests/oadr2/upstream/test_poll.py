"""Polling: its rate, and what the broker does while the utility fails."""

import asyncio
import time
from datetime import timedelta
from http import HTTPStatus

import pytest

from broker.oadr2 import wire
from broker.simulator.events import shed_event
from tests.support.rig import QUARTER, eventually
from tests.support.upstream import HOUR, IN, answered, declining, distribution, failing, polled, troubled, untroubled


@pytest.mark.rule(500, 502, face="upstream")
async def test_it_empties_the_queue_at_once_and_then_keeps_to_the_utilitys_rate(make_rig):
    rig = await make_rig(start=False, settings={"upstream": {"poll_every": None}})
    utility, utility.poll_every = rig.utility, HOUR
    for number in range(3):
        utility.queue(wire.RegisterReport(f"offer-{number}", ()))
    utility.overrides[wire.Poll] = lambda poll: (
        answer if not isinstance(answer := utility.answer(poll), wire.Response) else utility.distribution(wire.ok())
    )
    event = utility.issue(shed_event(rig.at("10:00")))
    await rig.start()
    await answered(rig, event)
    await eventually(lambda: len(utility.received_of(wire.Poll)) >= 5)
    replies = [(each.response.request_id, each.ven_id) for each in utility.received_of(wire.RegisteredReport)]
    assert replies == [(f"offer-{number}", "AGG_1") for number in range(3)]

    # This utility answers every poll with its events. The second such answer shows that nothing is queued.
    await rig.restart()
    await eventually(
        lambda: len(utility.received_of(wire.RequestEvent)) == 2 and len(utility.received_of(wire.Poll)) >= 7
    )
    school = await rig.school()
    await rig.dispatch(school)
    await eventually(lambda: utility.answer_to(event).opt_type is IN)
    assert len(utility.received_of(wire.Poll)) == 7


async def test_it_backs_off_through_every_kind_of_failure_while_schools_are_served(make_rig, caplog):
    rig = await make_rig(settings={"upstream": {"timeout": "PT2S"}})
    utility, school = rig.utility, await rig.school()
    await polled(rig)
    utility.overrides[wire.Poll] = lambda _: b"<html>maintenance</html>"
    await troubled(rig, "link", "cannot be read")
    stalled = asyncio.Event()
    utility.overrides[wire.Poll] = lambda _: stalled.wait()
    assert (await school.report(rig.at("08:45"), QUARTER, 10)).response.ok
    await troubled(rig, "link", "no answer within 2 s")
    utility.overrides.clear()
    await untroubled(rig)
    stalled.set()

    waits_s = [record.retry_s for record in caplog.records if getattr(record, "duty", "") == "link"]
    assert 0.9 <= waits_s[0] <= 1.1 and 1.8 <= waits_s[1] <= 2.2
    assert len(utility.registrations) == 1


async def test_an_http_error_is_shown_with_the_code_and_text_in_its_body_and_retry_after_is_kept(rig):
    await polled(rig)
    body = wire.encode(wire.Response(wire.EiResponse(451, "contract suspended"))).decode()
    fail, times_s = failing(HTTPStatus.BAD_REQUEST, body, retry_after_s=2), []
    rig.utility.overrides[wire.Poll] = lambda poll: fail(times_s.append(time.monotonic()))
    await troubled(rig, "link", "HTTP 400", "451", "contract suspended")
    rig.utility.overrides[wire.Poll] = lambda poll: times_s.append(time.monotonic())
    await untroubled(rig)
    assert times_s[1] - times_s[0] >= 2


async def test_a_distribution_lost_in_a_failed_poll_is_asked_for_again(rig):
    utility, utility.repeat_after_s = rig.utility, None
    await rig.school()
    await polled(rig)

    def cut_short(poll):
        del utility.overrides[wire.Poll]
        return wire.encode(utility.answer(poll))[:-40]

    event, utility.overrides[wire.Poll] = utility.issue(shed_event(rig.at("10:00"), kw=100)), cut_short
    assert await answered(rig, event) == (200, IN)


async def test_a_failing_offer_or_request_keeps_no_event_away_and_is_tried_again(make_rig):
    rig = await make_rig(start=False)
    utility = rig.utility
    utility.overrides |= dict.fromkeys([wire.RegisterReport, wire.RequestEvent], failing())
    await rig.start()
    await answered(rig, utility.issue(shed_event(rig.at("10:00"))))
    await polled(rig)
    assert set(await rig.store.utility.failures.all()) == {"offer", "events"}
    utility.overrides.clear()
    await untroubled(rig)
    assert utility.offers


async def test_a_declined_offer_is_not_repeated_and_is_shown_for_an_hour(make_rig):
    rig = await make_rig(start=False)
    rig.utility.overrides[wire.RegisterReport] = declining(461, "no reports wanted")
    await rig.start()
    await polled(rig)
    await troubled(rig, "offer", "461", "no reports wanted")
    rig.clock.advance(HOUR + timedelta(seconds=1))
    await untroubled(rig)
    assert len(rig.utility.received_of(wire.RegisterReport)) == 1


@pytest.mark.rule(21, 33, 35, 512, face="upstream")
async def test_a_distribution_from_another_vtn_is_refused_whole_and_shown_until_a_right_one_comes(rig):
    utility, event = rig.utility, shed_event(rig.at("10:00"))
    await polled(rig)
    utility.queue(distribution(rig, event, vtn_id="utility"))
    [refusal] = await eventually(lambda: utility.received_of(wire.CreatedEvent))
    assert (refusal.response.code, refusal.response.request_id, refusal.event_responses) == (452, "request-1", ())
    await polled(rig)
    assert "vtnID is utility, but UTILITY was expected" in (await rig.store.utility.failures.get("messages")).text
    assert not await rig.store.events.open()

    await answered(rig, utility.issue(event))
    await untroubled(rig)


@pytest.mark.rule(23, 33, 400, 401, 500, 512, face="upstream")
async def test_what_only_a_ven_may_send_or_is_meant_for_another_ven_is_refused(rig):
    utility = rig.utility
    await polled(rig)
    wrong_way = [
        wire.RequestEvent("r", "AGG_1"),
        wire.Poll("AGG_1"),
        wire.QueryRegistration("r"),
        wire.CreatePartyRegistration("r"),
    ]
    for message in (*wrong_way, wire.RequestReregistration("agg_1")):
        utility.queue(message)
    await eventually(lambda: len(utility.received_of(wire.Response)) == 5)
    assert [each.response.code for each in utility.received_of(wire.Response)] == [459, 459, 459, 459, 452]
    await polled(rig)
    assert len(utility.registrations) == 1
