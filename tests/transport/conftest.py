from contextlib import AsyncExitStack

import pytest

from broker.oadr2.http_app import openadr_app
from broker.settings import Address, Limits
from broker.transport.http.server import listening_socket, serving
from broker.transport.tls import server_context
from tests.support.pki import Pki
from tests.support.prosody import prosody  # noqa: F401


@pytest.fixture
def pki(tmp_path):
    return Pki(tmp_path / "pki")


@pytest.fixture
def seen():
    """The requests that reached `echo`."""
    return []


@pytest.fixture
def echo(seen):
    async def handler(request):
        seen.append(request)
        return request.body or None

    return handler


@pytest.fixture
async def start(echo):
    """Starts a server on loopback, and returns its port."""
    async with AsyncExitStack() as stack:

        async def start(handler=echo, *, tls=None, app=None, insecure=None, prefix="", **limits):
            limits = Limits(**limits)
            sock = listening_socket(Address("127.0.0.1", 0))
            app = app or openadr_app(
                handler,
                services=["EiEvent", "OadrPoll"],
                limits=limits,
                insecure=tls is None if insecure is None else insecure,
                prefix=prefix,
            )
            await stack.enter_async_context(serving(app, sock, tls=tls and server_context(tls), limits=limits))
            return sock.getsockname()[1]

        yield start
