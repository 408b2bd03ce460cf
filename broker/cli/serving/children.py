"""Runs roles in child processes, which are restarted if they die and end when their parent does.

`serve` itself runs the upstream face and the ops port, and sums its children's counters.
"""

import asyncio
import contextlib
import logging
import os
import pickle
import shutil
import signal
import socket
import sys
import tempfile
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Any

import uvloop

from broker import logs, migrations
from broker.cli.serving.garbage import reduce_garbage_collection, start_and_exit_quickly
from broker.cli.serving.roles import Listeners, ProcessRole, running_roles, stop_signal
from broker.clock import Clock
from broker.context import Context
from broker.errors import BrokerError
from broker.policy.programs.policy import Programs

log = logging.getLogger("broker.cli.serving.children")

_DRAIN_S = 20
_LENGTH_BYTES = 4
# For glibc. Each TLS connection has a 256 KB buffer, which takes no memory only while it is mapped on its own;
# and each thread's arena would keep the most that any job has needed.
_MALLOC = {ProcessRole.DOWNSTREAM: {"MALLOC_MMAP_THRESHOLD_": "260000"}, ProcessRole.WORKER: {"MALLOC_ARENA_MAX": "1"}}


class Children:
    def __init__(self, context: Context, roles: Sequence[ProcessRole], listeners: Listeners) -> None:
        self.roles = roles
        self.metrics_folder = Path(tempfile.mkdtemp(prefix="oadr-broker-metrics-")) if roles else None
        self._context = context
        self._listeners = listeners
        self._ready: set[int] = set()
        self._processes: dict[str, asyncio.subprocess.Process] = {}
        self._reloads_sent = context.programs.reloads

    def pids(self) -> dict[str, int]:
        """The running children, by names such as `downstream-1`."""
        return {name: child.pid for name, child in self._processes.items()}

    def send_policy(self) -> None:
        """Hands the children the policy, if it has been reloaded."""
        programs = self._context.programs
        if programs.reloads != self._reloads_sent:
            self._reloads_sent = programs.reloads
            for child in self._processes.values():
                _send(child, programs)

    def why_not_ready(self) -> str | None:
        return next((f"the {role} is starting" for n, role in enumerate(self.roles) if n not in self._ready), None)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        keepers = [asyncio.create_task(self._keep(number, role)) for number, role in enumerate(self.roles)]
        try:
            yield
        finally:
            for keeper in keepers:
                keeper.cancel()
            await asyncio.gather(*keepers, return_exceptions=True)
            if self.metrics_folder:
                shutil.rmtree(self.metrics_folder, ignore_errors=True)

    async def _keep(self, number: int, role: ProcessRole) -> None:
        descriptors = {name: each.fileno() for name, each in self._listeners.items() if role is ProcessRole.DOWNSTREAM}
        name = f"{role}-{self.roles[: number + 1].count(role)}"
        while True:
            child = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "broker.cli.serving.children", role),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                pass_fds=list(descriptors.values()),
                env={**_MALLOC[role], **os.environ, "PROMETHEUS_MULTIPROC_DIR": str(self.metrics_folder)},
            )
            assert child.stdout
            self._processes[name] = child
            try:
                # Not the files again: they may have been edited since, and every process must agree.
                _send(child, (self._context.settings, self._context.programs, descriptors))
                if await child.stdout.readline():
                    self._ready.add(number)
                log.error("a process stopped; starting it again", extra={"role": role, "status": await child.wait()})
            finally:
                self._ready.discard(number)
                del self._processes[name]
                await _stop(child)
            await asyncio.sleep(1)


def _send(child: asyncio.subprocess.Process, message: object) -> None:
    assert child.stdin
    if not child.stdin.is_closing():  # A child that has died is given the policy when it starts again.
        pickled = pickle.dumps(message)
        child.stdin.write(len(pickled).to_bytes(_LENGTH_BYTES) + pickled)


async def _receive(parent: asyncio.StreamReader) -> Any:
    return pickle.loads(await parent.readexactly(int.from_bytes(await parent.readexactly(_LENGTH_BYTES))))


async def _follow_parent(parent: asyncio.StreamReader, programs: Programs) -> None:
    """Takes each reloaded policy until the pipe closes, which it does however the parent ends."""
    with contextlib.suppress(asyncio.IncompleteReadError):
        while True:
            programs.replace(await _receive(parent))


async def _stop(child: asyncio.subprocess.Process) -> None:
    assert child.stdin
    child.stdin.close()
    try:
        await asyncio.wait_for(child.wait(), _DRAIN_S)
    except TimeoutError:
        child.kill()


async def _run_child(role: ProcessRole) -> None:
    parent = asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(parent), sys.stdin)
    settings, programs, descriptors = await _receive(parent)
    logs.configure(settings.log.level, settings.log.format)
    stop = stop_signal()
    following = asyncio.create_task(_follow_parent(parent, programs))
    following.add_done_callback(lambda _: stop.set())
    listeners = {name: socket.socket(fileno=descriptor) for name, descriptor in descriptors.items()}
    async with (
        migrations.connect(settings.redis) as stored,
        running_roles(Context(settings, programs, stored, Clock()), [role], listeners),
    ):
        reduce_garbage_collection()
        with contextlib.suppress(BrokenPipeError):
            print("ready", flush=True)
        await stop.wait()


if __name__ == "__main__":
    start_and_exit_quickly()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Until there is a loop to handle it.
    try:
        uvloop.run(_run_child(ProcessRole(sys.argv[1])))
    except BrokerError as error:
        log.error(str(error))
        sys.exit(1)
