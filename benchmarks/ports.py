"""Ports for servers that are stopped and started again."""

import contextlib
import random
import socket

_given: set[int] = set()


def free_port() -> int:
    """Below the ephemeral range, so that no outgoing connection takes it while its server is down."""
    while True:
        port = random.SystemRandom().randrange(12_000, 32_000)
        if port not in _given:
            with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
                _given.add(port)
                return port
