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

_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl


async def until(condition, within_s=120, every_s=0.05):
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
    def __init__(self, command, log, *, environment=None, memory_bytes=None):
        self.command, self.log = list(map(str, command)), log
        self._environment = os.environ | (environment or {})
        self._memory_bytes = memory_bytes
        self.child = None

    def start(self):
        with self.log.open("ab") as log:
            self.child = subprocess.Popen(
                self.command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._environment,
                process_group=0,
                preexec_fn=self._confine,
            )

    @property
    def running(self):
        return self.child is not None and self.child.poll() is None

    def signal(self, number):
        """To its children as well, as when a container is killed or frozen."""
        if self.running:
            os.killpg(self.child.pid, number)

    def kill(self):
        self.signal(signal.SIGKILL)
        if self.child:
            self.child.wait()

    @contextlib.contextmanager
    def paused(self):
        self.signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.signal(signal.SIGCONT)

    def _confine(self):
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if self._memory_bytes:
            resource.setrlimit(resource.RLIMIT_DATA, (self._memory_bytes, self._memory_bytes))
