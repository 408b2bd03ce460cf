"""Puts the VEN on its transport, in the one replica that holds the lease."""

import asyncio
import contextlib
from functools import partial
from urllib.parse import urlsplit

from broker.context import Context, run_periodically
from broker.oadr2 import wire
from broker.oadr2.http_app import openadr_app
from broker.oadr2.upstream.ven import Ven
from broker.settings import Upstream
from broker.store import LeaseLost
from broker.store.access.refusals import FLUSH_EVERY_S
from broker.store.records.utility import LEADER
from broker.transport import tls
from broker.transport.exchange import Request
from broker.transport.http.client import HttpClient
from broker.transport.http.server import listening_socket, serving

_PUSHED = [wire.Service.EVENT, wire.Service.REPORT, wire.Service.REGISTER_PARTY]


async def run(context: Context) -> None:
    # Even with no utility there is a leader: it is the one replica that exports the stored state's gauges.
    if config := context.settings.upstream:
        await context.run_as_leader(LEADER, partial(_over_xmpp if config.xmpp else _over_http, config))
    else:
        await context.run_as_leader(LEADER, _wait)


async def _wait(_: Context) -> None:
    await asyncio.Event().wait()


async def _over_http(config: Upstream, context: Context) -> None:
    limits = context.settings.limits
    assert config.url
    async with contextlib.AsyncExitStack() as stack:
        client_tls = tls.client_context(config.tls) if config.tls else None
        client = HttpClient(client_tls, timeout_s=config.timeout.total_seconds(), limits=limits)
        ven = Ven(context, config, (await stack.enter_async_context(client)).link(config.url))
        if config.push:
            prefix = urlsplit(config.push.address).path.partition("/OpenADR2/")[0]
            note = partial(context.store.refusals.note, "upstream")
            app = openadr_app(
                ven.handle,
                services=_PUSHED,
                limits=limits,
                insecure=config.insecure,
                prefix=prefix,
                face="upstream",
                on_refusal=note,
            )
            server_tls = tls.server_context(config.tls) if config.tls else None
            await stack.enter_async_context(
                serving(app, listening_socket(config.push.listen), tls=server_tls, limits=limits, on_refusal=note)
            )
            stack.callback(asyncio.create_task(_store_refusals(context)).cancel)
        await ven.run()


async def _store_refusals(context: Context) -> None:
    with contextlib.suppress(LeaseLost):  # The face meets that too, and ends.
        await run_periodically(lambda: context.store.refusals.flush(context.clock.now()), FLUSH_EVERY_S)


async def _over_xmpp(config: Upstream, context: Context) -> None:
    from broker.transport.xmpp.client import XmppClient  # Slow to import, and seldom used.

    login = config.xmpp and (config.xmpp.tls or config.tls)
    assert config.xmpp and login, "the settings require them"

    async def handle(request: Request) -> bytes | None:
        return await ven.handle(request)

    timeout_s = config.timeout.total_seconds()
    client = XmppClient(
        config.xmpp, tls.client_context(login), handle, timeout_s=timeout_s, limits=context.settings.limits
    )
    ven = Ven(context, config, client.link(config.xmpp.vtn_jid, discover=True))
    async with client:
        with contextlib.suppress(TimeoutError):  # From then on, the operator is shown that the link is down.
            await asyncio.wait_for(client.wait_connected(), timeout_s)
        await ven.run()
