"""How a simulated peer writes, signs and reads messages."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from broker.errors import BrokerError
from broker.oadr2 import wire

_REPLAY_WINDOW = timedelta(minutes=5)


class UnexpectedReply(BrokerError):
    """The other side answered with an error code, or with a message of the wrong kind."""

    def __init__(self, request: wire.Message, reply: wire.Message | None) -> None:
        response: wire.EiResponse | None = getattr(reply, "response", None)
        said = wire.name_of(reply) if reply else "nothing"
        detail = f" ({response.code} {response.description or ''})" if response else ""
        super().__init__(f"{wire.name_of(request)} was answered with {said}{detail}")
        self.code = response.code if response else None


@dataclass(frozen=True, slots=True)
class PeerCodec:
    profile: str = "2.0b"
    signer: wire.Signer | None = None
    peer_certificate_pem: bytes | None = None
    """The certificate with which everything that is read must be signed, if any."""

    def write(self, message: wire.Message | bytes) -> bytes:
        """Bytes go out as they are."""
        if isinstance(message, bytes):
            return message
        payload = wire.encode(message, profile=self.profile)
        return self.signer.sign(payload, datetime.now(UTC)) if self.signer else payload

    def read(self, body: bytes) -> wire.Message:
        if self.peer_certificate_pem:
            wire.verify(body, now=datetime.now(UTC), window=_REPLAY_WINDOW, certificate_pem=self.peer_certificate_pem)
        return wire.decode(body, strict=True).message


UNSIGNED = PeerCodec()
