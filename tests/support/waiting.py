"""Waits on a condition."""

import asyncio
import inspect
import time


async def eventually(condition, within_s=30):
    """Returns the first true value of `condition()`, which may be async. A failed `assert` in it counts as false."""
    deadline = time.monotonic() + within_s
    while True:
        try:
            value = condition()
            if inspect.isawaitable(value):
                value = await value
            assert value, f"still {value!r} after {within_s} s: {_source(condition)}"
            return value
        except AssertionError:
            if time.monotonic() > deadline:
                raise
        await asyncio.sleep(0.02)


def _source(condition):
    code = getattr(condition, "__code__", None)
    return f"{code.co_filename}:{code.co_firstlineno}" if code else repr(condition)
