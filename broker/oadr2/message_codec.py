"""Decodes, verifies and signs the messages of the VTN or of the VEN, whichever transport carries them."""

import asyncio
from collections.abc import Awaitable, Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from http import HTTPStatus
from operator import attrgetter
from typing import NamedTuple

from cachetools import FIFOCache
from prometheus_client import Counter

from broker import certificates, metrics
from broker.errors import OadrError
from broker.i18n import Text
from broker.oadr2 import wire
from broker.settings import KeyPair, Settings, Signatures
from broker.transport.exchange import HttpError
from broker.transport.http.large_bodies import LARGE_BYTES

FirstUse = Callable[[str, timedelta], Awaitable[bool]]
"""Remembers a nonce for so long, and says whether it was new."""

_LARGE_DECODER = ThreadPoolExecutor(1, "decoder")
"""Decodes large messages. It has one thread, since each that has built a large tree keeps that much memory."""
_LONGEST_CACHED_POLL_BYTES = 2048
_POLL_CACHE_BYTES = 32 * 2**20


class _CachedPoll(NamedTuple):
    decoded: wire.Decoded
    size_bytes: int


class Unreadable(HttpError):
    """HTTP 406, for what is not a valid OpenADR message."""

    def __init__(self, cause: wire.WireError) -> None:
        super().__init__(HTTPStatus.NOT_ACCEPTABLE, cause.text)
        self.cause = cause


class MessageCodec:
    def __init__(self, face: str, settings: Settings, signatures: Signatures, first_use: FirstUse) -> None:
        limits = settings.limits
        self._face = face
        self._strict = settings.strict
        self._limits = wire.MessageLimits(
            nesting=limits.nesting, intervals=limits.intervals, events=limits.events, id_length=limits.id_length
        )
        self._window = signatures.replay_window
        self._first_use = first_use
        self._signer = read_signer(signatures.sign) if signatures.sign else None
        self._polls: FIFOCache[bytes, _CachedPoll] = FIFOCache(_POLL_CACHE_BYTES, attrgetter("size_bytes"))

    async def decode(self, body: bytes) -> wire.Decoded:
        """Raises Unreadable for what is not an OpenADR message."""
        decoded = self._polls[body].decoded if body in self._polls else await self._parse(body)
        _received(self._face, type(decoded.message).__name__).inc()
        for repair in decoded.repairs:
            metrics.REPAIRS.labels(self._face, repair).inc()
        return decoded

    async def verify(self, body: bytes, signed: bool, signers: Collection[str], required: bool) -> None:
        """Raises an OadrError with 463 unless the signature is good, fresh and by one of `signers` (rule 514).

        Where no signer is known and none is required, a signature proves nothing and is not looked at.
        """
        if required or (signed and signers):
            try:
                await self._verify(body, signed, signers)
            except wire.WireError as error:
                metrics.SIGNATURES_REFUSED.labels(self._face).inc()
                raise OadrError(wire.Code.NOT_AUTHORIZED, error.text) from None

    def sign(self, payload: bytes) -> bytes:
        """Returns the payload signed, or as it is if no key is set."""
        # Signatures keep real time: the peer checks them against its own clock.
        return self._signer.sign(payload, datetime.now(UTC)) if self._signer else payload

    async def _parse(self, body: bytes) -> wire.Decoded:
        try:
            if len(body) > LARGE_BYTES:
                decode = partial(wire.decode, body, strict=self._strict, limits=self._limits)
                return await asyncio.get_running_loop().run_in_executor(_LARGE_DECODER, decode)
            decoded = wire.decode(body, strict=self._strict, limits=self._limits)
        except wire.WireError as error:
            metrics.ERRORS.labels(self._face, "406").inc()
            raise Unreadable(error) from None
        # A school's polls are the same byte for byte, so each is parsed once.
        if isinstance(decoded.message, wire.Poll) and not decoded.signed and len(body) <= _LONGEST_CACHED_POLL_BYTES:
            self._polls[body] = _CachedPoll(decoded, len(body))
        return decoded

    async def _verify(self, body: bytes, signed: bool, signers: Collection[str]) -> None:
        if not signed:
            raise wire.SignatureError(Text("signature.required"))
        verified = wire.verify(body, now=datetime.now(UTC), window=self._window)
        if verified.fingerprint not in signers:
            raise wire.SignatureError(Text("signature.wrong_signer", fingerprint=verified.fingerprint))
        if not await self._first_use(f"{verified.fingerprint}:{verified.nonce}", 2 * self._window):
            raise wire.SignatureError(Text("signature.replay"))


def read_signer(pair: KeyPair) -> wire.Signer:
    certificates.read_identity(pair.cert, pair.key, pair.plain_passphrase)  # Its errors name the files.
    return wire.Signer(pair.cert.read_bytes(), pair.key.read_bytes(), pair.plain_passphrase)


@cache
def _received(face: str, message_name: str) -> Counter:
    """Finding a series by its labels costs more than counting in it."""
    return metrics.RECEIVED.labels(face, f"oadr{message_name}")
