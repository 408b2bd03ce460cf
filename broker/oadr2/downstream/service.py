"""Puts the VTN on its transports: the HTTP listener, the push sender and XMPP."""

import asyncio
import socket
import ssl
from functools import partial
from typing import TYPE_CHECKING

from broker.context import Context, retry_while_unavailable, run_periodically
from broker.errors import BrokerError
from broker.oadr2 import wire
from broker.oadr2.downstream import xmpp_roster
from broker.oadr2.downstream.push import VtnChannel
from broker.oadr2.downstream.vtn import Vtn
from broker.oadr2.http_app import openadr_app
from broker.policy.site import Site
from broker.services.last_seen import HEARTBEAT_S
from broker.services.metering import silence
from broker.services.push_sender import PushSender
from broker.settings import Xmpp
from broker.store.access.refusals import FLUSH_EVERY_S
from broker.store.records.outbox import DeliveryMode
from broker.transport import tls
from broker.transport.exchange import Link, TransportError, bare_jid
from broker.transport.http import push_address
from broker.transport.http.server import serving

if TYPE_CHECKING:
    from broker.transport.http.client import HttpClient

_PUSH_WANTED_EVERY_S = 0.25


async def run(context: Context, listener: socket.socket) -> None:
    """Serves until cancelled, then finishes the requests under way."""
    config, limits = context.settings.downstream, context.settings.limits
    vtn = Vtn(context)
    refusals = context.store.refusals
    note = partial(refusals.note, "downstream")
    app = openadr_app(
        vtn.handle,
        services=list(wire.Service),
        limits=limits,
        insecure=config.insecure,
        face="downstream",
        on_refusal=note,
    )
    # A handshake costs forty polls, so a connection must outlast the wait between two.
    keep_alive_s = max(limits.idle_connection, 2 * config.poll_every).total_seconds()
    server_tls = tls.server_context(config.tls) if config.tls else None
    # A push site is known by its fingerprint, not by its host name.
    client_tls = tls.client_context(config.tls, check_hostname=False) if config.tls else None
    async with (
        serving(app, listener, tls=server_tls, limits=limits, keep_alive_s=keep_alive_s, on_refusal=note),
        asyncio.TaskGroup() as tasks,
    ):
        tasks.create_task(run_periodically(vtn.last_seen.heartbeat, HEARTBEAT_S))
        tasks.create_task(run_periodically(silence.SilenceWatch(context).check, silence.CHECK_EVERY_S))
        tasks.create_task(run_periodically(lambda: refusals.flush(context.clock.now()), FLUSH_EVERY_S))
        tasks.create_task(run_periodically(context.store.certificates.flush, FLUSH_EVERY_S))
        tasks.create_task(_push(context, vtn, client_tls))
        if config.xmpp:
            # Only one connection can hold the VTN's address.
            tasks.create_task(context.run_as_leader("xmpp", partial(_serve_xmpp, config.xmpp, vtn)))


async def _push(context: Context, vtn: Vtn, client_tls: ssl.SSLContext | None) -> None:
    """Pushes to schools over HTTP. The HTTP client is large, so it is loaded only once some school is pushed to."""
    while not await retry_while_unavailable(partial(context.store.outbox.has_sites, DeliveryMode.PUSH)):
        await asyncio.sleep(_PUSH_WANTED_EVERY_S)
    from broker.transport.http.client import HttpClient

    settings = context.settings
    timeout_s = settings.downstream.timeout.total_seconds()
    async with HttpClient(client_tls, timeout_s=timeout_s, limits=settings.limits) as client:
        channel = VtnChannel(context, vtn, DeliveryMode.PUSH, partial(_push_link, context, client))
        await PushSender(context, channel).run()


def _push_link(context: Context, client: "HttpClient", site: Site, address: str, profile: str) -> Link:
    """Returns the link to a site, checked at every push since the roster or the settings may have changed."""
    config = context.settings.downstream
    try:
        base_url = push_address.service_base_url(address, profile)
    except BrokerError as error:
        raise TransportError(str(error)) from None
    if not push_address.is_allowed(base_url, site.push_url, config.push_allow):
        raise TransportError(f"pushing to {address} is no longer allowed")
    if config.tls and not site.fingerprints:
        raise TransportError("the site has no fingerprint to be known by")
    return client.link(base_url, site.fingerprints if config.tls else ())


async def _serve_xmpp(xmpp: Xmpp, vtn: Vtn, context: Context) -> None:
    from broker.transport.xmpp.client import XmppClient  # Slow to import, and seldom used.

    config = context.settings.downstream
    login = xmpp.tls or config.tls
    assert login, "the settings require it"
    roster = xmpp_roster.XmppRoster(context)

    def link(site: Site, address: str, _: str) -> Link:
        if bare_jid(address) not in site.xmpp_addresses:
            raise TransportError(f"{address} is no longer one of the site's addresses")
        return client.link(address)

    client = XmppClient(
        xmpp,
        tls.client_context(login),
        vtn.handle,
        on_presence=roster.on_presence,
        serves=[service for service in wire.Service if service is not wire.Service.POLL],
        timeout_s=config.timeout.total_seconds(),
        limits=context.settings.limits,
    )
    async with client, asyncio.TaskGroup() as tasks:
        tasks.create_task(run_periodically(roster.follow_roster, xmpp_roster.CHECK_EVERY_S))
        await client.wait_connected()
        await PushSender(context, VtnChannel(context, vtn, DeliveryMode.XMPP, link)).run()
