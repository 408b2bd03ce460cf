"""Puts the VTN on its listener."""

import asyncio
import socket
from functools import partial

from broker.context import Context, run_periodically
from broker.oadr3 import messages as m
from broker.oadr3.downstream import events, programs, reports, resources, vens
from broker.oadr3.downstream.http_app import RestApi
from broker.oadr3.downstream.vtn import RestVtn
from broker.services.last_seen import HEARTBEAT_S
from broker.transport import tls
from broker.transport.http.server import serving


async def run(context: Context, listener: socket.socket) -> None:
    """Serves until cancelled, then finishes the requests under way."""
    downstream, limits = context.settings.downstream, context.settings.limits
    config = downstream.openadr3
    assert config, "there is no listener without it"
    vtn = RestVtn(context, config)
    routes = {
        version: programs.ROUTES | events.ROUTES | reports.ROUTES | vens.ROUTES | resources.routes(version)
        for version in m.ApiVersion
    }
    async with (
        serving(
            RestApi(context, vtn, routes, config.public_url or ""),
            listener,
            tls=tls.server_context(downstream.tls, client_certificates=False) if downstream.tls else None,
            limits=limits,
            keep_alive_s=max(limits.idle_connection, 2 * downstream.poll_every).total_seconds(),
            on_refusal=partial(context.store.refusals.note, "downstream"),
        ),
        asyncio.TaskGroup() as tasks,
    ):
        tasks.create_task(run_periodically(vtn.last_seen.heartbeat, HEARTBEAT_S))
