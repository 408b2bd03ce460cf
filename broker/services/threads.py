"""Keeps long computations off the event loop."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_FEW = 50


async def in_thread_if_large(items: int, work: Callable[[], T]) -> T:
    """Runs work on many items in a thread, so that polls stay quick. For a few, the thread would cost more."""
    return await asyncio.to_thread(work) if items > _FEW else work()
