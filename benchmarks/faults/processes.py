"""Child processes that can be killed, paused and started again, and that cannot outlive their parent."""

import asyncio
import contextlib
import ctypes
import inspect
import os
import resource
import signal
import subprocess
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TypeVar, overload

LONGEST_WAIT_S = 300
"""Enough for a busy machine, and for a retry that was timed by a clock three minutes ahead."""

_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl

_Value = TypeVar("_Value")


@overload
async def until(
    condition: Callable[[], Awaitable[_Value | None]], within_s: float = ..., every_s: float = ...
) -> _Value: ...
@overload
async def until(condition: Callable[[], _Value | None], within_s: float = ..., every_s: float = ...) -> _Value: ...
async def until(
    condition: Callable[[], Awaitable[_Value | None] | _Value | None],
    within_s: float = LONGEST_WAIT_S,
    every_s: float = 0.05,
) -> _Value:
    """The first true value of `condition()`, which may be async."""
    deadline_s = time.monotonic() + within_s
    while True:
        value = condition()
        if value := await value if inspect.isawaitable(value) else value:
            return value
        if time.monotonic() > deadline_s:
            raise TimeoutError(f"{condition.__qualname__} did not hold within {within_s} s")
        await asyncio.sleep(every_s)


class Process:
    def __init__(
        self,
        command: Iterable[str | int | Path],
        log: Path,
        *,
        environment: Mapping[str, str] | None = None,
        memory_bytes: int | None = None,
    ) -> None:
        self.command, self.log = list(map(str, command)), log
        self.environment = os.environ | (environment or {})
        self._memory_bytes = memory_bytes
        self.child: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        with self.log.open("ab") as log:
            self.child = subprocess.Popen(
                self.command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self.environment,
                process_group=0,
                preexec_fn=self._confine,
            )

    @property
    def running(self) -> bool:
        return self.child is not None and self.child.poll() is None

    def signal(self, number: int) -> None:
        """To its children as well, as when a container is killed or frozen."""
        if self.running:
            os.killpg(self.child.pid, number)

    def kill(self) -> None:
        self.signal(signal.SIGKILL)
        if self.child:
            self.child.wait()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        self.signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.signal(signal.SIGCONT)

    def _confine(self) -> None:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)  # A write past a limit on files then fails, as on a full disk.
        if self._memory_bytes:
            resource.setrlimit(resource.RLIMIT_DATA, (self._memory_bytes, self._memory_bytes))
