"""Who is calling: a bearer token, or the cookie of a log-in together with its CSRF token."""

import hmac
import secrets
from dataclasses import dataclass
from typing import Literal

from starlette.requests import Request
from starlette.responses import Response

from broker.context import Context
from broker.i18n import Text
from broker.ops.problems import ApiError
from broker.store.records.sessions import LIFETIME

Role = Literal["operator", "read_only"]

CSRF_HEADER = "X-CSRF-Token"


@dataclass(frozen=True, slots=True)
class Caller:
    role: Role
    session: str | None = None
    csrf_token: str | None = None


class Access:
    """A session is stored under a keyed hash of its cookie: Redis holds no secret, and a new token ends it."""

    def __init__(self, context: Context) -> None:
        self._store = context.store
        ops = context.settings.ops
        self._tokens: dict[Role, str] = {}
        if ops.token:
            self._tokens["operator"] = ops.token.get_secret_value()
        if ops.read_only_token:
            self._tokens["read_only"] = ops.read_only_token.get_secret_value()

    async def identify(self, request: Request) -> Caller:
        if header := request.headers.get("Authorization"):
            scheme, _, token = header.partition(" ")
            if scheme.lower() == "bearer":  # Any other scheme is a proxy's own.
                return Caller(self._role_of(token.encode("latin-1").decode(errors="replace"), "Authorization"))
        if cookie := request.cookies.get(_cookie_name(request)):
            for role, token in self._tokens.items():
                if await self._store.sessions.is_open(session := _keyed(token, cookie)):
                    caller = Caller(role, session, csrf_token := _keyed(cookie, "csrf"))
                    if request.method != "GET" and not _same(request.headers.get(CSRF_HEADER, ""), csrf_token):
                        raise ApiError(403, CSRF_HEADER, Text("access.stale_csrf_token"))
                    return caller
        raise ApiError(401, "Authorization", Text("access.not_logged_in"))

    async def log_in(self, token: str, request: Request, response: Response) -> Caller:
        role, cookie = self._role_of(token, "token"), secrets.token_urlsafe(32)
        caller = Caller(role, session := _keyed(self._tokens[role], cookie), _keyed(cookie, "csrf"))
        async with self._store.transaction() as tx:
            self._store.sessions.open(tx, session)
        response.set_cookie(
            _cookie_name(request),
            cookie,
            max_age=int(LIFETIME.total_seconds()),
            secure=request.headers.get("X-Forwarded-Proto") == "https",
            httponly=True,
            samesite="strict",
        )
        return caller

    async def log_out(self, caller: Caller, request: Request, response: Response) -> None:
        if caller.session:
            async with self._store.transaction() as tx:
                self._store.sessions.close(tx, caller.session)
        response.delete_cookie(_cookie_name(request))

    def _role_of(self, given: str, field: str) -> Role:
        roles = [role for role, token in self._tokens.items() if _same(given.strip(), token)]
        if not roles:
            raise ApiError(401, field, Text("access.wrong_token"))
        return roles[0]


def _cookie_name(request: Request) -> str:
    """Cookies know no ports, so two brokers on one host would log each other out."""
    port = request.headers.get("Host", "").rpartition(":")[2]
    return f"oadr_session_{port}" if port.isascii() and port.isdecimal() else "oadr_session"


def _keyed(key: str, text: str) -> str:
    return hmac.digest(key.encode(), text.encode(errors="replace"), "sha256").hex()


def _same(given: str, secret: str) -> bool:
    """Compares in constant time. Hashing first hides the secret's length too."""
    return hmac.compare_digest(_keyed("", given), _keyed("", secret))
