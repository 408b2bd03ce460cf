"""Offers and requests, between schools and the VTN."""

from dataclasses import replace
from datetime import timedelta

import pytest

from broker.oadr2 import wire
from tests.oadr2.support.reports import interval, offer, offering, point, stored_kwh, update
from tests.support.rig import QUARTER

ZERO = timedelta(0)
STATUS = point("state", None, "x-resourceStatus", reading_type="x-notApplicable")


def rule(*numbers):
    return pytest.mark.rule(*numbers, face="downstream")


@pytest.fixture
async def rig(make_rig):
    return await make_rig(settings={"upstream": None, "limits": {"reports": 5, "data_points": 10}})


def metadata_request(name, back=ZERO, specifier="METADATA", window=None):
    return wire.ReportRequest(
        report_request_id=name,
        report_specifier_id=specifier,
        granularity=ZERO,
        report_back_duration=back,
        window=window,
        payloads=(wire.SpecifierPayload("anything"),),
    )


async def metadata_for(school):
    """The requests that the metadata reports now waiting for the school answer."""
    before = len(school.received_of(wire.RegisterReport))
    await school.sync()
    return [message.report_request_id for message in school.received_of(wire.RegisterReport)[before:]]


def asked(requests):
    return sorted(payload.r_id for request in requests for payload in request.payloads)


@rule(301, 305, 309, 311, 510)
async def test_the_vtn_sends_its_own_empty_offer_first_and_once(rig):
    school = await rig.school(join=False)
    await school.register()
    first = await school.poll()
    assert (type(first), first.reports, first.report_request_id) == (wire.RegisterReport, (), None)
    assert await metadata_for(school) == []


@rule(300, 303, 317, 321, 322, 324, 325, 330, 338, 341)
async def test_a_school_is_asked_for_what_it_offers_at_a_rate_that_it_offers(rig):
    school = await rig.school()
    points = [point("001", source="a"), point("slow", source="b", rate=(1800, 3600))]
    offers = (
        offer(*points, point("quick", source="c", rate=(10, 60))),
        offer(STATUS, specifier="s", name="TELEMETRY_STATUS"),
    )
    reply = await school.send(wire.RegisterReport("offer-7", offers, school.ven_id))
    assert reply.response.request_id == "offer-7"
    assert {
        r.payloads[0].r_id: (r.report_specifier_id, r.granularity.seconds, r.report_back_duration.seconds)
        for r in reply.requests
    } == {
        "001": ("usage", 900, 900),
        "slow": ("usage", 1800, 1800),
        "quick": ("usage", 60, 900),
        "state": ("s", 900, 900),
    }
    assert {request.window for request in reply.requests} == {wire.TimeSpan(rig.at("09:00"), ZERO)}
    assert {(p.reading_type, p.unit) for r in reply.requests for p in r.payloads} == {("x-notApplicable", None)}
    again = await school.offer_reports(offers)
    assert len({request.report_request_id for request in reply.requests + again.requests}) == 8


@rule(302, 307, 331, 343)
async def test_no_load_is_asked_for_twice_and_nothing_but_load(rig):
    school = await rig.school()
    aircon, lights = (wire.Target(end_device_assets=(name,)) for name in ("Smart_Thermostat", "Interior_Lighting"))
    others = [
        point("volts", wire.Unit(wire.UnitKind.VOLTAGE, "Voltage", "V"), source="v"),
        point("amps", wire.Unit(wire.UnitKind.CURRENT, "Current", "A"), source="i"),
        point("own", wire.Unit(wire.UnitKind.CUSTOM, "", "kWh"), source="o"),
        point("forecast", source="f", reading_type="Projected"),
        point("bare", None, source="n"),
    ]
    for points, expected in [
        ([point("kw", wire.KW, source="a"), point("kwh", source="a"), point("b", wire.KW, source="b")], ["b", "kwh"]),
        ([point("a", source="a"), point("site", wire.KW), point("b", source="b")], ["site"]),
        ([point("a", source="a"), point("a+b", source="a b"), point("c", source="c")], ["a+b", "c"]),
        ([point("ac", source="a", subject=aircon), point("light", source="a", subject=lights)], ["ac", "light"]),
        ([point("ac", source="a", subject=aircon), point("all", source="a")], ["all"]),
        ([*others, point("energy", source="a")], ["energy"]),
    ]:
        assert asked((await school.offer_reports([offer(*points)])).requests) == expected
    unusable = [offer(point(), name="HISTORY_GREENBUTTON"), offer(point(), specifier="x", name="x-OWN")]
    assert (await school.offer_reports(unusable)).requests == ()


async def test_an_offer_with_no_meter_is_logged(rig, caplog):
    school, _ = await offering(rig, offer(point()))
    assert "offers no TELEMETRY_USAGE" not in caplog.text
    await school.offer_reports([offer(point(), name="x-OWN")])
    assert "offers no TELEMETRY_USAGE" in caplog.text


async def test_an_offer_may_lack_every_optional_element(rig):
    bare = replace(offer(point(rate=None), name=None, kept=None), report_request_id="")
    school, (request,) = await offering(rig, bare)
    assert request.granularity == QUARTER
    assert (await school.offer_reports([])).requests == ()


@rule(308)
async def test_an_ambiguous_or_oversized_offer_is_refused_and_the_last_one_stands(rig):
    school, (request,) = await offering(rig, offer(point()))
    for code, offers in [
        (452, (offer(point()), offer(point()))),
        (452, (offer(point(), point()),)),
        (454, tuple(offer(point(), specifier=f"s{n}") for n in range(6))),
        (454, (offer(*(point(f"p{n}") for n in range(11))),)),
    ]:
        assert (await school.send(wire.RegisterReport("r", offers, school.ven_id))).response.code == code
    assert (await update(rig, school, request, interval(rig.at("08:00"), energy=1))).ok


@rule(306)
async def test_a_new_offer_replaces_the_last_and_is_asked_anew(rig):
    school, (old,) = await offering(rig, offer(point()))
    (new,) = (await school.offer_reports([offer(point(), specifier="other")])).requests
    assert (await update(rig, school, old, interval(rig.at("08:00"), energy=1))).code == 452
    assert (await update(rig, school, new, interval(rig.at("08:00"), energy=2))).ok
    assert await stored_kwh(rig, "08:00", 1) == [2]


async def test_only_a_school_that_ignored_the_piggybacked_request_is_asked_again(rig):
    deaf, confirming, reporting = await rig.schools()
    requests = {}
    for school in (deaf, reporting):
        requests[school] = (await school.send(wire.RegisterReport("r", (offer(point()),), school.ven_id))).requests
    await update(rig, reporting, requests[reporting][0], interval(rig.at("08:00"), energy=1))
    rig.advance_to("09:02")
    for school in (deaf, confirming, reporting) * 2:
        await school.sync()
    assert [message.requests for message in deaf.received_of(wire.CreateReport)] == [requests[deaf]]
    assert not confirming.received_of(wire.CreateReport) + reporting.received_of(wire.CreateReport)


@rule(312, 317, 324, 325, 340)
async def test_a_gap_is_filled_from_as_much_history_as_the_school_keeps(rig):
    history = offer(point("past"), specifier="history", name="HISTORY_USAGE", kept=timedelta(hours=1))
    school, (live,) = await offering(rig, offer(point()), history)
    (first,) = (await school.poll()).requests
    await update(rig, school, first, interval(rig.at("08:15"), past=1))
    await update(rig, school, live, interval(rig.at("08:30"), energy=1))
    await update(rig, school, live, interval(rig.at("08:45"), energy=1))
    assert isinstance(await school.poll(), wire.Response)
    rig.advance_to("10:15")
    await update(rig, school, live, interval(rig.at("10:00"), energy=4))
    (request,) = (await school.poll()).requests
    assert (request.report_specifier_id, request.granularity, request.report_back_duration) == ("history", ZERO, ZERO)
    assert rig.at("09:15") <= request.window.start < rig.at("09:16")
    assert request.window.start + request.window.duration == rig.at("10:00")
    await update(rig, school, request, interval(rig.at("09:30"), past=2), interval(rig.at("09:45"), past=3))
    assert await stored_kwh(rig, "09:15", 4) == [None, 2, 3, 4]
    assert isinstance(await school.poll(), wire.Response)
    assert await rig.metric("repairs_total") == 0


async def test_a_new_school_is_asked_for_six_weeks_of_history_and_a_known_one_is_not(rig):
    offers = offer(point()), offer(point("past"), specifier="history", name="HISTORY_USAGE", kept=timedelta(days=90))
    school, (live,) = await offering(rig, *offers)
    windows = []
    for _ in range(2):
        (request,) = (await school.poll()).requests
        assert (await update(rig, school, request, interval(request.window.start, past=5))).ok
        windows.append((request.window.start, request.window.start + request.window.duration))
    edges = [rig.at("09:00", days) for days in (-42, -21, 0)]
    assert sorted(windows) == [(edges[0], edges[1]), (edges[1], edges[2])]
    await update(rig, school, live, interval(rig.at("08:45"), energy=1))
    await school.offer_reports(offers)
    assert not isinstance(await school.poll(), wire.CreateReport)


@rule(301, 308, 311, 327, 329, 344)
async def test_the_vtn_gives_its_metadata_on_request_and_nothing_else(rig):
    school = await rig.school()
    created = await school.send(wire.CreateReport("c", (metadata_request("m1"),), school.ven_id))
    assert (created.response.code, created.pending) == (200, ("m1",))
    refused = await school.send(wire.CreateReport("c", (metadata_request("u", specifier="usage"),), school.ven_id))
    assert (refused.response.code, refused.pending) == (452, ("m1",))
    assert await metadata_for(school) == ["m1"]
    await school.send(wire.RegisteredReport(wire.ok(), (metadata_request("m2"),), school.ven_id))
    assert await metadata_for(school) == ["m2"]
    assert school.received_of(wire.CreatedReport)[-1].pending == ("m2",)
    many = tuple(metadata_request(f"m{n}") for n in range(6))
    assert (await school.send(wire.CreateReport("c", many, school.ven_id))).response.code == 454


@rule(324, 329, 336, 345)
async def test_periodic_metadata_comes_until_it_is_cancelled_or_its_window_ends(rig):
    school = await rig.school()
    brief = metadata_request("brief", QUARTER, window=wire.TimeSpan(rig.at("09:00"), timedelta(minutes=20)))
    await school.send(wire.CreateReport("c", (metadata_request("m", QUARTER), brief), school.ven_id))
    for time, expected in [("09:01", ["brief", "m"]), ("09:10", []), ("09:17", ["brief", "m"]), ("09:34", ["m"])]:
        rig.advance_to(time)
        assert sorted(await metadata_for(school)) == expected
    refused = await school.send(wire.CancelReport("x", ("m", "unknown"), False, school.ven_id))
    assert (refused.response.code, refused.pending) == (452, ("m",))
    assert (await school.send(wire.CancelReport("x", ("m",), True, school.ven_id))).response.ok
    assert await metadata_for(school) == ["m"]
    rig.advance_to("11:00")
    assert await metadata_for(school) == []


async def test_the_latest_status_is_kept(rig):
    school, (request,) = await offering(rig, offer(STATUS, name="TELEMETRY_STATUS"))
    for time, online in (("08:45", False), ("08:30", True)):
        reading = wire.Reading("state", status=wire.ResourceStatus(online))
        assert (await update(rig, school, request, interval(rig.at(time), None, state=reading))).ok
    status = (await rig.store.telemetry.statuses.get("S001"))["state"]
    assert (status.at, status.resource.online) == (rig.at("08:45"), False)
