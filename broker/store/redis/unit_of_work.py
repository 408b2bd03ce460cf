"""Tracks when the current unit of work began, so that a commit knows which reads it may rest on.

A unit of work is one task, such as a request or a job, unless a long-lived task marks its own with `scope`.
"""

import asyncio
import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(slots=True)
class _Scope:
    began_s: float
    ended: bool = False


_scope: ContextVar[_Scope | None] = ContextVar("unit of work", default=None)
_began: ContextVar[tuple[str | None, float]] = ContextVar("a task's name, and when it began", default=(None, 0))
"""The name tells a task's own time from one that it has inherited. Tasks must not share a context."""


def began_s(loop: asyncio.AbstractEventLoop) -> float:
    """When the enclosing scope began, or else when this task first asked, by `time.perf_counter`."""
    task = asyncio.current_task(loop)
    name, start_s = _began.get()
    if not task or name != task.get_name():
        enclosing = _scope.get()
        start_s = enclosing.began_s if enclosing and not enclosing.ended else time.perf_counter()
        _began.set((task.get_name() if task else None, start_s))
    return start_s


def start_over() -> None:
    """Notes that this task no longer relies on what it has read. A scope still does, until it ends."""
    _began.set((None, 0))


@contextlib.contextmanager
def scope() -> Iterator[None]:
    """Makes the block, with the tasks that it starts, a unit of work that relies on nothing read before it."""
    token = _scope.set(entered := _Scope(time.perf_counter()))
    start_over()
    try:
        yield
    finally:
        entered.ended = True
        _scope.reset(token)
        start_over()


def end_scope() -> None:
    """Ends the enclosing scope early, for a block that goes on to serve indefinitely."""
    if enclosing := _scope.get():
        enclosing.ended = True
    start_over()
