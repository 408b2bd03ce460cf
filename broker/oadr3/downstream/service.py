"""Puts the VTN on its listener, and sends to its webhooks."""

import asyncio
import socket
from functools import partial

from broker.context import Context, run_periodically
from broker.oadr3 import messages as m
from broker.oadr3.downstream import events, programs, reports, resources, subscriptions, vens
from broker.oadr3.downstream.http_app import RestApi
from broker.oadr3.downstream.request import Routes
from broker.oadr3.downstream.vtn import RestVtn
from broker.oadr3.downstream.webhooks import WebhookChannel
from broker.services.last_seen import HEARTBEAT_S
from broker.services.push_sender import PushSender
from broker.transport import tls
from broker.transport.http.client import HttpClient
from broker.transport.http.server import serving


async def run(context: Context, listener: socket.socket) -> None:
    """Serves until cancelled, then finishes the requests under way."""
    downstream, limits = context.settings.downstream, context.settings.limits
    config = downstream.openadr3
    assert config, "there is no listener without it"
    client_tls = tls.webhook_context(downstream.tls.ca) if downstream.tls else None
    client = HttpClient(client_tls, timeout_s=downstream.timeout.total_seconds(), limits=limits)
    webhooks = WebhookChannel(context, client)
    vtn = RestVtn(context, config)
    routes = {version: _routes(version, webhooks) for version in m.ApiVersion}
    async with (
        client,
        serving(
            RestApi(context, vtn, routes, config.public_url or ""),
            listener,
            tls=tls.server_context(downstream.tls, client_certificates=False) if downstream.tls else None,
            limits=limits,
            keep_alive_s=max(limits.idle_connection, 2 * downstream.poll_every).total_seconds(),
            on_refusal=partial(context.store.refusals.note, "downstream"),
            pace_handshakes=True,
        ),
        asyncio.TaskGroup() as tasks,
    ):
        tasks.create_task(run_periodically(vtn.last_seen.heartbeat, HEARTBEAT_S))
        tasks.create_task(PushSender(context, webhooks).run())


def _routes(version: m.ApiVersion, webhooks: WebhookChannel) -> Routes:
    common = programs.ROUTES | events.ROUTES | reports.ROUTES | vens.ROUTES
    return common | resources.routes(version) | subscriptions.routes(version, webhooks.challenge)
