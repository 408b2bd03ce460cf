"""The VTN: grants tokens, finds whose a token is, runs the request's handler, and keeps the journal."""

import re
from contextlib import suppress
from functools import cache
from http import HTTPStatus

from broker import metrics
from broker.context import Context
from broker.oadr3 import codec
from broker.oadr3 import messages as m
from broker.oadr3.downstream import subscriptions
from broker.oadr3.downstream.request import RestHandler, RestReply, RestRequest
from broker.oadr3.downstream.tokens import TokenRefused, TokenRequest
from broker.peer import Peer, RefusalCause
from broker.services import credentials, registrations
from broker.services.last_seen import LastSeenBuffer
from broker.settings import OpenAdr3Listener
from broker.store import Conflict, Transaction
from broker.store.records.journal import Exchange
from broker.store.records.sites import ClientSnapshot, SiteSnapshot
from broker.transport.exchange import HttpError
from broker.transport.rate_limit import RateLimiter

TOKEN_REQUEST = "POST /auth/token"

_ATTEMPTS = 10
# A school's own requests may hold its webhook's token, or by mistake its secret, under any spelling.
_SECRET = re.compile(rb"""((?:token|secret)\\?["']?\s*[:=]\s*)("(?:\\.|[^"\\])*"?|[^,}&]*)""", re.IGNORECASE)
_JOURNALLED_BYTES = 16_384
_received = cache(metrics.RECEIVED.labels)


class RestVtn:
    def __init__(self, context: Context, config: OpenAdr3Listener) -> None:
        self._context = context
        self._store = context.store
        self._lifetime = config.token_lifetime
        limits = context.settings.limits
        self._rate = RateLimiter(limits.requests_per_second, limits.request_burst, HTTPStatus.TOO_MANY_REQUESTS)
        self.last_seen = LastSeenBuffer(context)

    async def grant_token(self, given: TokenRequest, version: m.ApiVersion, peer: Peer) -> RestReply:
        """Returns a new token. Raises TokenRefused, in the same words whether the ID or the secret is wrong."""
        _received("downstream", TOKEN_REQUEST).inc()
        found = None
        for client_id in given.client_ids:
            found = found or await credentials.find_client(self._context, client_id)
        token = await self._grant(found, given) if found and credentials.accepts(found.client, given.secret) else None
        metrics.TOKENS.labels("granted" if token else "refused").inc()
        if not found or not token:
            self._note_stranger(found, peer)
            # 3.0.1 lists no 401 here, and the RFC allows either.
            status = HTTPStatus.BAD_REQUEST if version is m.ApiVersion.V3_0 else HTTPStatus.UNAUTHORIZED
            raise TokenRefused("invalid_client", "the client ID or secret is wrong, or has been revoked", status)
        self._store.journal.note(found.snapshot.site.id, Exchange(self._context.clock.now(), TOKEN_REQUEST), True)
        return RestReply(codec.encode(m.TokenReply(token, int(self._lifetime.total_seconds())), version))

    async def authenticate(self, authorization: str, peer: Peer) -> SiteSnapshot:
        """Returns the school whose bearer token this is, which is then seen and registered. Raises HttpError."""
        scheme, _, token = authorization.partition(" ")
        is_bearer = scheme.lower() == "bearer"
        found = await credentials.find_bearer(self._context, token.strip()) if is_bearer else None
        if not found:
            self._rate.spend(f"address {peer.address}")
            fault = "the token has expired, was revoked, or is not ours" if is_bearer else "there is no bearer token"
            raise HttpError(HTTPStatus.UNAUTHORIZED, f"{fault}; get one from /auth/token")
        snapshot = found.snapshot
        self._rate.spend(f"site {snapshot.site.id}")
        await self.last_seen.note(snapshot.site.id, found.last_seen_s)
        if snapshot.registration:
            return snapshot
        with suppress(Conflict):
            async with self._store.transaction() as tx:
                await self._register(tx, snapshot)
        return await self._read_again(snapshot)

    async def handle(self, operation: str, handler: RestHandler, request: RestRequest) -> RestReply:
        """Runs the handler of an operation such as `GET /events`. Raises HttpError."""
        _received("downstream", operation).inc()
        try:
            reply = await self._run(handler, request)
        except HttpError as error:
            self._note(operation, request, b"", f"{error.status:d} {error}")
            raise
        if reply.is_news or not operation.startswith("GET"):  # Idle polls would push all else out of the journal.
            self._note(operation, request, reply.body, routine="/reports" in operation and not reply.is_news)
        return reply

    async def _grant(self, found: ClientSnapshot, given: TokenRequest) -> str | None:
        site = found.snapshot.site
        self._rate.spend(f"site {site.id}")
        await self.last_seen.note(site.id, found.last_seen_s)
        for _ in range(_ATTEMPTS):
            with suppress(Conflict):
                async with self._store.transaction() as tx:
                    token = await credentials.grant_token(self._context, tx, site, given.secret, self._lifetime)
                    if token and not found.snapshot.registration:
                        await self._register(tx, found.snapshot)
                return token
        raise Conflict

    async def _register(self, tx: Transaction, snapshot: SiteSnapshot) -> None:
        """Registers a school that is not yet registered. OpenADR 3 has no handshake, so any first request does."""
        site = snapshot.site
        if not await self._store.registrations.table.get(site.id, tx):
            held = await subscriptions.table_of(self._context, site).all()
            registrations.register(self._context, tx, site, subscriptions.registration_for(site, held.values()))

    async def _run(self, handler: RestHandler, request: RestRequest) -> RestReply:
        for _ in range(_ATTEMPTS):
            try:
                return await handler(request)
            except m.JsonMessageError as error:
                raise HttpError(HTTPStatus.BAD_REQUEST, str(error)) from None
            except Conflict:
                request.snapshot = await self._read_again(request.snapshot)
        raise Conflict

    async def _read_again(self, snapshot: SiteSnapshot) -> SiteSnapshot:
        return await self._store.sites.snapshot_of(snapshot.site) or snapshot

    def _note(self, operation: str, request: RestRequest, sent: bytes, error: str = "", routine: bool = False) -> None:
        for repair in request.repairs:
            metrics.REPAIRS.labels("downstream", repair).inc()
        received, repairs = _redacted(request.body), tuple(sorted(map(str, request.repairs)))
        exchange = Exchange(self._context.clock.now(), operation, received, _redacted(sent), repairs, error)
        self._store.journal.note(request.site.id, exchange, routine)

    def _note_stranger(self, found: ClientSnapshot | None, peer: Peer) -> None:
        self._rate.spend(f"address {peer.address}")
        if not found:  # The ID is not quoted: it may be the secret, put in the wrong field.
            detail = "the client ID is not the ven_id of an OpenADR 3 school"
        else:
            site = found.snapshot.site
            detail = f"{site.ven_id} {'gave a wrong secret' if found.client else 'has not been issued a secret'}"
            self._store.journal.note(site.id, Exchange(self._context.clock.now(), TOKEN_REQUEST, error=detail))
        self._store.refusals.note("downstream", RefusalCause.WRONG_SECRET, peer, detail)


def _redacted(body: bytes) -> bytes:
    return _SECRET.sub(rb'\1"(hidden)"', body[:_JOURNALLED_BYTES])
