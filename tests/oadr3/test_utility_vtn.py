"""The tests' own utility serves the independent clients, and misbehaves when told to."""

import asyncio
from contextlib import asynccontextmanager

import aiohttp
import pytest
from toadr3.models import Report

from tests.oadr3.support.clients import oa3_client, toadr3_client
from tests.oadr3.support.openapi import response_faults
from tests.oadr3.support.vtn import UtilityVtn
from tests.support.reference import reference_dir

START = "2030-07-01T06:00:00Z"
both_versions = pytest.mark.parametrize("version", ["3.0.1", "3.1"])


def add_events(vtn, count, **fields):
    program = vtn.add_program("shed")
    return [vtn.add_event(program, START, "PT1H", "SIMPLE", [1, 2], **fields) for _ in range(count)]


@asynccontextmanager
async def signed_in(vtn):
    """Yields a function that makes a request, checks the reply by the OpenAPI file, and returns status and body."""
    async with aiohttp.ClientSession() as session:
        form = {"grant_type": "client_credentials", "client_id": "aggregator", "client_secret": "secret"}
        token = (await (await session.post(vtn.token_url, data=form)).json())["access_token"]

        async def call(path, body=None, **query):
            method = "POST" if body else "GET"
            headers = {"Authorization": f"Bearer {token}"}
            response = await session.request(method, vtn.url + path, json=body, params=query, headers=headers)
            reply = await response.json()
            assert response_faults(vtn.version, method, path, response.status, reply) == []
            return response.status, reply

        yield call


async def test_toadr3_reads_pages_and_reports():
    async with UtilityVtn("3.0.1") as vtn, toadr3_client(vtn.url, "aggregator", "secret") as client:
        targets = vtn.targets("meter", target_type="RESOURCE_NAME")
        add_events(vtn, 3, targets=targets, reportDescriptors=[{"payloadType": "USAGE"}])
        assert [program.program_name for program in await client.get_programs()] == ["shed"]
        events = await client.get_events() + await client.get_events(skip=2)
        assert [event.id for event in events] == ["event-1", "event-2", "event-3"]
        assert await client.get_events(target_type="RESOURCE_NAME", target_values=["other"]) == []
        await client.post_report(Report.create_report(events[0], "school", "USAGE", [1.5]))
        assert vtn.reports[0]["resources"][0]["intervals"][0]["payloads"] == [{"type": "USAGE", "values": [1.5]}]


async def test_python_oa3_client_discovers_registers_and_polls(monkeypatch):
    async with UtilityVtn("3.1") as vtn, oa3_client(vtn.url, "aggregator", "secret", monkeypatch) as client:
        add_events(vtn, 1)
        await asyncio.to_thread(client.register, "school")
        [event] = await asyncio.to_thread(client.poll_events, "shed")
        assert [interval.payloads[0].values for interval in event.intervals] == [[1], [2]]
        assert vtn.objects["vens"][client.ven_id]["clientID"] == "aggregator"
        assert vtn.requests[0].path == "/auth/server"


@both_versions
async def test_token_expires(version):
    clock = [1e9]
    async with UtilityVtn(version, token_seconds=60, now=lambda: clock[0]) as vtn, signed_in(vtn) as call:
        assert await call("/events") == (200, [])
        clock[0] += 60
        assert (await call("/events"))[0] == 401


@both_versions
async def test_list_can_shift_between_pages_fail_and_stall(version):
    async with UtilityVtn(version) as vtn, signed_in(vtn) as call:
        events = add_events(vtn, 4)
        vtn.before("/events", lambda: vtn.delete_event(events[0]), after=1)
        pages = [(await call("/events", skip=skip))[1] for skip in (0, 2)]
        assert [event["id"] for page in pages for event in page] == ["event-1", "event-2", "event-4"]
        assert [(await call(f"/events/event-{n}"))[0] for n in (1, 3)] == [404, 200]

        vtn.fail("/events", 503)
        assert [(await call("/events"))[0] for _ in range(2)] == [503, 200]

        release = vtn.stall("/programs")
        pending = asyncio.create_task(call("/programs"))
        [request] = await vtn.wait_for(lambda: vtn.received("GET", "/programs"))
        assert request.status is None
        release.set()
        assert (await pending)[0] == 200


async def test_3_1_shows_only_granted_targets_that_are_asked_for():
    async with UtilityVtn("3.1") as vtn, signed_in(vtn) as call:
        vtn.add_ven("aggregator", targets=["north"])
        add_events(vtn, 1, targets=["north", "south"])
        assert (await call("/vens"))[1][0]["targets"] == ["north"]
        assert (await call("/events"))[1] == (await call("/events", targets="south"))[1] == []
        assert (await call("/events", targets="north"))[1][0]["targets"] == ["north"]


async def test_invalid_request_fails_the_test():
    reference_dir()
    with pytest.raises(AssertionError, match="'programID' is a required property"):
        async with UtilityVtn("3.0.1") as vtn, signed_in(vtn) as call:
            await call("/reports", {"eventID": "1", "clientName": "a", "resources": []})
