"""A TCP relay in front of a server on loopback, through which a fault can be aimed at one moment of an exchange."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Self

from benchmarks.ports import free_port

_OVERLAP_BYTES = 256


class Relay:
    def __init__(self, server_port: int) -> None:
        self.port, self._server_port = free_port(), server_port
        self.passes: Callable[[bytes], bool] = lambda data: True
        """Sees what clients send. Once it says no, that connection stays open but carries no more of it."""
        self._writers: set[asyncio.StreamWriter] = set()

    @property
    def url(self) -> str:
        return f"redis://127.0.0.1:{self.port}"

    async def __aenter__(self) -> Self:
        self._listener = await asyncio.start_server(self._connect, "127.0.0.1", self.port)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._listener.close()
        for writer in self._writers:
            writer.close()

    async def _connect(self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        from_server, to_server = await asyncio.open_connection("127.0.0.1", self._server_port)
        self._writers |= {to_client, to_server}
        await asyncio.gather(
            _copy(from_client, to_server, lambda data: self.passes(data)), _copy(from_server, to_client, bool)
        )


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, passes: Callable[[bytes], bool]) -> None:
    tail, passing = b"", True
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        while data := await reader.read(1 << 20):
            if (passing := passing and passes(tail + data)) and not writer.is_closing():
                writer.write(data)
            tail = data[-_OVERLAP_BYTES:]
