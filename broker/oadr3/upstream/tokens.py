"""The bearer token: where it comes from, and when it is renewed (RFC 6749, 4.4)."""

import asyncio
from datetime import datetime, timedelta
from http import HTTPStatus
from urllib.parse import urlencode, urljoin

from broker import metrics
from broker.clock import Clock
from broker.i18n import Text
from broker.oadr3 import codec
from broker.oadr3 import messages as m
from broker.oadr3.upstream.exchanges import ExchangeLog
from broker.services.utility.errors import UtilityError
from broker.settings import OAuth
from broker.transport.exchange import TransportError
from broker.transport.http.client import HttpClient

_RENEW_EARLY_S = 60
_NO_DISCOVERY = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND, HTTPStatus.NOT_IMPLEMENTED)
_ACCEPT = {"Accept": "application/json"}
_FORM = _ACCEPT | {"Content-Type": "application/x-www-form-urlencoded"}


class NoToken(UtilityError):
    """Nothing can be asked of the utility until one is given."""


class TokenSource:
    def __init__(
        self, url: str, version: m.ApiVersion, oauth: OAuth, http: HttpClient, log: ExchangeLog, clock: Clock
    ) -> None:
        self._url = url
        self._version = version
        self._oauth = oauth
        self._http = http
        self._log = log
        self._clock = clock
        self._lock = asyncio.Lock()
        self._token: str | None = None
        self._renew_at: datetime | None = None

    async def token(self) -> str:
        """Returns a token that has not expired. Raises NoToken."""
        async with self._lock:
            now = self._clock.now()
            if not self._token or (self._renew_at and self._renew_at <= now):
                reply = await self._request()
                lasts_s = reply.expires_in
                self._token = reply.access_token
                self._renew_at = (
                    now + timedelta(seconds=max(lasts_s - _RENEW_EARLY_S, lasts_s / 2)) if lasts_s else None
                )
            return self._token

    def discard(self, refused: str) -> None:
        if self._token == refused:
            self._token = None

    async def _request(self) -> m.TokenReply:
        """Asks for a token. The journal gets neither the request nor the answer: each holds a secret."""
        oauth = self._oauth
        form = {
            "grant_type": "client_credentials",
            "client_id": oauth.client_id,
            "client_secret": oauth.client_secret.get_secret_value(),
        }
        form |= {name: value for name, value in (("scope", oauth.scope), ("audience", oauth.audience)) if value}
        method, retry_after_s = "GET", None
        try:
            url = oauth.token_url or await self._discover()
            method = "POST"
            body = await self._http.request(method, url, urlencode(form).encode(), _FORM)
            decoded = codec.decode(body, m.TokenReply, self._version)
        except TransportError as error:
            metrics.ERRORS.labels("upstream", str(error.status or "unreachable")).inc()
            cause, retry_after_s = self._log.explain(method, error), error.retry_after_s
        except m.JsonMessageError as error:
            cause = error.text
        else:
            self._log.hide(decoded.value.access_token)
            self._log.note("POST token", repairs=decoded.repairs, routine=True)
            return decoded.value
        reason = Text("openadr3.no_token", cause=cause)
        self._log.note_if_changed("POST token", b"", error=reason)
        raise NoToken(reason, retry_after_s)

    async def _discover(self) -> str:
        """Returns where tokens are given: a 3.1 server says, and otherwise it is the server itself."""
        usual = f"{self._url}/auth/token"
        if self._version is m.ApiVersion.V3_0:
            return usual
        try:
            body = await self._http.request("GET", f"{self._url}/auth/server", None, _ACCEPT)
        except TransportError as error:
            if error.status in _NO_DISCOVERY:
                return usual
            raise
        return urljoin(usual, codec.decode(body, m.AuthServerReply, self._version).value.token_url)
