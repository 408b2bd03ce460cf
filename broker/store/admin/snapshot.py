"""Fetches a running server's data as of one instant, as a replica would."""

from io import BufferedReader
from pathlib import Path

import redis

from broker import settings
from broker.errors import BrokerError
from broker.i18n import Text
from broker.store.redis.client import client

_CHUNK_BYTES = 1 << 20
_TIMEOUT_S = 60


def download(config: settings.Redis, file: Path) -> None:
    try:
        with client(config, timeout_s=_TIMEOUT_S) as server, file.open("wb") as out:
            connection = server.connection_pool.get_connection()
            connection.send_command("REPLCONF", "capa", "eof", "rdb-only", 1)
            connection.read_response()
            connection.send_command("SYNC")
            # What follows is not a reply that the client can parse, so the socket is read directly.
            with connection._sock.makefile("rb") as stream:
                size, mark = _preamble(stream)
                tail = b""
                while not (tail == mark if mark else out.tell() >= size):
                    if not (chunk := stream.read1(_CHUNK_BYTES)):
                        raise BrokerError(Text("backup.snapshot_cut_short"))
                    out.write(chunk)
                    tail = (tail + chunk)[-len(mark) :] if mark else b""
                out.truncate(out.tell() - len(mark) if mark else size)
    except (redis.RedisError, TimeoutError, ConnectionError) as error:
        raise BrokerError(Text("backup.no_snapshot", reason=str(error))) from None


def _preamble(stream: BufferedReader) -> tuple[int, bytes]:
    """The snapshot's size, or else the mark that ends it. Blank lines come while it is being made."""
    while (line := stream.readline()) == b"\n":
        pass
    if not line.startswith(b"$"):
        raise BrokerError(Text("backup.no_snapshot", reason=line.decode(errors="replace").strip()))
    return (0, line.strip().removeprefix(b"$EOF:")) if line.startswith(b"$EOF:") else (int(line[1:]), b"")
