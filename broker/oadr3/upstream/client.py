"""Requests to the utility's VTN: with a token, through every page, and into the journal."""

import contextlib
from collections.abc import AsyncIterator, Sequence
from http import HTTPStatus
from typing import TypeVar
from urllib.parse import urlencode

from cachetools import LRUCache

from broker import metrics
from broker.context import Context
from broker.i18n import Text
from broker.oadr3 import codec
from broker.oadr3 import messages as m
from broker.oadr3.upstream.exchanges import ExchangeLog
from broker.oadr3.upstream.tokens import TokenSource
from broker.services.utility.errors import RemoteError, UtilityError
from broker.settings import Upstream
from broker.transport.exchange import TransportError
from broker.transport.http.client import HttpClient

ObjectT = TypeVar("ObjectT", bound=m.AddressableObject)
Query = Sequence[tuple[str, str]]

_PAGE_SIZE = 50
"""The most that the specification allows."""
_MOST_LISTED = 10_000
_BAD_TOKEN = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)  # Some servers answer 403 for one that has expired.
_WORTH_RETRYING = (HTTPStatus.UNAUTHORIZED, HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_JSON = "application/json"


class RestClient:
    """Every method raises RemoteError for a refusal, and UtilityError for what may be tried again."""

    def __init__(self, context: Context, config: Upstream, http: HttpClient) -> None:
        assert config.url and config.oauth, "the settings require them"
        self.version = m.ApiVersion(config.protocol)
        self._context = context
        self._http = http
        self._url = config.url
        self._log = ExchangeLog(context, config.oauth.client_secret.get_secret_value())
        self._tokens = TokenSource(config.url, self.version, config.oauth, http, self._log, context.clock)
        self._forbidden: LRUCache[str, bool] = LRUCache(256)
        """Requests that a new token did not help."""

    async def get(self, path: str, kind: type[ObjectT]) -> ObjectT:
        body = await self._send("GET", path)
        try:
            decoded = codec.decode(body, kind, self.version, strict=self._context.settings.strict)
        except m.JsonMessageError as error:
            raise self._unreadable(path, body, error) from None
        metrics.RECEIVED.labels("upstream", m.OBJECT_TYPES[kind].lower()).inc()
        self._log.note_if_changed(f"GET {path}", body, repairs=decoded.repairs)
        return decoded.value

    async def list(
        self, path: str, kind: type[ObjectT], query: Query = ()
    ) -> AsyncIterator[ObjectT | codec.UnreadableObject]:
        """Yields every object of a list. Only an empty page ends it, since a server may give fewer than were asked."""
        skip, previous = 0, b""
        while skip < _MOST_LISTED:
            target = f"{path}?{urlencode([*query, ('skip', skip), ('limit', _PAGE_SIZE)])}"
            body = await self._send("GET", target)
            try:
                page = codec.decode_list(body, kind, self.version, strict=self._context.settings.strict)
            except m.JsonMessageError as error:
                raise self._unreadable(target, body, error) from None
            if not page.count or body == previous:  # A server that ignores `skip` repeats itself.
                return
            metrics.RECEIVED.labels("upstream", m.OBJECT_TYPES[kind].lower()).inc()
            repairs = {repair for each in page.objects for repair in each.repairs}
            faults = "; ".join(f"{bad.id}: {bad.error}" for bad in page.unreadable)
            self._log.note_if_changed(f"GET {target}", body, repairs=repairs, error=faults)
            for unreadable in page.unreadable:
                yield unreadable
            for each in page.objects:
                yield each.value
            skip, previous = skip + page.count, body
        raise UtilityError(Text("openadr3.list_too_long", path=path, limit=_MOST_LISTED))

    async def write(self, method: str, path: str, value: m.AddressableObject, *, routine: bool = False) -> str | None:
        """Creates or replaces an object, and returns its ID if the answer gives one."""
        await self._context.store.check_writable()  # A replica that has lost the lease must not speak.
        sent = codec.encode_request(value, self.version)
        body = await self._send(method, path, sent)
        self._log.note(f"{method} {path}", body, sent, routine=routine)
        with contextlib.suppress(m.JsonMessageError):
            return codec.decode(body, m.AddressableObject, self.version).value.id
        return None

    async def _send(self, method: str, target: str, sent: bytes | None = None) -> bytes:
        """Returns the body of the answer to a request. Renews the token once if it is refused."""
        name = f"{method} {target}"
        token = await self._tokens.token()
        try:
            try:
                return await self._send_with(token, method, target, sent)
            except TransportError as error:
                if error.status not in _BAD_TOKEN or (error.status == HTTPStatus.FORBIDDEN and name in self._forbidden):
                    raise
            self._tokens.discard(token)
            return await self._send_with(await self._tokens.token(), method, target, sent)
        except TransportError as error:
            if error.status == HTTPStatus.FORBIDDEN:
                self._forbidden[name] = True
            raise self._failure(method, target, sent, error) from None

    async def _send_with(self, token: str, method: str, target: str, sent: bytes | None) -> bytes:
        headers = {"Authorization": f"Bearer {token}", "Accept": _JSON, "Content-Type": _JSON}
        return await self._http.request(method, self._url + target, sent, headers)

    def _failure(self, method: str, target: str, sent: bytes | None, error: TransportError) -> UtilityError:
        status, reason = error.status or 0, self._log.explain(method, error)
        if sent:
            self._log.note(f"{method} {target}", error.body, sent, error=reason)
        else:
            self._log.note_if_changed(f"{method} {target}", error.body, error=reason)
        if sent or status != HTTPStatus.NOT_FOUND:  # Which is how a deletion is confirmed.
            metrics.ERRORS.labels("upstream", str(status or "unreachable")).inc()
        if (400 <= status < 500 and status not in _WORTH_RETRYING) or status == HTTPStatus.NOT_IMPLEMENTED:
            return RemoteError(reason, status)
        return UtilityError(reason, error.retry_after_s)

    def _unreadable(self, target: str, body: bytes, error: m.JsonMessageError) -> UtilityError:
        self._log.note_if_changed(f"GET {target}", body, error=Text.of(error))
        return UtilityError(Text("openadr3.unreadable_answer", path=target, cause=error.text))
