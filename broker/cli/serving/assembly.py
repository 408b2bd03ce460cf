"""Puts a broker together from its configuration, and takes it apart in order."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass
from functools import partial

from broker import migrations
from broker.cli.serving.children import Children
from broker.cli.serving.roles import ALL_ROLES, ListenerName, ProcessRole, running_roles
from broker.cli.store_access import import_roster
from broker.clock import Clock
from broker.context import Context, run_periodically
from broker.files.configuration import Configuration
from broker.oadr2 import metric_labels
from broker.oadr2.mapping.event import check_writable
from broker.oadr3 import metric_labels as openadr3_labels
from broker.ops import exposition
from broker.ops.app import Pages, ops_app
from broker.ops.host import Host, raise_file_limit, watch_file_limit
from broker.policy.programs.policy import Programs
from broker.services.policy_reload import PolicyWatch
from broker.settings import Address, Settings
from broker.store.admin import embedded, format
from broker.transport.http.server import listening_socket, serving
from broker.transport.tls import web_server_context

log = logging.getLogger(__name__)

_REFILL_EVERY_S = 2
_RULES_EVERY_S = 1


@dataclass(frozen=True, slots=True)
class Running:
    context: Context
    downstream_address: Address | None
    ops_address: Address
    openadr3_address: Address | None = None
    public_address: Address | None = None


@contextlib.asynccontextmanager
async def running(
    configuration: Configuration,
    *,
    roles: Collection[ProcessRole] = ALL_ROLES,
    clock: Clock | None = None,
    children: bool = False,
) -> AsyncIterator[Running]:
    """Runs the roles in this event loop. With `children`, those that need the CPU get processes of their own."""
    settings = configuration.settings
    data_dir = settings.data_dir if settings.redis.embedded else None
    raise_file_limit()
    async with contextlib.AsyncExitStack() as stack:
        if settings.redis.embedded:
            server = await stack.enter_async_context(embedded.running(settings.redis, settings.data_dir))
            settings = settings.model_copy(update={"redis": server})
        ops_socket = stack.enter_context(listening_socket(settings.ops.listen))
        addresses = school_addresses(settings) if ProcessRole.DOWNSTREAM in roles else {}
        listeners = {name: stack.enter_context(listening_socket(address)) for name, address in addresses.items()}
        public = settings.ops.public_listen
        public_socket = stack.enter_context(listening_socket(public)) if public else None
        started = Running(
            Context(
                settings,
                Programs(configuration.programs),  # Its own, since it changes in place.
                await stack.enter_async_context(migrations.connect(settings.redis)),
                clock or Clock(),
                event_checks=(check_writable,),
                policy_files=configuration.policy_files,
            ),
            _address(listeners["openadr2"]) if listeners else None,
            _address(ops_socket),
            _address(listeners["openadr3"]) if "openadr3" in listeners else None,
            _address(public_socket) if public_socket else None,
        )
        context = started.context
        await import_roster(context, configuration)
        refilling = asyncio.create_task(
            run_periodically(partial(_reimport_roster, context, configuration), _REFILL_EVERY_S)
        )
        stack.callback(refilling.cancel)
        if listeners:
            stack.callback(asyncio.create_task(watch_file_limit(context)).cancel)
        others = Children(context, _child_roles(settings, roles) if children else [], listeners)
        stack.callback(asyncio.create_task(_follow_rules(context, others)).cancel)
        host = Host(others.pids, data_dir)
        pages = Pages(context)
        app = ops_app(context, host, pages, why_not_ready=others.why_not_ready, children_metrics=others.metrics_folder)
        metric_labels.start_at_zero()
        openadr3_labels.start_at_zero()
        await stack.enter_async_context(exposition.prepared(context))
        await stack.enter_async_context(others.running())
        await stack.enter_async_context(running_roles(context, set(roles) - set(others.roles), listeners))
        for served, sock, keys in (
            (app, ops_socket, settings.ops.listen_tls),
            (pages, public_socket, settings.ops.tls),
        ):
            if sock:
                await stack.enter_async_context(
                    serving(served, sock, tls=web_server_context(keys), limits=settings.limits)
                )
        yield started


def school_addresses(settings: Settings) -> dict[ListenerName, Address]:
    downstream = settings.downstream
    addresses: dict[ListenerName, Address] = {"openadr2": downstream.listen}
    if downstream.openadr3:
        addresses["openadr3"] = downstream.openadr3.listen
    return addresses


async def _follow_rules(context: Context, children: Children) -> None:
    """Keeps this process's calendar, and its own and its children's policy, up to date."""
    watch = PolicyWatch(context, context.policy_files) if context.policy_files else None

    async def step() -> None:
        await context.refresh_calendar()
        if watch:
            await watch.check()
        children.send_policy()

    await run_periodically(step, _RULES_EVERY_S)


async def _reimport_roster(context: Context, configuration: Configuration) -> None:
    """Imports the roster again if Redis has come back empty, so that schools can register without a restart."""
    if await format.is_blank(context.store.db):
        log.error("the store has been emptied; starting afresh from the roster file. A backup can be restored")
        await import_roster(context, configuration)
        await format.require_present(context.store.db)


def _child_roles(settings: Settings, roles: Collection[ProcessRole]) -> list[ProcessRole]:
    """The roles that run in child processes, so that a split or an import never keeps a poll waiting."""
    downstream = [ProcessRole.DOWNSTREAM] * settings.downstream.processes if ProcessRole.DOWNSTREAM in roles else []
    return downstream + ([ProcessRole.WORKER] if ProcessRole.WORKER in roles and len(roles) > 1 else [])


def _address(listener: socket.socket) -> Address:
    return Address(*listener.getsockname()[:2])
