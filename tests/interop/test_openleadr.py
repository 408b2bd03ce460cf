"""Unmodified openleadr on both sides of the broker, on the real clock."""

from contextlib import AsyncExitStack
from datetime import UTC, datetime, timedelta

import pytest
from aiohttp import web
from openleadr import OpenADRClient, OpenADRServer, objects

from broker.clock import Clock
from tests.support.rig import eventually, free_address

SECOND = timedelta(seconds=1)
CONTEXT = "http://utility.example/shed"
POLICY = [{"id": "shed", "strategy": "split", "match": {"market_context": CONTEXT}, "value_means": "reduction"}]
SETTINGS = {
    "downstream": {"poll_every": "PT1S"},
    "upstream": {"poll_every": "PT0.3S"},
    "telemetry": {"interval": "PT1S", "grace": "PT3S"},
}
# openleadr loads and checks its key for every signature, which is slow with RSA, so only one school has one.
SOME_RSA = dict.fromkeys(("vtn", "ven", "S001"), "rsa")
BEGAN = datetime.now(UTC).replace(microsecond=0)


def this_second():
    return datetime.now(UTC).replace(microsecond=0)


def energy_kwh():
    return [(this_second() - SECOND, 0.1)]


def register_wh():
    now = this_second()
    return [(now, 5000 + 200 * (now - BEGAN).total_seconds())]


def power_kw():
    return [(this_second(), 1440.0)]


ENERGY = {"name": "energyReal", "description": "RealEnergy", "unit": "Wh"}
POWER = {"name": "powerReal", "description": "RealPower", "unit": "W", "power_attributes": objects.PowerAttributes()}
METERS = {
    "S001": (energy_kwh, ENERGY, "k", "usage"),
    "S002": (register_wh, ENERGY, "none", "reading"),
    "S003": (power_kw, POWER, "k", "reading"),
}
KWH_EACH_SECOND = 0.1 + 0.2 + 0.4


class Vtn:
    def __init__(self, rig, address=None):
        address, tls = address or free_address(), rig.files.identity("utility").tls
        self.registered = False
        known = {"ven_id": "AGG_1", "registration_id": "REG_1", "fingerprint": rig.files.identity("ven").fingerprint}
        self.url = f"{'https' if rig.tls else 'http'}://{address}/OpenADR2/Simple/2.0b"
        self.answers, self.kwh = [], {}
        self.server = OpenADRServer(
            "UTILITY",
            http_port=address.port,
            ven_lookup=lambda ven_id: known if self.registered or rig.tls or rig.signed else None,
            verify_message_signatures=rig.signed,
            show_fingerprint=False,
            **({"http_cert": tls.cert, "http_key": tls.key, "http_ca_file": tls.ca} if rig.tls else {}),
            **({"cert": tls.cert, "key": tls.key} if rig.signed else {}),
        )
        self.server.add_handler("on_create_party_registration", self._register)
        self.server.add_handler("on_register_report", self._ask_for_portfolio)

        @web.middleware
        async def checking(request, handler):
            rig.check(await request.read())
            return await handler(request)

        self.server.app.middlewares.append(checking)

    def issue(self, kw):
        interval = objects.Interval(dtstart=this_second() + 600 * SECOND, duration=3600 * SECOND, signal_payload=kw)
        event_id = self.server.add_event(
            "AGG_1", "LOAD_DISPATCH", "setpoint", [interval], self._answered, market_context=CONTEXT
        )
        self.event = self.server.events["AGG_1"][0]
        self.event.event_signals[0].measurement = objects.Measurement(**POWER, scale="k")
        return event_id

    def modify(self, kw):
        self.event.event_signals[0].intervals[0].signal_payload = kw
        self.event.event_descriptor.modification_number += 1
        self.server.event_callbacks[self.event.event_descriptor.event_id] = (self.event, self._answered)
        self.server.events_updated["AGG_1"] = True

    def _register(self, _):
        self.registered = True
        return "AGG_1", "REG_1"

    def _answered(self, ven_id, event_id, opt_type):
        self.answers.append(opt_type)

    def _ask_for_portfolio(self, report):
        offered = [point["r_id"] for point in report["report_descriptions"]]
        wanted = report["report_specifier_id"] == "energyReal" and "portfolio" in offered
        return [("portfolio", self.kwh.update, SECOND)] if wanted else None


class Ven:
    def __init__(self, rig, site_id):
        tls = rig.files.identity(site_id).tls
        self.heard = []
        self.client = OpenADRClient(
            f"VEN_{site_id}",
            rig.url,
            show_fingerprint=False,
            disable_signature=not rig.signed,
            vtn_fingerprint=rig.files.identity("vtn").fingerprint if rig.signed else None,
            **({"cert": tls.cert, "key": tls.key, "ca_file": tls.ca} if rig.tls else {}),
        )
        read, measurement, scale, report_type = METERS[site_id]
        self.client.add_report(
            read,
            "main-meter",
            objects.Measurement(**measurement, scale=scale),
            scale=scale,
            report_type=report_type,
            report_duration=3600 * SECOND,
            sampling_rate=SECOND,
        )
        self.client.add_handler("on_event", self._on_event)
        self.client.add_handler("on_update_event", self._on_event)
        self.client.add_hook("after_receive_xml", lambda text: rig.check(text.encode()))

    def _on_event(self, event):
        descriptor, [signal] = event["event_descriptor"], event["event_signals"]
        value = signal["intervals"][0]["signal_payload"]
        self.heard.append((descriptor["modification_number"], descriptor["event_status"], value))
        return "optIn"


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="plain"),
        pytest.param({"tls": True, "key_type": "rsa", "process": True}, id="mutual TLS, serve as a process"),
        pytest.param({"tls": True, "signed": True, "key_type": SOME_RSA}, id="signed with RSA"),
        pytest.param({"tls": True, "signed": True, "key_type": "ecc"}, id="signed with ECDSA"),
    ],
)
async def test_an_event_goes_down_and_readings_come_up(make_rig, options):
    rig = await make_rig(start=False, clock=Clock(), policy=POLICY, settings=SETTINGS, **options)
    utility = Vtn(rig)
    rig.settings["upstream"]["url"] = utility.url
    if rig.signed:
        rig.settings["downstream"]["signatures"]["require"] = True
    async with AsyncExitStack() as stack:
        await utility.server.run()
        stack.push_async_callback(utility.server.stop)
        await rig.start()
        stack.push_async_callback(rig.stop)
        schools = [Ven(rig, site_id) for site_id in METERS]
        for school in schools:
            await school.client.run()
            stack.push_async_callback(school.client.stop)

        async def heard(revisions):
            await eventually(lambda: all(len(school.heard) >= revisions for school in schools))
            return [school.heard[-1] for school in schools]

        event_id = utility.issue(kw=1000)
        assert await heard(1) == [(0, "far", 100), (0, "far", 300), (0, "far", 600)]
        await eventually(lambda: utility.answers == ["optIn"])

        utility.modify(kw=500)
        assert await heard(2) == [(1, "far", 50), (1, "far", 150), (1, "far", 300)]
        await eventually(lambda: utility.answers == ["optIn", "optIn"])

        utility.server.cancel_event("AGG_1", event_id)
        assert [each[:2] for each in await heard(3)] == [(2, "cancelled")] * 3
        await eventually(lambda: not utility.server.events["AGG_1"])

        # The first seconds lack the schools that had not yet started.
        await eventually(lambda: list(utility.kwh.values()).count(pytest.approx(KWH_EACH_SECOND)) >= 2)
        assert max(utility.kwh.values()) == pytest.approx(KWH_EACH_SECOND)
        assert await rig.metric("signatures_refused_total") == 0


async def test_reports_resume_when_openleadr_restarts_with_no_memory_of_the_broker(make_rig):
    rig = await make_rig(start=False, policy=POLICY, settings=SETTINGS, clock=Clock())
    address = free_address()
    for restarted in (False, True):
        vtn = Vtn(rig, address)
        await vtn.server.run()
        try:
            if not restarted:
                await rig.restart({"upstream": {"url": vtn.url}})
            await eventually(lambda vtn=vtn: vtn.kwh)
        finally:
            await vtn.server.stop()
