"""What passes between a transport and a protocol: requests, handlers, links and their errors."""

from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import Protocol

import msgspec

from broker.errors import BrokerError
from broker.peer import Peer as Peer
from broker.peer import RefusalCause as RefusalCause

NOBODY = Peer()


def bare_jid(jid: str) -> str:
    """An XMPP address as `Peer` gives it."""
    return jid.partition("/")[0].lower()


class Request(msgspec.Struct, frozen=True):
    body: bytes
    peer: Peer
    service: str | None = None
    """The service that the HTTP path named. XMPP names none."""


Handler = Callable[[Request], Awaitable[bytes | None]]
"""Answers with a payload, or with None for an empty acknowledgement."""


class HttpError(Exception):
    """Raised by a handler for an error at the level of the transport (section 9.1.5)."""

    def __init__(self, status: HTTPStatus, reason: str, retry_after_s: int | None = None) -> None:
        super().__init__(reason)
        self.status = status
        self.retry_after_s = retry_after_s


OnRefusal = Callable[[RefusalCause, Peer, str], None]
"""Called with the cause, the peer and the details of each refused connection or request."""


def ignore_refusal(cause: RefusalCause, peer: Peer, detail: str) -> None:
    pass


class TransportError(BrokerError):
    """A request that got no good answer. `body` may still hold the protocol's own error."""

    def __init__(
        self, reason: str, status: int | None = None, body: bytes = b"", retry_after_s: float | None = None
    ) -> None:
        super().__init__(reason)
        self.status = status
        self.body = body
        self.retry_after_s = retry_after_s


class Link(Protocol):
    """Sends requests to one peer."""

    async def send(self, service: str, body: bytes) -> bytes | None:
        """Returns the answer, or None for an empty one. Raises TransportError."""
        ...
