"""Saves the second that a stopping broker would wait for its idle workers."""

import asyncio
import re
from contextlib import aclosing, suppress

from broker.store.redis.connection import Connection, Unavailable


async def wake_workers(redis):
    """Until cancelled, has Redis time out every wait for a job, after which a worker sees whether it must stop."""
    if not redis.url.get_secret_value().startswith("unix:"):
        return  # A Redis that the test set up may forbid these commands, or serve other brokers.
    with suppress(Unavailable):
        async with aclosing(Connection(redis)) as connection:
            while True:
                for client_id in re.findall(
                    rb"(?m)^id=(\d+) .* flags=\w*b\w* .* cmd=blmove", await connection.call("CLIENT", "LIST")
                ):
                    await connection.call("CLIENT", "UNBLOCK", client_id)
                await asyncio.sleep(0.01)
