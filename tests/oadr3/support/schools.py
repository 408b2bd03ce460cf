"""OpenADR 3 schools for a rig. Each reply that one gets is held to the official OpenAPI files."""

import json
import ssl
from typing import NamedTuple

from broker.services import credentials
from tests.oadr3.support.openapi import response_faults
from tests.support.installation import merged
from tests.support.rig import eventually, free_address, site

PATHS = {"3.0.1": "/openadr3/3.0.1", "3.1": "/openadr3/3.1.0"}
SITES = [site(1, 200, profile="3.0.1", group="north"), site(2, 600, profile="3.1", group="north"), site(3, 1200)]
SHED = "DISPATCH_SETPOINT_RELATIVE"


def with_listener(settings=None):
    return merged({"downstream": {"openadr3": {"listen": str(free_address())}}}, settings or {})


def base_url(rig, version):
    return f"{'https' if rig.tls else 'http'}://{rig.settings['downstream']['openadr3']['listen']}{PATHS[version]}"


def trusting(rig):
    """A client's TLS context, with no certificate of its own."""
    return ssl.create_default_context(cafile=rig.files.pki.ca) if rig.tls else True


async def issue_secret(rig, site_id, **options):
    async with rig.store.transaction() as tx:
        (issued,) = await credentials.issue(rig.context, tx, [await rig.store.sites.table.get(site_id)], **options)
    return issued.client_secret


async def rest_school(rig, site_id):
    """A school that has a secret and a token."""
    row = next(row for row in rig.sites if row["site_id"] == site_id)
    school = RestSchool(rig, row["profile"], row["ven_id"], await issue_secret(rig, site_id))
    await school.log_in()
    return school


def shed_kw(event):
    return [
        -payload["values"][0] for each in event["intervals"] for payload in each["payloads"] if payload["type"] == SHED
    ]


def interval(start, payload_type, value, duration="PT15M"):
    period = {"intervalPeriod": {"start": start.isoformat(), "duration": duration}} if start else {}
    return {"id": 0, "payloads": [{"type": payload_type, "values": [value]}]} | period


def report_on(event, *intervals, resource="AGGREGATED_REPORT"):
    resources = [{"resourceName": resource, "intervals": list(intervals)}]
    return {"programID": event["programID"], "eventID": event["id"], "clientName": "gateway", "resources": resources}


class JsonAnswer(NamedTuple):
    status: int
    headers: dict
    body: object


class RestSchool:
    def __init__(self, rig, version, client_id, secret=""):
        self.rig, self.version, self.client_id, self.secret = rig, version, client_id, secret
        self.token = None

    async def ask_for_token(self, **changes):
        form = {"grant_type": "client_credentials", "client_id": self.client_id, "client_secret": self.secret}
        return await self.request("POST", "/auth/token", data=form | changes)

    async def log_in(self):
        answer = await self.ask_for_token()
        assert answer.status == 200, answer
        self.token = answer.body["access_token"]

    async def request(self, method, path, body=None, headers=None, **options):
        headers = ({"Authorization": f"Bearer {self.token}"} if self.token else {}) | (headers or {})
        url = base_url(self.rig, self.version) + path
        async with self.rig.http.request(
            method, url, json=body, headers=headers, ssl=trusting(self.rig), **options
        ) as response:
            answer = JsonAnswer(response.status, response.headers, json.loads(await response.read()))
        assert not response_faults(self.version, method, path.partition("?")[0], answer.status, answer.body)
        return answer

    async def call(self, method, path, body=None, status=None, **options):
        """The body of a reply that must have this status, or by default succeed."""
        answer = await self.request(method, path, body, **options)
        assert answer.status == (status or (201 if method == "POST" else 200)), answer.body
        return answer.body

    async def get(self, path, status=200):
        return await self.call("GET", path, status=status)

    async def standing_event(self):
        return (await self.get("/events"))[-1]

    async def dispatches(self):
        return (await self.get("/events"))[:-1]

    async def dispatch(self, kw=None):
        """Polls until it has an event, with this amount to shed if one is given."""

        async def arrived():
            return next((each for each in await self.dispatches() if kw is None or shed_kw(each) == [kw]), None)

        return await eventually(arrived)
