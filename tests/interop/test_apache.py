"""Peers behind an Apache that asks for the client's certificate after the handshake. On uvloop, as `serve` runs."""

from contextlib import ExitStack, asynccontextmanager

import pytest
import uvloop

from broker.oadr2.http_app import openadr_app
from broker.settings import Address, Limits
from broker.simulator.events import shed_event
from broker.transport.exchange import TransportError
from broker.transport.http.client import HttpClient
from broker.transport.http.server import listening_socket, serving
from broker.transport.tls import client_context
from tests.interop.apache import apache
from tests.support.pki import Pki
from tests.support.rig import QUARTER, Rig, eventually
from tests.support.upstream import IN, answered

pytestmark = pytest.mark.parametrize("protocol", ["TLSv1.2", "TLSv1.3"])

PATH = "/OpenADR2/Simple/2.0b"


@asynccontextmanager
async def echo_behind_apache(folder, tls, protocol):
    async def echo(request):
        return request.body

    sock = listening_socket(Address("127.0.0.1", 0))
    app = openadr_app(echo, services=["EiEvent"], limits=Limits(), insecure=True)
    with apache(folder, tls, protocol, f"http://{Address(*sock.getsockname())}") as origin:
        async with serving(app, sock, tls=None, limits=Limits()):
            yield origin + PATH


def test_an_event_comes_down_and_readings_go_up(tmp_path, protocol):
    async def play(rig, stack):
        await rig.open(start=False)
        backend = rig.settings["upstream"]["url"].removesuffix(PATH)
        origin = stack.enter_context(apache(tmp_path, rig.files.identity("utility").tls, protocol, backend))
        tls = rig.files.key_pair("ven") | {"ca": rig.files.pki.ca}
        await rig.restart({"upstream": {"url": origin + PATH, "insecure": False, "tls": tls}})
        school = await rig.school()
        assert await answered(rig, rig.utility.issue(shed_event(rig.at("10:00"), kw=100))) == (200, IN)
        await rig.request_report()
        rig.advance_to("09:29")
        await school.report(rig.at("09:00"), QUARTER, 10)
        await eventually(lambda: rig.utility.readings["portfolio"])

    async def run():
        rig = Rig(tmp_path / "rig")
        with ExitStack() as stack:
            try:
                await play(rig, stack)
            finally:
                await rig.close()

    uvloop.run(run())


@pytest.mark.parametrize("size", [100, 100_000, 500_000], ids=["small", "buffered", "more than Apache buffers"])
def test_a_push_of_any_size_gets_through_on_a_new_connection_and_on_an_open_one(tmp_path, protocol, size):
    pki, body = Pki(tmp_path), b"<a>" + b"x" * size + b"</a>"
    school, tls = pki.issue("school"), client_context(pki.issue("broker").tls, check_hostname=False)

    async def run():
        client = HttpClient(tls, timeout_s=20, limits=Limits())
        async with echo_behind_apache(tmp_path, school.tls, protocol) as url, client:
            link = client.link(url, [school.fingerprint])
            assert [await link.send("EiEvent", body) for _ in range(2)] == [body, body]

    uvloop.run(run())


def test_a_certificate_that_apache_does_not_trust_is_a_transport_error(tmp_path, protocol):
    pki = Pki(tmp_path)
    foreign = Pki(tmp_path / "other", "Other CA").issue("broker").tls.model_copy(update={"ca": pki.ca})

    async def run():
        client = HttpClient(client_context(foreign), timeout_s=20, limits=Limits())
        async with echo_behind_apache(tmp_path, pki.issue("utility").tls, protocol) as url, client:
            with pytest.raises(TransportError, match=r"(?i)unknown.ca|HTTP 403|disconnected|reset"):
                await client.link(url).send("EiEvent", b"<a/>")

    uvloop.run(run())
