"""A server in a process of its own: what it costs with all its descendants, and its certain end."""

import asyncio
import contextlib
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import TypeVar

import psutil

from benchmarks.scale.checks import Wrong, require

T = TypeVar("T")

_PATIENCE_S = 240
_STOP_S = 30


class Family:
    def __init__(self, pid: int) -> None:
        self._head = psutil.Process(pid)

    def members(self) -> list[psutil.Process]:
        return [self._head, *self._head.children(recursive=True)]

    def cpu_s(self) -> float:
        """User and system time, children that have ended included."""
        total_s = 0.0
        for member in self.members():
            with contextlib.suppress(psutil.NoSuchProcess, OSError):
                times = member.cpu_times()
                total_s += cpu_s(member) + times.children_user + times.children_system
        return total_s


def cpu_s(process: psutil.Process) -> float:
    """By Linux's clock for the process, which unlike /proc is finer than a hundredth of a second."""
    return time.clock_gettime(~process.pid << 3 | 2)


@contextlib.asynccontextmanager
async def spawned(log: Path, *arguments: object) -> AsyncIterator[asyncio.subprocess.Process]:
    """Runs `python -m`, with standard error in `log`."""
    with log.open("wb") as errors:
        pipe = asyncio.subprocess.PIPE
        process = await asyncio.create_subprocess_exec(
            sys.executable, "-m", *map(str, arguments), stdin=pipe, stdout=pipe, stderr=errors
        )
    try:
        yield process
    finally:
        if process.returncode is None:
            process.terminate()
            try:
                await asyncio.wait_for(process.wait(), _STOP_S)
            except TimeoutError:
                process.kill()  # The broker's children end with it.


async def command(folder: Path, *arguments: object) -> tuple[str, str]:
    """The output and the standard error of one `oadr-broker` command."""
    log = folder / "command.log"
    async with spawned(log, "broker", *arguments) as process:
        output, _ = await asyncio.wait_for(process.communicate(), _PATIENCE_S)
    require(process.returncode == 0, f"{arguments[0]} failed: {log.read_text()}")
    return output.decode(), log.read_text()


async def until(condition: Callable[[], Awaitable[T]], what: str, every_s: float = 0.05) -> T:
    deadline_s = time.monotonic() + _PATIENCE_S
    while not (found := await condition()):
        if time.monotonic() > deadline_s:
            raise Wrong(f"waited {_PATIENCE_S} s for {what}")
        await asyncio.sleep(every_s)
    return found
