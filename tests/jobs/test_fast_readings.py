"""Faster readings during an event: who is asked, what is shown, and that they count once."""

from dataclasses import replace
from datetime import timedelta

from broker.oadr2 import wire
from broker.oadr2.mapping.replies import new_request_id
from tests.support.admin import Admin
from tests.support.rig import QUARTER, eventually, site
from tests.support.settled import accepted, flat_week

FIVE = timedelta(minutes=5)


async def send_fast(school, start, duration, kwh):
    report = school.metering.report(school.metering.fast_request, [(start, duration, kwh)])
    return await school.send(wire.UpdateReport(new_request_id(), (report,), school.ven_id))


async def test_a_school_that_offers_faster_readings_is_asked_for_the_event_and_shown_live(make_rig):
    rig = await make_rig(sites=[site(1, 1000), site(2, 1000)])
    fast, slow = await rig.school("S001"), await rig.school("S002", join=False)
    (offer,) = slow.metering.offers
    point = replace(offer.descriptions[0], sampling_rate=wire.SamplingRate(QUARTER, QUARTER))
    slow.metering.offers = (replace(offer, descriptions=(point,)),)
    await slow.step()
    start, admin = rig.at("10:00"), Admin(rig)
    await flat_week(rig, rig.at("09:00"))
    await accepted(rig, [fast, slow], start, 600)
    assert not fast.metering.fast_request

    rig.advance_to("09:57")

    async def asked():
        await fast.sync()
        return fast.metering.fast_request

    request = await eventually(asked)
    assert (request.granularity, request.window) == (FIVE, wire.TimeSpan(start, 4 * QUARTER))

    rig.advance_to("10:05:30")
    assert not (await send_fast(fast, start, FIVE, 1700 / 12)).cancel_report
    (key,) = await admin.items("events", "event_key")

    async def live():
        rig.clock.advance(timedelta(seconds=1))
        return (await admin.get(f"events/{key}"))["live"]

    shown = await eventually(live)
    assert (shown["schools"], round(shown["shed_kw"])) == (1, 300)
    await slow.sync()
    assert not slow.metering.fast_request

    rig.advance_to("10:16")
    await fast.report(start, QUARTER, 425)
    await send_fast(fast, start + FIVE, FIVE * 0, 140)
    intervals = await rig.store.readings.intervals("S001", start.timestamp(), (start + QUARTER).timestamp())
    assert [interval.kwh for interval in intervals] == [425]

    rig.advance_to("11:20")
    overrun = await send_fast(fast, rig.at("11:15"), FIVE, 160)
    assert overrun.cancel_report.report_request_ids == (request.report_request_id,)
