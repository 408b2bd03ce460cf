"""Subscriptions, and the notifications that follow."""

from datetime import timedelta

import pytest
from aiohttp import web

from broker.simulator.events import shed_event
from broker.transport.tls import server_context
from tests.oadr3.support.openapi import schema_faults
from tests.oadr3.support.schools import rest_school, shed_kw
from tests.support.admin import Admin
from tests.support.rig import eventually, site

TOKEN = "webhook-token-5521"


class Receiver:
    """A school's web server. /hook is a good webhook; /mute ignores the challenge, and /moved redirects to /hook."""

    def __init__(self):
        self.requests, self.notifications, self.status = [], [], 200

    async def handle(self, request):
        self.requests.append((request.method, request.path))
        if request.path == "/moved" or self.status == 307:
            return web.Response(status=307, headers={"Location": f"/elsewhere?{request.query_string}"})
        if self.status != 200 or request.headers.get("Authorization") != f"Bearer {TOKEN}":
            return web.Response(status=500)
        if request.method == "POST":
            self.notifications.append(await request.json())
        return web.Response(text="ok" if request.path == "/mute" else request.query.get("echo", ""))

    def heard(self):
        return [(each["operation"], shed_kw(each["object"])) for each in self.notifications]


@pytest.fixture
async def make_receiver():
    runners = []

    async def make(tls=None):
        receiver = Receiver()
        runners.append(web.ServerRunner(web.Server(receiver.handle, access_log=None)))
        await runners[-1].setup()
        await web.TCPSite(runners[-1], "127.0.0.1", 0, ssl_context=tls).start()
        receiver.url = f"{'https' if tls else 'http'}://127.0.0.1:{runners[-1].addresses[0][1]}"
        return receiver

    yield make
    for runner in runners:
        await runner.cleanup()


def subscription(url, operations=("CREATE", "UPDATE", "DELETE"), token=TOKEN):
    callback = {"objects": ["EVENT"], "operations": operations, "callbackUrl": url, "bearerToken": token}
    return {"clientName": "gateway", "programID": "shed", "objectOperations": [callback]}


async def test_only_an_allowed_address_that_meets_the_challenge_is_taken(make_rig3, make_receiver):
    listed, unlisted = await make_receiver(), await make_receiver()
    sites = [site(1, profile="3.0.1", push_url=listed.url), site(2, profile="3.1")]
    rig = await make_rig3({"upstream": None, "downstream": {"push_allow": []}}, sites=sites)
    assert not await rig.store.registrations.table.all()  # A push_url alone registers nobody.
    school, other = await rest_school(rig, "S001"), await rest_school(rig, "S002")

    for client, body, words in [
        (school, subscription(f"{unlisted.url}/hook"), "not allowed"),
        (other, subscription(f"{listed.url}/hook"), "not allowed"),
        (school, subscription(f"{listed.url}/hook", token="a\r\nb: c"), "bearerToken"),
        (school, subscription(f"{listed.url}/mute"), "echo"),
        (school, subscription(f"{listed.url}/moved"), "307"),
    ]:
        assert words in (await client.call("POST", "/subscriptions", body, 400))["detail"]
    assert (unlisted.requests, listed.requests) == ([], [("GET", "/mute"), ("GET", "/moved")])
    assert await school.get("/subscriptions") == []

    made = await school.call("POST", "/subscriptions", subscription(f"{listed.url}/hook"))
    again = await school.call("POST", "/subscriptions", subscription(f"{listed.url}/hook"))
    assert await school.get("/subscriptions?objects=EVENT&programID=shed") == [again]
    assert await school.get("/subscriptions?objects=VEN") == await other.get("/subscriptions") == []
    path = f"/subscriptions/{made['id']}"
    await other.call("DELETE", path, status=404)
    await school.call("PUT", path, subscription(f"{unlisted.url}/hook"), 400)
    assert (await rig.store.registrations.table.get("S001")).mode == "webhook"
    assert TOKEN not in repr(await rig.store.journal.of("S001"))
    await school.call("DELETE", path)
    assert (await rig.store.registrations.table.get("S001")).mode == "pull"

    for number in range(6):
        await school.call("POST", "/subscriptions", subscription(f"{listed.url}/{number}"), 201 if number < 5 else 409)
    assert await other.get("/notifiers") == {"WEBHOOK": True}


@pytest.mark.parametrize(
    ("version", "operations"), [("3.0.1", ("POST", "PUT", "DELETE")), ("3.1", ("CREATE", "UPDATE", "DELETE"))]
)
async def test_a_webhook_hears_of_each_change_over_tls_and_that_accepts(make_rig3, make_receiver, version, operations):
    rig = await make_rig3({"downstream": {"offline_after": "PT5M"}}, sites=[site(1, profile=version)], tls=True)
    school = await rest_school(rig, "S001")
    receiver = await make_receiver(server_context(rig.files.identity("S001").tls, client_certificates=False))
    plain = await make_receiver()
    await school.call("POST", "/subscriptions", subscription(f"{plain.url}/hook"), 400)
    await school.call("POST", "/subscriptions", subscription(f"{receiver.url}/hook", operations))
    rig.advance_to("09:10")  # It does not poll, and stays online.

    event = rig.utility.issue(shed_event(rig.at("11:00"), kw=100))

    async def accepted():
        return [each.answer.opt_in for each in await rig.store.dispatches.of_site("S001") if each.answer] == [True]

    await eventually(accepted)
    rig.utility.modify(shed_event(rig.at("11:00"), kw=150, event_id=event.event_id))
    await eventually(lambda: len(receiver.notifications) == 2)
    rig.utility.cancel(event)
    await eventually(lambda: len(receiver.notifications) == 3)

    assert receiver.heard() == list(zip(operations, ([100], [150], [150]), strict=True))
    assert len({each["object"]["id"] for each in receiver.notifications}) == 1
    assert not [fault for each in receiver.notifications for fault in schema_faults(version, "notification", each)]
    assert not plain.requests


async def test_a_failing_webhook_is_retried_holds_up_no_other_and_leaves_polling_the_truth(make_rig3, make_receiver):
    rig = await make_rig3(sites=[site(1, profile="3.1")])
    school, good, bad = await rest_school(rig, "S001"), await make_receiver(), await make_receiver()
    for receiver in (bad, good):
        await school.call("POST", "/subscriptions", subscription(f"{receiver.url}/hook"))
    bad.status = 307

    event = rig.utility.issue(shed_event(rig.at("13:00"), kw=100))
    await eventually(lambda: good.notifications and bad.requests.count(("POST", "/hook")) >= 2)
    assert not await rig.store.registrations.is_reachable("S001")
    await school.dispatch(100)
    assert (await Admin(rig).get("sites/S001"))["link"] == "online"

    async def retried(receiver, count):
        rig.clock.advance(timedelta(seconds=1))
        return len(receiver.notifications) >= count

    bad.status = 200
    await eventually(lambda: retried(bad, 1))
    bad.status = 500
    rig.utility.cancel(event)
    await eventually(lambda: retried(good, 2))
    assert await school.dispatches() == []
    bad.status = 200
    await eventually(lambda: retried(bad, 2))
    assert bad.heard() == good.heard() == [("CREATE", [100]), ("DELETE", [100])]
    assert {path for _, path in bad.requests} == {"/hook"}
