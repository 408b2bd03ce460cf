"""The offer to the utility, and its requests and cancellations."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from broker.oadr2 import wire
from broker.transport.exchange import HttpError
from tests.oadr2.support.subscribing import (
    ZERO,
    cancel,
    created,
    quiet,
    report_all,
    reports,
    reports_for,
    rolled_up,
    values,
)
from tests.support.rig import QUARTER, eventually

REQUEST = wire.ReportRequest(
    report_request_id="r1",
    report_specifier_id="energyReal",
    granularity=QUARTER,
    report_back_duration=QUARTER,
    payloads=(wire.SpecifierPayload("portfolio"),),
)


def rule(*numbers):
    return pytest.mark.rule(*numbers, face="upstream")


async def create(rig, *requests):
    await rig.registered()
    count = len(rig.utility.received_of(wire.CreatedReport))
    rig.utility.queue(wire.CreateReport("create-1", requests, rig.utility.ven_id))
    return (await eventually(lambda: rig.utility.received_of(wire.CreatedReport)[count:]))[0]


def order(rig, *kinds):
    return [type(message) for message in rig.utility.received if isinstance(message, kinds)]


@rule(300, 301, 305, 307, 308, 309, 311, 312, 331, 333, 343)
async def test_the_offer_comes_first_and_describes_every_report(rig):
    await eventually(lambda: rig.utility.received_of(wire.Poll))
    offer = rig.utility.received[2]
    assert (type(offer), offer.report_request_id) == (wire.RegisterReport, None)
    assert [
        (r.report_specifier_id, r.name, *{(d.report_type, d.unit, d.reading_type) for d in r.descriptions})
        for r in offer.reports
    ] == [
        ("energyReal", "METADATA_TELEMETRY_USAGE", ("usage", wire.KWH, "Direct Read")),
        ("powerReal", "METADATA_TELEMETRY_USAGE", ("usage", wire.KW, "Direct Read")),
        ("resourceStatus", "METADATA_TELEMETRY_STATUS", ("x-resourceStatus", None, "x-notApplicable")),
        ("energyRealHistory", "METADATA_HISTORY_USAGE", ("usage", wire.KWH, "Direct Read")),
    ]
    for report in offer.reports:
        assert (report.report_request_id, report.report_id, report.start, report.intervals) == ("0", None, None, ())
        assert rig.at("09:00") <= report.created_at <= rig.clock.now()
        assert [point.r_id for point in report.descriptions] == ["portfolio", "shed", "cycle", "temperature"]
        for point in report.descriptions:
            assert (point.subject, point.data_source.resource_ids) == (None, (point.r_id,))
            assert QUARTER == point.sampling_rate.min_period <= point.sampling_rate.max_period <= report.duration


@rule(303, 304)
async def test_the_utilitys_own_offer_is_accepted_but_no_report_of_its(rig):
    await rig.registered()
    rig.utility.queue(wire.RegisterReport("offer-1"))
    rig.utility.queue(wire.UpdateReport("update-1"))
    (updated,) = await eventually(lambda: rig.utility.received_of(wire.UpdatedReport))
    assert (updated.response.code, updated.response.request_id) == (452, "update-1")
    assert rig.utility.received_of(wire.RegisteredReport) == [wire.RegisteredReport(wire.ok("offer-1"), (), "AGG_1")]


@rule(303, 304, 317, 321, 322, 329, 338, 340)
async def test_a_request_that_cannot_be_served_is_refused_and_spoils_no_other(make_rig):
    rig = await make_rig(settings={"limits": {"reports": 2}})
    payload = wire.SpecifierPayload("portfolio", "Summed", wire.KW)  # Neither is of any use, nor does any harm.
    good = replace(REQUEST, payloads=(payload,), window=wire.TimeSpan(rig.at("09:00"), ZERO, notification=QUARTER))
    for code, changes in [
        (452, {"report_specifier_id": "unknown"}),
        (452, {"payloads": (payload, wire.SpecifierPayload("unknown"))}),
        (452, {"report_request_id": "r1", "report_back_duration": 2 * QUARTER}),
        (454, {"granularity": QUARTER / 3}),
        (454, {"granularity": 2 * QUARTER}),
        (454, {"granularity": -QUARTER}),
        (454, {"report_back_duration": timedelta(days=121)}),
        (454, {"report_specifier_id": "energyRealHistory"}),
    ]:
        answer = await create(rig, good, replace(REQUEST, **{"report_request_id": "bad"} | changes))
        assert (answer.response.code, answer.response.request_id, answer.pending) == (code, "create-1", ("r1",))
    remote = replace(
        REQUEST, report_request_id="r2", window=wire.TimeSpan(datetime(9999, 12, 31, tzinfo=UTC), 999 * QUARTER)
    )
    assert (await create(rig, remote)).pending == ("r1", "r2")
    assert (await create(rig, replace(REQUEST, report_request_id="r3"))).response.code == 454
    await report_all(rig, await rig.schools(), "09:00", 1)
    assert values((await reports(rig, good, 1))[0]) == [3]


@rule(304)
async def test_a_strict_broker_does_not_take_an_unknown_name_for_the_portfolio(make_rig):
    rig = await make_rig(settings={"strict": True})
    await rig.request_report(["power"])
    assert created(rig).response.code == 452


@rule(344)
async def test_a_piggybacked_request_is_confirmed_before_it_is_served_even_if_that_fails_at_first(make_rig):
    rig = await make_rig(start=False)

    def stumble(_):
        del rig.utility.overrides[wire.CreatedReport]
        raise HttpError(503, "busy")

    once = replace(REQUEST, report_back_duration=ZERO)
    rig.utility.overrides[wire.RegisterReport] = lambda offer: wire.RegisteredReport(wire.ok(offer.request_id), (once,))
    rig.utility.overrides[wire.CreatedReport] = stumble
    await rig.start()
    await reports(rig, once, 1)
    assert order(rig, wire.CreatedReport, wire.UpdateReport) == [wire.CreatedReport] * 2 + [wire.UpdateReport]


@rule(301, 306, 308, 311, 324, 327)
async def test_metadata_is_sent_on_request_and_cancels_all_requests_but_those_for_metadata(rig):
    await rig.request_report()
    metadata = await rig.request_report(["0"], ZERO, back=QUARTER, specifier="METADATA")
    await quiet(rig)
    rig.advance_to("09:20")
    await quiet(rig)
    offers = rig.utility.received_of(wire.RegisterReport)
    assert [offer.report_request_id for offer in offers] == [None] + [metadata.report_request_id] * 2
    assert {len(offer.reports) for offer in offers} == {4}
    assert not rig.utility.reports


@rule(329, 335, 336, 345)
@pytest.mark.parametrize("upstream", ["pull", "push"])
async def test_a_cancelled_request_stops_after_a_last_report_if_one_is_to_follow(make_rig, upstream):
    rig = await make_rig(upstream=upstream)
    schools = await rig.schools()
    dropped, followed = [await rig.request_report(back=4 * QUARTER) for _ in range(2)]
    await report_all(rig, schools, "09:00", 1, 2)
    await rolled_up(rig)
    answer = await cancel(rig, dropped.report_request_id, "unknown")
    assert (answer.response.code, answer.pending) == (452, (followed.report_request_id,))
    assert (await cancel(rig, followed.report_request_id, follow=True)).response == wire.ok("cancel-1")
    await reports(rig, followed, 1)
    rig.advance_to("12:00")
    await quiet(rig)
    assert [values(report) for report in rig.utility.reports] == [[3, 6]]
    assert order(rig, wire.CanceledReport, wire.UpdateReport) == [wire.CanceledReport] * 2 + [wire.UpdateReport]


@rule(328, 335)
async def test_a_cancellation_in_the_answer_to_a_report_is_obeyed(rig):
    request = await rig.request_report()
    cancellation = wire.CancelReport("cancel-1", (request.report_request_id,))
    rig.utility.overrides[wire.UpdateReport] = lambda update: wire.UpdatedReport(
        wire.ok(update.request_id), cancellation
    )
    rig.advance_to("10:05")
    await quiet(rig)
    assert len(reports_for(rig, request)) == 1
    assert not rig.utility.received_of(wire.CanceledReport)


async def test_reports_stop_when_the_utility_cancels_the_registration(rig):
    await rig.request_report()
    rig.utility.queue(wire.CancelPartyRegistration("c", rig.utility.registration_id, rig.utility.ven_id))
    await eventually(lambda: len(rig.utility.received_of(wire.RegisterReport)) == 2)
    rig.advance_to("10:00")
    await quiet(rig)
    assert not rig.utility.reports
