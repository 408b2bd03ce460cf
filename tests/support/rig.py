"""A real broker between a simulated utility and simulated schools, on loopback.

    async def test_a_shed_is_shared_by_capacity(rig):          # S001..S003: 200, 600 and 1200 kW in `shed`
        schools = await rig.schools()                           # registered, and asked for their usage
        event = rig.utility.issue(shed_event(rig.at("10:00"), kw=1000))
        dispatches = [await rig.dispatch(school) for school in schools]
        assert [values_of(each) for each in dispatches] == [[100], [300], [600]]
        await eventually(lambda: rig.utility.answer_to(event))
        await rig.request_report()
        rig.advance_to("09:15")
        for school in schools:
            await school.report(rig.at("09:00"), QUARTER, 10)
        await eventually(lambda: rig.utility.values() == {rig.at("09:00"): 30})

The fixture `rig` is `await make_rig()`; `Rig` lists the options. Whatever the broker sends to a peer of the rig, or
in answer to `post`, is held to the official schema, and a fault fails the test.
"""

import asyncio
import sys
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from datetime import UTC, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import aiohttp
import prometheus_client
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.ports import free_port
from broker.clock import Clock, SteppedClock
from broker.files.configuration import load_configuration
from broker.oadr2 import wire
from broker.oadr2.http_app import openadr_app
from broker.settings import Address, Limits
from broker.simulator.codec import PeerCodec
from broker.simulator.school import School
from broker.simulator.utility import Utility
from broker.transport.exchange import TransportError
from broker.transport.http.client import HttpClient
from broker.transport.http.server import listening_socket, serving
from broker.transport.tls import client_context, server_context
from broker.transport.xmpp.client import XmppClient
from tests.oadr2.support.official import official_fault
from tests.support.installation import PROGRAMS, SITES, TOKEN, Installation, merged, site
from tests.support.waiting import eventually
from tests.support.workers import wake_workers

__all__ = ["MORNING", "PROGRAMS", "QUARTER", "TAIPEI", "TOKEN", "Rig", "eventually", "site", "values_of"]

TAIPEI = ZoneInfo("Asia/Taipei")
MORNING = datetime(2027, 6, 15, 9, tzinfo=TAIPEI)  # a Tuesday in term
QUARTER = timedelta(minutes=15)

_PATH = "/OpenADR2/Simple/2.0b"
_LIMITS = Limits()


def values_of(event):
    return [interval.value for interval in event.signals[0].intervals]


def free_address():
    return Address("127.0.0.1", free_port())


class Answer(NamedTuple):
    status: int
    headers: dict
    body: bytes

    @property
    def message(self):
        return wire.decode(self.body).message


class Rig:
    """
    settings   merged into broker.yaml; None removes a key, as in {"upstream": None}. Unlike a real broker, the
               rig's has no rate limit to speak of, lets no school go offline or silent, and polls the utility at once.
    policy     a list of programmes, a whole policy, or the name of a shipped one
    sites      roster rows from `site`; each gets a certificate unless it names a `fingerprint`
    tls        mutual TLS on both faces, with keys of `key_type`: "ecc", "rsa", or a dict of them by name
    signed     the broker signs on both faces, and the utility signs and must
    upstream   how the utility is reached: "pull", "push" or "xmpp"
    prosody    the fixture, for XMPP on either face
    clock      by default one that runs on from MORNING, and can be advanced
    roles      passed on to the broker
    process    run `oadr-broker serve` as a child, on the real clock; there is then no `context` or `store`
    """

    def __init__(self, folder, *, settings=None, policy=PROGRAMS, sites=SITES, tls=False, key_type="ecc",
                 signed=False, upstream="pull", prosody=None, clock=None, roles=None, process=False):  # fmt: skip
        self.files = Installation(folder, key_type)
        self.clock = clock or (Clock() if process else SteppedClock(MORNING, running=True))
        self.policy, self.sites, self.settings = policy, list(sites), settings or {}
        self.tls, self.signed, self.prosody = tls, signed, prosody
        self.faults = []
        self._upstream, self._roles, self._process = upstream, roles, process
        self._stack = AsyncExitStack()
        self._broker = None
        self._counted_before = {} if process else _samples(prometheus_client.REGISTRY.collect())
        self.downstream_address = free_address()
        self.ops_address = free_address()
        self.utility = Utility(self.clock, codec=self._codec("utility", "ven", signed))

    async def open(self, start=True):
        self.http = await self._stack.enter_async_context(aiohttp.ClientSession(auto_decompress=False))
        self.settings = merged(await self._default_settings(), self.settings)
        if start:
            await self.start()

    async def close(self):
        try:
            await self.stop()
        finally:
            await self._stack.aclose()
        assert not self.faults, "the broker sent invalid messages:\n" + "\n".join(self.faults)

    async def start(self):
        """Starts the broker from `settings`, `policy` and `sites` as they now stand."""
        listen = {"downstream": {"listen": str(self.downstream_address)}, "ops": {"listen": str(self.ops_address)}}
        sites = [self._with_xmpp_address(row) for row in self.sites]
        self.files.write(merged(self.settings, listen), self.policy, sites)
        ready, self._stopping = asyncio.Event(), asyncio.Event()

        async def live():
            async with self._child() if self._process else self._in_this_loop():
                ready.set()
                await self._stopping.wait()

        self._broker, waiting = asyncio.create_task(live()), asyncio.create_task(ready.wait())
        await asyncio.wait([self._broker, waiting], return_when=asyncio.FIRST_COMPLETED)
        waiting.cancel()
        if self._broker.done():
            await self.stop()

    async def stop(self):
        if broker := self._broker:
            self._broker = None
            self._stopping.set()
            await broker

    async def restart(self, settings=None):
        """On the same folder and ports, with any further changes of settings."""
        await self.stop()
        self.settings = merged(self.settings, settings or {})
        await self.start()

    def at(self, time_of_day, days=0):
        """A time such as "10:30" in Taipei, on the rig's first day or `days` after it."""
        day = MORNING.date() + timedelta(days)
        return datetime.combine(day, time.fromisoformat(time_of_day), TAIPEI).astimezone(UTC)

    def advance_to(self, moment):
        self.clock.advance((self.at(moment) if isinstance(moment, str) else moment) - self.clock.now())

    @property
    def url(self):
        return self._url(self.downstream_address)

    async def school(self, site_id="S001", *, via="pull", profile="2.0b", signed=False, join=True):
        """`via` is "pull", "push" or "xmpp". With `join` it registers, offers reports and takes what is waiting."""
        row = next((row for row in self.sites if row["site_id"] == site_id), {"ven_id": f"VEN_{site_id}"})
        codec = self._codec(site_id, "vtn", signed, profile)
        if via == "xmpp":  # The server renames namespace prefixes, which no XML signature survives.
            codec = PeerCodec()
        school = School(row["ven_id"], None, self.clock, codec=codec)
        if via == "xmpp":
            account = self.prosody.ven(site_id.lower())
            client = await self._xmpp(account, school.handle)
            school.address, school.link = account.jid, _CheckedLink(client.link(account.vtn_jid), self.check)
            await eventually(lambda: _answers(school))
        else:
            school.link = await self.link(self.url.removesuffix("/2.0b") if profile == "2.0a" else self.url, site_id)
        if via == "push":
            school.address = await self.serve(school.handle, site_id)
        if profile == "2.0a" and via == "push":
            school.link, school.address = await self.link(self.url, site_id), school.address.removesuffix("/2.0b")
        if join:
            await school.step()
        return school

    async def schools(self, **options):
        return [await self.school(row["site_id"], **options) for row in self.sites]

    async def dispatch(self, school, condition=lambda event: True):
        """Keeps the school in step until its newest event meets the condition, and returns that event."""

        async def arrived():
            await school.sync()
            return school.event if school.event and condition(school.event) else None

        return await eventually(arrived)

    async def registered(self):
        """Waits until the broker has registered with the utility and offered its reports."""
        await eventually(lambda: self.utility.registration_id and self.utility.offers)

    async def request_report(self, *arguments, **options):
        """`Utility.request_report`, and the wait for the broker's answer."""
        await self.registered()
        request = self.utility.request_report(*arguments, **options)
        await eventually(lambda: self.utility.confirmed(request))
        return request

    async def post(self, service, body, *, site_id="S001", headers=None, method="POST"):
        """A message or bytes to a service, or to a path that starts with a slash. Under TLS, as the site."""
        url = self.url.removesuffix(_PATH) + service if service.startswith("/") else f"{self.url}/{service}"
        headers = {"Content-Type": "application/xml", "Accept-Encoding": "identity"} | (headers or {})
        data = body if isinstance(body, bytes) else wire.encode(body)
        tls = self._tls(client_context, site_id) or True
        async with self.http.request(method, url, data=data, headers=headers, ssl=tls) as response:
            answer = Answer(response.status, response.headers, await response.read())
        if "xml" in response.content_type and "Content-Encoding" not in answer.headers:
            self.check(answer.body)
        return answer

    async def metric(self, name, **labels):
        """The sum of the matching samples at /metrics, named without the prefix. Counters start from this rig."""
        async with self.http.get(f"http://{self.ops_address}/metrics", auto_decompress=True) as response:
            samples = _samples(text_string_to_metric_families(await response.text()))
        return sum(
            value - self._counted_before.get(key, 0)
            for key, value in samples.items()
            if key[0] == f"oadr_broker_{name}" and key[1] >= {(label, str(text)) for label, text in labels.items()}
        )

    async def serve(self, handler, name, address=None):
        """Serves a handler with the named certificate, and returns its base address."""
        sock = listening_socket(address or Address("127.0.0.1", 0))
        app = openadr_app(self._checking(handler), services=list(wire.Service), limits=_LIMITS, insecure=not self.tls)
        await self._stack.enter_async_context(serving(app, sock, tls=self._tls(server_context, name), limits=_LIMITS))
        return self._url(Address(*sock.getsockname()))

    async def link(self, url, name):
        """A link to the broker that presents the named certificate."""
        client = HttpClient(self._tls(client_context, name), timeout_s=30, limits=_LIMITS)
        return _CheckedLink((await self._stack.enter_async_context(client)).link(url), self.check)

    def in_background(self, work):
        """Runs a coroutine, such as `school.run(0.05)`, until the rig closes."""
        task = asyncio.create_task(work)

        async def end():
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task

        self._stack.push_async_callback(end)
        return task

    async def _default_settings(self):
        downstream = {"offline_after": "P365D", "push_allow": ["127.0.0.1"]} | self._face("vtn")
        upstream = {"poll_every": "PT0.01S"} | self._face("ven") | await self._start_utility()
        if self.signed:
            upstream["signatures"] |= {"require": True, "peer_cert": self.files.key_pair("utility")["cert"]}
        if self.prosody and self._upstream != "xmpp":
            downstream["xmpp"] = self.prosody.vtn()
        limits = {"requests_per_second": 100_000, "request_burst": 100_000}
        faces = {"downstream": downstream, "upstream": upstream, "ops": {"token": TOKEN}}
        return faces | {"limits": limits, "telemetry": {"silent_periods": 1_000_000}}

    def _face(self, name):
        identity = self.files.key_pair(name)
        security = {"tls": identity | {"ca": self.files.pki.ca}} if self.tls else {"insecure": True}
        return security | ({"signatures": {"sign": identity}} if self.signed else {})

    async def _start_utility(self):
        """`utility_link` is the way by which the utility pushes."""
        if self._upstream == "xmpp":
            settings = {"xmpp": self.prosody.ven("aggregator")}
            client = await self._xmpp(self.prosody.vtn(), self.utility.handle)
            self.utility_link = _CheckedLink(client.link(settings["xmpp"].jid), self.check)
        else:
            settings = {"url": await self.serve(self.utility.handle, "utility")}
        if self._upstream == "push":
            address, fingerprint = free_address(), self.files.identity("utility").fingerprint
            settings["push"] = {"listen": str(address), "address": self._url(address), "fingerprints": [fingerprint]}
            self.utility_link = await self.link(self._url(address), "utility")
        if self._upstream != "pull":
            self.in_background(self.utility.push_through(self.utility_link))
        return settings

    async def _xmpp(self, account, handler):
        tls, services = client_context(account.tls), list(wire.Service)
        client = XmppClient(account, tls, self._checking(handler), serves=services, timeout_s=10, limits=_LIMITS)
        await self._stack.enter_async_context(client)
        await eventually(lambda: client.connected)
        return client

    def _with_xmpp_address(self, row):
        return {"xmpp_address": f"{row['site_id'].lower()}@localhost"} | row if self.prosody else row

    @asynccontextmanager
    async def _in_this_loop(self):
        from broker.cli.serving.assembly import running  # Here, so that tests with no broker do not import all of it.

        roles = {"roles": self._roles} if self._roles else {}
        configuration = load_configuration(self.files.config)
        async with AsyncExitStack() as waking, running(configuration, clock=self.clock, **roles) as broker:
            self.context, self.store = broker.context, broker.context.store
            self.downstream_address = broker.downstream_address or self.downstream_address
            self.ops_address, self.public_address = broker.ops_address, broker.public_address
            yield
            waking.callback(asyncio.create_task(wake_workers(self.context.settings.redis)).cancel)

    @asynccontextmanager
    async def _child(self):
        command = ("-c", "from broker.cli.main import main; main()", "serve", "--config", self.files.config)
        self.process = await asyncio.create_subprocess_exec(sys.executable, *command)

        async def ready():
            if self.process.returncode is not None:
                raise RuntimeError(f"oadr-broker serve ended with status {self.process.returncode}")
            with suppress(aiohttp.ClientError):
                async with self.http.get(f"http://{self.ops_address}/readyz") as response:
                    return response.ok

        try:
            await eventually(ready, within_s=90)
            yield
        finally:
            with suppress(ProcessLookupError):
                self.process.terminate()
            await self.process.wait()

    def _codec(self, name, peer, signed, profile="2.0b"):
        verified = self.signed and profile == "2.0b"
        peer_pem = self.files.key_pair(peer)["cert"].read_bytes() if verified else None
        return PeerCodec(profile, self.files.signer(name) if signed else None, peer_pem)

    def _tls(self, context_for, name):
        return context_for(self.files.identity(name).tls) if self.tls else None

    def _url(self, address):
        return f"{'https' if self.tls else 'http'}://{address}{_PATH}"

    def _checking(self, handler):
        async def checked(request):
            self.check(request.body)
            return await handler(request)

        return checked

    def check(self, body):
        if body and (fault := official_fault(body)):
            self.faults.append(f"{fault}\n{body[:2000]!r}")


class _CheckedLink(NamedTuple):
    link: object
    check: object

    async def send(self, service, body):
        answer = await self.link.send(service, body)
        self.check(answer)
        return answer


async def _answers(school):
    """The broker logs in to XMPP in its own time."""
    with suppress(TransportError):
        return await school.link.send("EiRegisterParty", school.codec.write(wire.QueryRegistration("probe")))


def _samples(families):
    return {
        (sample.name, frozenset(sample.labels.items())): sample.value
        for family in families
        for sample in family.samples
    }
