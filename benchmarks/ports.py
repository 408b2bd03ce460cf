"""Ports for servers that are stopped and started again."""

import contextlib
import os
import random
import socket

_LANES = 16
_LANE = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw")) % _LANES
"""Tests that run side by side must not take a port that another has been given and has yet to use."""
_given: set[int] = set()


def free_port() -> int:
    """Below the ephemeral range, so that no outgoing connection takes it while its server is down."""
    while True:
        port = random.SystemRandom().randrange(12_000 + _LANE, 32_000, _LANES)
        if port not in _given:
            with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
                _given.add(port)
                return port
