"""A whole broker between the tests' own OpenADR 3 utility and simulated 2.0 schools."""

import json
from contextlib import AsyncExitStack
from datetime import timedelta
from functools import partial
from math import inf

import pytest
from aiohttp import web
from pydantic import ValidationError

from broker.clock import Clock
from broker.settings import Upstream
from broker.store.records.journal import UTILITY
from broker.transport.tls import server_context
from tests.interop import test_openleadr as openleadr
from tests.oadr3.support.vtn import UtilityVtn, problem
from tests.support.admin import Admin
from tests.support.installation import PROGRAMS, site
from tests.support.installation import SITES as INSTALLED_SITES
from tests.support.rig import QUARTER, eventually, values_of
from tests.support.upstream import is_cancelled, troubled, untroubled

RELATIVE = "DISPATCH_SETPOINT_RELATIVE"
SECRET = "pass word/9f27"
SITES = [site(1, 200), site(2, 600)]
both_versions = pytest.mark.parametrize("version", ["3.0.1", "3.1"])


class Link:
    """A rig, its utility, and the utility's program for `shed`."""

    def __init__(self, rig, vtn):
        self.rig, self.vtn, self.admin = rig, vtn, Admin(rig)
        self.program = vtn.add_program("School AC")

    def shed(self, kw, at="10:00", days=0, **fields):
        return self.vtn.add_event(self.program, self.rig.at(at, days), "PT1H", RELATIVE, [-kw], "KW", **fields)

    async def polled(self):
        """Waits for a poll that begins after now to be stored."""

        def polls():
            return sum(each.query.get("skip") == "0" for each in self.vtn.received("GET", "/vens"))

        before = polls()
        await self.vtn.wait_for(lambda: polls() >= before + 2)

    async def states(self):
        return {each["event_id"]: each["state"] for each in (await self.admin.get("events"))["items"]}

    async def until(self, **states):
        async def reached():
            assert await self.states() == states
            return True

        await eventually(reached)


@pytest.fixture
async def connect(make_rig):
    async with AsyncExitStack() as stack:

        async def connect(version, *, rules=None, sites=SITES, tls=False, upstream=None, start=True, **options):
            policy = [PROGRAMS[0] | {"match": {"mrid": "x-TPC-01", "program_name": "School AC"}} | (rules or {})]
            rig = await make_rig(start=False, policy=policy, sites=sites, **options)
            context = server_context(rig.files.identity("utility").tls, client_certificates=False) if tls else None
            vtn = UtilityVtn(version, now=lambda: rig.clock.now().timestamp(), ssl_context=context)
            await stack.enter_async_context(vtn)
            stack.push_async_callback(rig.stop)
            vtn.clients = {"aggregator": SECRET}
            oauth = {"client_id": "aggregator", "client_secret": SECRET}
            rig.settings["upstream"] = {"protocol": version, "url": vtn.url, "poll_every": "PT0.05S", "oauth": oauth}
            rig.settings["upstream"] |= ({"ca": rig.files.pki.ca} if tls else {"insecure": True}) | (upstream or {})
            if start:
                await rig.start()
            return Link(rig, vtn)

        yield connect


def usage(report):
    return [[each["values"][0] for each in row["payloads"]] for row in report["resources"][0]["intervals"]]


@both_versions
async def test_an_event_its_modification_readings_and_cancellation_over_tls(connect, version):
    link = await connect(version, tls=True, sites=[*SITES, site(3, 200, profile="2.0a")])
    rig, vtn = link.rig, link.vtn
    small, large, old = await rig.school("S001"), await rig.school("S002"), await rig.school("S003", profile="2.0a")
    wanted = [{"payloadType": "USAGE", "frequency": 1, "aggregate": True}]
    event = vtn.add_event(link.program, rig.at("09:15"), "PT15M", RELATIVE, [-500] * 3, "KW", reportDescriptors=wanted)

    assert [values_of(await rig.dispatch(each)) for each in (small, large, old)] == [[100] * 3, [300] * 3, [2] * 3]
    assert (small.event.signals[0].type, small.event.target.end_device_assets) == ("setpoint", ("x-TPC-01",))
    assert (await link.admin.get("utility"))["state"] == "connected"

    vtn.change_event(
        event, eventName="renamed", intervalPeriod=event["intervalPeriod"] | {"duration": "P0Y0M0DT0H15M0S"}
    )
    await link.polled()
    assert await link.admin.items("events", "modification_number") == [0]
    vtn.change_event(
        event, intervals=[{"id": n, "payloads": [{"type": RELATIVE, "values": [-1000]}]} for n in range(3)]
    )
    await rig.dispatch(small, lambda each: values_of(each) == [200] * 3 and each.modification_number == 1)
    await rig.dispatch(old, lambda each: values_of(each) == [3] * 3)

    rig.advance_to("09:30")
    await small.report(rig.at("09:15"), QUARTER, 10)
    rig.advance_to("09:36")
    await eventually(lambda: [usage(each) for each in vtn.reports] == [[[10, "ESTIMATED"]]])
    await large.report(rig.at("09:15"), QUARTER, 30)
    await eventually(lambda: [usage(each)[0][0] for each in vtn.reports] == [40])
    assert vtn.reports[0]["resources"][0]["resourceName"] == "AGGREGATED_REPORT"

    vtn.delete_event(event)
    for school in (small, large, old):
        await rig.dispatch(school, is_cancelled)
    assert await rig.store.reports.requests.all() == await rig.store.utility.seen.all() == {}


@both_versions
async def test_openleadr_schools_get_their_shares_and_their_readings_reach_the_utility(connect, version):
    link = await connect(version, sites=INSTALLED_SITES, clock=Clock(), settings=openleadr.SETTINGS)
    rig, vtn = link.rig, link.vtn
    async with AsyncExitStack() as stack:
        schools = [openleadr.Ven(rig, site_id) for site_id in openleadr.METERS]
        for school in schools:
            await school.client.run()
            stack.push_async_callback(school.client.stop)

        async def heard(revisions):
            await eventually(lambda: all(len(school.heard) >= revisions for school in schools))
            return [school.heard[-1] for school in schools]

        wanted = [{"payloadType": "USAGE", "frequency": 0}]
        vtn.put("events", {"programID": link.program["id"], "intervals": [], "reportDescriptors": wanted})
        event = vtn.add_event(link.program, openleadr.this_second() + QUARTER, "PT1H", RELATIVE, [-1000], "KW")
        assert await heard(1) == [(0, "far", 100), (0, "far", 300), (0, "far", 600)]
        vtn.change_event(event, intervals=[{"id": 0, "payloads": [{"type": RELATIVE, "values": [-500]}]}])
        assert await heard(2) == [(1, "far", 50), (1, "far", 150), (1, "far", 300)]
        vtn.delete_event(event)
        assert [each[:2] for each in await heard(3)] == [(2, "cancelled")] * 3
        await eventually(
            lambda: pytest.approx(openleadr.KWH_EACH_SECOND) in [usage(each)[0][0] for each in vtn.reports]
        )


@both_versions
async def test_one_unreadable_event_spoils_no_other_and_a_bad_list_cancels_nothing(connect, version):
    link = await connect(version)
    rig, vtn = link.rig, link.vtn
    await rig.schools()
    link.shed(100, days=-3, id="past")
    link.shed(100, days=4, id="bad", priority="high")
    link.shed(100, days=5, id="theirs", targets=vtn.targets("another"))
    events = [link.shed(100, days=day, id=name) for day, name in enumerate("abc")]
    before = {"a": "coming", "b": "coming", "c": "coming", "bad": "refused"}
    await link.until(**before)
    await troubled(rig, "answers", "event bad", 'priority is "high"')

    vtn.unlisted.add("a")  # As when a page is skipped, or the server lists only today's events.
    vtn.fail("/events/a", 500, times=inf)
    await troubled(rig, "events", "HTTP 500")
    await link.polled()
    assert await link.states() == before

    for fault in ({"status": 503, "after": 1}, {"status": 200, "body": b"<html>"}):
        vtn.fail("/events", times=inf, **fault)
        await troubled(rig, "link", "/events")
        assert await link.states() == before
        vtn.recover()
        await eventually(lambda: rig.metric("utility_up"))

    vtn.delete_event(events[1])
    vtn.change_event(events[2], intervalPeriod={"start": "0001-01-01T00:00:00Z", "duration": "PT0S"})
    await link.until(**before | {"b": "cancelled", "c": "cancelled"})
    assert await rig.metric("unsent_refusals_total") == 1


async def test_schools_keep_an_event_that_can_no_longer_be_read_and_the_operator_is_alerted_once(connect):
    link = await connect("3.1")
    rig, vtn = link.rig, link.vtn
    small, _ = await rig.schools()
    event = link.shed(400, id="a")
    await rig.dispatch(small)
    vtn.change_event(event, priority="high")
    await troubled(rig, "offer", "event a", "keep the last version", 'priority is "high"')
    await link.polled()
    assert (await link.states(), await rig.metric("unsent_refusals_total")) == ({"a": "coming"}, 1)

    vtn.change_event(event, priority=None, createdDateTime=rig.at("08:00").isoformat())
    await link.polled()
    assert await link.admin.items("events", "modification_number") == [0]
    vtn.change_event(event, priority="high")
    await link.polled()
    vtn.delete_event(event)
    await rig.dispatch(small, is_cancelled)


async def test_what_2b_cannot_write_is_left_out_and_breaks_no_poll(connect):
    link = await connect("3.1")
    small, _ = await link.rig.schools()
    values = {RELATIVE: -400, "PRICE": 5, "SIMPLE": 7, "FAN\a": 2}
    link.shed(
        400,
        intervals=[{"id": 0, "payloads": [{"type": name, "values": [value]} for name, value in values.items()]}],
        payloadDescriptors=[{"payloadType": "PRICE", "units": "KWH", "currency": "NT$"}],
    )
    event = await link.rig.dispatch(small)
    [key] = await link.admin.items("events", "event_key")
    losses = [loss["text"].partition(" is left out")[0] for loss in (await link.admin.get(f"events/{key}"))["losses"]]
    assert ([each.name for each in event.signals], values_of(event)) == (["LOAD_DISPATCH", "x-FAN\ufffd"], [100])
    assert losses == ["PRICE", "SIMPLE"]


async def test_a_utility_that_serves_little_more_than_the_two_lists_is_followed(connect):
    link = await connect("3.1", start=False)
    vtn = link.vtn
    vtn.fail("/vens", 501, method="POST", times=inf)
    vtn.before("/events", lambda: problem(403, "") if "targets" in vtn.requests[-1].query else None, times=inf)
    vtn.fail(f"/programs/{link.program['id']}", 404, times=inf)
    await link.rig.start()
    await link.rig.schools()
    link.shed(100, id="a")
    await link.until(a="coming")
    await link.polled()
    assert 403 in [each.status for each in vtn.received("GET", "/events")]
    assert await link.rig.store.utility.failures.all() == {}


async def test_an_event_for_the_name_that_the_utility_gave_the_broker_is_taken(connect):
    link = await connect("3.0.1", start=False)
    ven = link.vtn.add_ven("aggregator")
    link.shed(100, id="a", targets=link.vtn.targets(ven["id"]))
    await link.rig.start()
    await link.until(a="coming")


async def test_a_list_that_repeats_itself_gives_each_event_once_with_its_programs_units(connect):
    link = await connect("3.0.1")
    rig, vtn = link.rig, link.vtn
    small, _ = await rig.schools()
    descriptors = [{"payloadType": RELATIVE, "units": "MW"}, {"payloadType": "USAGE", "readingType": "DIRECT_READ"}]
    vtn.put("programs", link.program | {"payloadDescriptors": descriptors})
    event = link.shed(0.4, id="a", payloadDescriptors=None)
    del event["objectType"]
    vtn.before("/events", lambda: web.json_response([event, event]), times=inf)  # Whatever `skip` is.
    assert values_of(await rig.dispatch(small)) == [100]
    await link.polled()
    assert (await link.states(), await rig.store.utility.failures.all()) == ({"a": "coming"}, {})


async def test_tokens_are_discovered_renewed_and_kept_out_of_the_journal(connect):
    oauth = {"client_id": "aggregator", "client_secret": SECRET, "scope": "read_all", "audience": "vtn"}
    link = await connect("3.1", upstream={"oauth": oauth}, start=False)
    rig, vtn = link.rig, link.vtn
    vtn.fail("/auth/token", 400, method="POST", times=inf, body=json.dumps({"error": f"bad {SECRET}"}).encode())
    await rig.start()
    await troubled(rig, "link", "no token was given", "bad [hidden]")
    vtn.recover()
    await untroubled(rig)

    def tokens():
        return sum(each.status == 200 for each in vtn.received("POST", "/auth/token"))

    assert vtn.received("GET", "/auth/server")
    assert vtn.received("POST", "/auth/token")[0].body == oauth | {"grant_type": "client_credentials"}
    rig.clock.advance(timedelta(seconds=3570))
    await link.polled()
    assert (tokens(), [each for each in vtn.requests if each.status == 401]) == (2, [])
    issued = list(vtn.tokens)
    vtn.revoke_tokens()
    await link.polled()
    vtn.fail("/events", 403)
    await link.polled()
    assert (tokens(), await rig.store.utility.failures.all()) == (4, {})

    vtn.fail("/events", 500, body=f"you sent {list(vtn.tokens)[-1]}".encode())

    async def is_journaled():
        return "you sent [hidden]" in repr(await rig.store.journal.of(UTILITY))

    await eventually(is_journaled)
    link.shed(100, id="a", priority="1")
    await link.until(a="coming")
    journal = await rig.store.journal.of(UTILITY)
    assert any(each.repairs == ("number_as_text",) and RELATIVE.encode() in each.received for each in journal)
    assert not [secret for secret in (SECRET, *issued, *vtn.tokens) if secret in repr(journal)]
    assert await rig.metric("repairs_total", face="upstream", repair="number_as_text") <= 2


async def test_tokens_may_come_from_another_identity_provider(connect):
    async with UtilityVtn("3.1") as provider:
        provider.clients = {"aggregator": SECRET}
        oauth = {"client_id": "aggregator", "client_secret": SECRET, "token_url": provider.token_url}
        link = await connect("3.1", upstream={"oauth": oauth}, start=False)
        provider.now, link.vtn.tokens = link.vtn.now, provider.tokens
        await link.rig.start()
        await eventually(lambda: link.rig.metric("utility_up"))
        assert provider.received("POST", "/auth/token")
        assert not [each for each in link.vtn.requests if "/auth/" in each.path]


async def test_a_token_is_never_asked_for_in_clear_under_tls(connect):
    link = await connect("3.1", tls=True, start=False)
    async with UtilityVtn("3.1") as plain:
        link.vtn.before("/auth/server", lambda: web.json_response({"tokenURL": plain.token_url}), times=99)
        await link.rig.start()
        await troubled(link.rig, "link", "TLS is required")
        assert plain.requests == []


@both_versions
async def test_a_now_event_with_a_granted_target_keeps_its_start_through_a_restart(connect, version):
    link = await connect(version, start=False)
    rig, vtn = link.rig, link.vtn
    vtn.add_ven("aggregator", targets=["feeder-7"])
    await rig.start()
    school = await rig.school()
    now = {"3.0.1": "0000-00-00", "3.1": "0001-01-01"}[version]
    vtn.add_event(link.program, now, "PT1H", RELATIVE, [-100], targets=vtn.targets("other", "feeder-7"), id="a")
    start = (await rig.dispatch(school)).start

    rig.clock.advance(QUARTER)
    vtn.fail("/vens", 500, times=2)  # Until it is read again, the target is not known to be the broker's.
    await rig.restart()
    await link.polled()
    await untroubled(rig)
    [shown] = (await link.admin.get("events"))["items"]
    assert (shown["state"], shown["modification_number"], shown["start"]) == ("running", 0, f"{start:%FT%TZ}")

    await link.admin("POST", "utility/leave")
    await rig.dispatch(school, is_cancelled)
    await link.admin("POST", "utility/rejoin")
    resumed = await rig.dispatch(school, lambda event: not is_cancelled(event))
    # It begins on the next whole second, so the school may be sent it just before or just after.
    assert resumed.start <= rig.clock.now() + timedelta(seconds=1) < resumed.start + resumed.duration


@both_versions
async def test_an_acknowledgement_carries_each_decision_and_without_one_a_refusal_is_alerted(connect, version):
    link = await connect(version, rules={"openadr3": {"utility": {"acknowledgement": "ACK"}}})
    rig, vtn = link.rig, link.vtn
    await rig.schools()
    asked = [{"payloadType": "ACK", "historical": False}, {"payloadType": "STORAGE_CHARGE_LEVEL"}]

    def answers():
        return [(each["eventID"], usage(each)[0][0]) for each in vtn.reports]

    vtn.fail("/reports", 503, method="POST")
    link.shed(100, id="a", reportDescriptors=asked)
    await eventually(lambda: answers() == [("a", True)])
    [key] = await link.admin.items("events", "event_key")
    [loss] = (await link.admin.get(f"events/{key}"))["losses"]
    assert loss["text"].startswith("no STORAGE_CHARGE_LEVEL report is sent")

    await link.admin("POST", f"events/{key}/decline")
    await eventually(lambda: len(answers()) == 2)
    link.shed(-100, days=1, id="more", reportDescriptors=asked[:1])
    await eventually(lambda: len(answers()) == 3)
    await link.polled()
    assert answers() == [("a", True), ("a", False), ("more", False)]
    assert await rig.metric("unsent_refusals_total") == 0

    link.shed(-100, days=2, id="unasked")
    await troubled(rig, "answers", "event unasked", "tell the utility yourself", "shed_sign")
    assert await rig.metric("unsent_refusals_total") == 1


async def test_an_event_without_intervals_dispatches_nobody_and_gets_readings(connect):
    link = await connect("3.1")
    rig, vtn = link.rig, link.vtn
    schools = await rig.schools()
    wanted = [{"payloadType": "DEMAND", "frequency": 0}]
    vtn.put("events", {"programID": vtn.add_program("metering")["id"], "reportDescriptors": wanted})
    await link.polled()
    await rig.restart()
    rig.advance_to("09:15")
    for school in schools:
        await school.report(rig.at("09:00"), QUARTER, 10)
    await eventually(lambda: [usage(each) for each in vtn.reports] == [[[80, "OK"]]])
    assert (vtn.reports[0]["resources"][0]["resourceName"], await link.states()) == ("portfolio", {})


async def test_the_operating_state_says_whether_any_school_is_online(connect):
    link = await connect("3.1", settings={"downstream": {"offline_after": "PT10M"}})
    rig, vtn = link.rig, link.vtn
    await rig.school("S001")
    wanted = [{"payloadType": "OPERATING_STATE", "frequency": 0}]
    vtn.put("events", {"programID": vtn.add_program("metering")["id"], "reportDescriptors": wanted})

    async def has_sampled(intervals):
        return any(len(each.samples) >= intervals for each in (await rig.store.reports.requests.all()).values())

    for moment, states in [("09:18", ["NORMAL"]), ("09:33", ["NORMAL", "ERROR"])]:
        await eventually(partial(has_sampled, len(states)))  # Or the leap skips an interval.
        rig.advance_to(moment)
        await eventually(lambda states=states: [usage(each)[0][0] for each in vtn.reports] == states)


async def test_the_api_says_when_the_utility_takes_no_answer(connect):
    link = await connect("3.1")
    link.shed(100)
    assert await eventually(lambda: link.admin.items("events", "answerable")) == [False]
    assert await link.admin.items("programs", "opt_outs_reach_utility") == [False]


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"oauth": None}, "needs url and oauth"),
        ({"protocol": "2.0b", "insecure": True}, "does not use oauth"),
        ({"vtn_id": "V"}, "does not use vtn_id"),
        ({"url": "http://vtn.example"}, "insecure: true"),
        ({"oauth": {"client_id": "a", "client_secret": "b", "token_url": "http://id.example"}}, "in clear"),
    ],
)
def test_settings_that_do_not_fit_the_protocol_are_refused(changes, problem):
    given = {"protocol": 3.1, "url": "https://vtn.example", "oauth": {"client_id": "a", "client_secret": "b"}}
    assert Upstream(**given).protocol == "3.1"
    with pytest.raises(ValidationError, match=problem):
        Upstream(**given | changes)
