"""The three roles that a process can play."""

import asyncio
import contextlib
import signal
import socket
from collections.abc import AsyncIterator, Collection, Mapping
from enum import StrEnum
from functools import partial
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from broker.context import Context


class ProcessRole(StrEnum):
    DOWNSTREAM = "downstream"
    UPSTREAM = "upstream"
    WORKER = "worker"


ALL_ROLES = frozenset(ProcessRole)

ListenerName = Literal["openadr2", "openadr3"]
Listeners = Mapping[ListenerName, socket.socket]
"""The sockets at which schools connect, by protocol."""


@contextlib.asynccontextmanager
async def running_roles(
    context: "Context", roles: Collection[ProcessRole], listeners: Listeners
) -> AsyncIterator[None]:
    """Runs the roles during the block. A role that fails ends the block with its error."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(_run_role(context, ProcessRole(role), listeners)) for role in roles]
            await asyncio.sleep(0)  # A role that cannot start says so before the block is entered.
            yield
            for task in tasks:
                task.cancel()
    except BaseExceptionGroup as errors:
        raise errors.exceptions[0] from errors.exceptions[0].__cause__


def stop_signal() -> asyncio.Event:
    """An event that is set by SIGTERM or Ctrl-C."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def _run_role(context: "Context", role: ProcessRole, listeners: Listeners) -> None:
    # Each process imports only what its roles need, to start quickly and stay small.
    if role is ProcessRole.DOWNSTREAM:
        await _serve_schools(context, listeners)
    elif role is ProcessRole.UPSTREAM and (config := context.settings.upstream) and config.protocol != "2.0b":
        from broker.oadr3.upstream import ven
        from broker.store.records.utility import LEADER

        await context.run_as_leader(LEADER, partial(ven.run, config))
    elif role is ProcessRole.UPSTREAM:
        from broker.oadr2.upstream import service as upstream

        await upstream.run(context)
    else:
        from broker import jobs
        from broker.services.notices import sender

        sending = asyncio.create_task(sender.run(context))
        try:
            await jobs.run(context)
        finally:
            sending.cancel()
            await asyncio.wait([sending])


async def _serve_schools(context: "Context", listeners: Listeners) -> None:
    from broker.oadr2.downstream import service as openadr2

    if "openadr3" not in listeners:
        return await openadr2.run(context, listeners["openadr2"])
    from broker.oadr3.downstream import service as openadr3

    try:
        async with asyncio.TaskGroup() as group:
            group.create_task(openadr3.run(context, listeners["openadr3"]))
            await openadr2.run(context, listeners["openadr2"])
    except BaseExceptionGroup as errors:
        raise errors.exceptions[0] from errors.exceptions[0].__cause__
