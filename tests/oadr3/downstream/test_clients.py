"""Unmodified toadr3 and python-oa3-client as schools, beside schools on 2.0, from each kind of utility."""

import asyncio
from contextlib import AsyncExitStack
from datetime import timedelta

import pytest
import toadr3.models

from broker.clock import Clock
from broker.transport.tls import server_context
from tests.interop import test_openleadr as openleadr
from tests.oadr3.support.clients import oa3_client, toadr3_client
from tests.oadr3.support.schools import SHED, SITES, base_url, interval, issue_secret, report_on, trusting
from tests.oadr3.support.vtn import UtilityVtn
from tests.support.rig import PROGRAMS, QUARTER, eventually, site, values_of


class Toadr3School:
    def __init__(self, client):
        self.client = client

    async def events(self):
        return await self.client.get_events(target_type="VEN_NAME", target_values=["VEN_S001"])

    async def post(self, report):
        await self.client.post_report(toadr3.models.Report.model_validate(report))


class Oa3School:
    def __init__(self, client):
        self.client = client

    async def events(self):
        return await asyncio.to_thread(self.client.poll_events, "shed")

    async def post(self, report):
        (await asyncio.to_thread(self.client.create_report, report)).raise_for_status()


async def join(stack, rig, monkeypatch):
    """S001 on 3.0.1 and S002 on 3.1, once each has polled."""
    monkeypatch.setenv("SSL_CERT_FILE", str(rig.files.pki.ca))  # python-oa3-client has no option for it.
    old = toadr3_client(base_url(rig, "3.0.1"), "VEN_S001", await issue_secret(rig, "S001"), trusting(rig))
    new = oa3_client(base_url(rig, "3.1"), "VEN_S002", await issue_secret(rig, "S002"), monkeypatch)
    schools = Toadr3School(await stack.enter_async_context(old)), Oa3School(await stack.enter_async_context(new))
    for _ in range(2):  # As at a restart.
        await asyncio.to_thread(schools[1].client.register, "gateway")
    assert [len(await school.events()) for school in schools] == [1, 1]
    return schools


async def told(schools, *shares_kw):
    """Waits until each school reads this amount to shed, or with None reads none."""

    async def amounts():
        payloads = [[event.intervals[0].payloads[0] for event in await school.events()] for school in schools]
        read = [[-float(each.values[0]) for each in own if each.type.upper() == SHED] for own in payloads]
        assert read == [[kw] if kw else [] for kw in shares_kw]
        return True

    await eventually(amounts)


async def report(school, start, step_s, kwh):
    standing = (await school.events())[-1]
    steps = (
        interval(start + timedelta(seconds=n * step_s), "USAGE", each, f"PT{step_s}S") for n, each in enumerate(kwh)
    )
    await school.post(report_on({"id": standing.id, "programID": "shed"}, *steps))


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "TLS"])
async def test_from_an_openleadr_utility_beside_an_openleadr_school(make_rig3, monkeypatch, tls):
    rig = await make_rig3(openleadr.SETTINGS, start=False, clock=Clock(), policy=openleadr.POLICY, tls=tls)
    utility = openleadr.Vtn(rig)
    rig.settings["upstream"]["url"] = utility.url
    async with AsyncExitStack() as stack:
        await utility.server.run()
        stack.push_async_callback(utility.server.stop)
        await rig.start()
        stack.push_async_callback(rig.stop)
        schools, third = await join(stack, rig, monkeypatch), openleadr.Ven(rig, "S003")
        await third.client.run()
        stack.push_async_callback(third.client.stop)

        event_id = utility.issue(kw=1000)
        await told(schools, 100, 300)
        await eventually(lambda: third.heard == [(0, "far", 600)] and utility.answers == ["optIn"])

        utility.modify(kw=500)
        await told(schools, 50, 150)
        await eventually(lambda: third.heard[-1] == (1, "far", 300) and len(utility.answers) == 2)

        utility.server.cancel_event("AGG_1", event_id)
        await told(schools, None, None)
        await eventually(lambda: third.heard[-1][1] == "cancelled")

        async def all_three_counted():
            for school, kwh in zip(schools, (0.1, 0.2), strict=True):
                await report(school, openleadr.this_second() - 3 * openleadr.SECOND, 1, [kwh] * 3)
            await asyncio.sleep(0.3)  # The pace of the schools' reports.
            return pytest.approx(openleadr.KWH_EACH_SECOND) in list(utility.kwh.values())

        await eventually(all_three_counted)


@pytest.mark.parametrize("version", ["3.0.1", "3.1"])
async def test_from_an_openadr_3_utility_to_schools_of_every_profile_over_tls(make_rig3, monkeypatch, version):
    sites = [*SITES[:2], site(3, 800), site(4, 400, profile="2.0a")]
    rig = await make_rig3(start=False, sites=sites, policy=PROGRAMS[:1], tls=True)
    tls = server_context(rig.files.identity("utility").tls, client_certificates=False)
    async with AsyncExitStack() as stack:
        utility = UtilityVtn(version, now=lambda: rig.clock.now().timestamp(), ssl_context=tls)
        await stack.enter_async_context(utility)
        oauth = {"client_id": "aggregator", "client_secret": "secret"}
        rig.settings["upstream"] = {"protocol": version, "url": utility.url, "ca": rig.files.pki.ca, "oauth": oauth}
        rig.settings["upstream"]["poll_every"] = "PT0.1S"
        await rig.start()
        stack.push_async_callback(rig.stop)
        schools = await join(stack, rig, monkeypatch)
        full, simple = await rig.school("S003"), await rig.school("S004", profile="2.0a")

        wanted = [{"payloadType": "USAGE", "frequency": 1, "aggregate": True}]
        program = utility.add_program("shed")
        event = utility.add_event(program, rig.at("09:15"), "PT15M", SHED, [-1000] * 3, "KW", reportDescriptors=wanted)
        await told(schools, 100, 300)
        assert [values_of(await rig.dispatch(each))[0] for each in (full, simple)] == [400, 2]

        utility.change_event(
            event, intervals=[{"id": n, "payloads": [{"type": SHED, "values": [-500]}]} for n in range(3)]
        )
        await told(schools, 50, 150)
        await rig.dispatch(full, lambda each: values_of(each)[0] == 200)
        await rig.dispatch(simple, lambda each: values_of(each)[0] == 1)

        rig.advance_to("09:30")
        await report(schools[0], rig.at("09:15"), 900, [1])
        await report(schools[1], rig.at("09:15"), 900, [20])
        await full.report(rig.at("09:15"), QUARTER, 300)
        rig.advance_to("09:33")
        usage = {"type": "USAGE", "values": [321]}
        await eventually(
            lambda: any(usage in each["resources"][0]["intervals"][0]["payloads"] for each in utility.reports)
        )

        utility.delete_event(event)
        await told(schools, None, None)
        for school in (full, simple):
            await rig.dispatch(school, lambda each: each.status == "cancelled")
