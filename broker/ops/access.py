"""Who is calling: a bearer token, or the cookie of a log-in together with its CSRF token."""

import hmac
import secrets
from urllib.parse import quote, unquote

from starlette.requests import Request
from starlette.responses import Response

from broker.context import Context
from broker.i18n import Text
from broker.ops.permissions import Caller, CallerRole
from broker.ops.problems import ApiError
from broker.services import users
from broker.store.access.sessions import LIFETIME
from broker.store.access.users import User

CSRF_HEADER = "X-CSRF-Token"


class Access:
    """Logs callers in and out, and identifies them.

    A session is stored under a hash of its cookie, keyed by the token or by the user's password hash. So Redis holds
    no cookie, and a new token, a new password or the user's removal ends the session.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._store = context.store
        ops = context.settings.ops
        self._tokens: dict[CallerRole, str] = {}
        if ops.token:
            self._tokens["operator"] = ops.token.get_secret_value()
        if ops.read_only_token:
            self._tokens["read_only"] = ops.read_only_token.get_secret_value()

    async def identify(self, request: Request) -> Caller:
        if header := request.headers.get("Authorization"):
            scheme, _, token = header.partition(" ")
            if scheme.lower() == "bearer":  # Any other scheme is a proxy's own.
                return Caller(self._role_of(token.encode("latin-1").decode(errors="replace"), "Authorization"))
        cookie = request.cookies.get(cookie_name(request))
        if not (caller := await self._owner_of(cookie) if cookie else None):
            raise ApiError(401, "Authorization", Text("access.not_logged_in"))
        if request.method != "GET" and not _same(request.headers.get(CSRF_HEADER, ""), caller.csrf_token or ""):
            raise ApiError(403, CSRF_HEADER, Text("access.stale_csrf_token"))
        return caller

    async def log_in(self, token: str, request: Request, response: Response) -> Caller:
        limits, now = [users.log_in_limit(address_of(request))], self._context.clock.now()
        if wait_s := await self._store.rate_limits.attempt(limits, now):
            raise users.TooManyAttempts(wait_s)
        role = self._role_of(token, "token")
        await self._store.rate_limits.refund(limits, now)
        return await self._open(role, None, request, response)

    async def log_in_by_name(self, name: str, password: str, request: Request, response: Response) -> Caller:
        if not (user := await users.authenticate(self._context, name, password, address_of(request))):
            raise ApiError(401, None, Text("access.wrong_password"))
        return await self.open_session(user, request, response)

    async def open_session(self, user: User, request: Request, response: Response) -> Caller:
        return await self._open(user.role, user, request, response)

    async def log_out(self, caller: Caller, request: Request, response: Response) -> None:
        if caller.session:
            async with self._store.transaction() as tx:
                self._store.sessions.close(tx, caller.session)
        response.delete_cookie(cookie_name(request))

    async def _open(self, role: CallerRole, user: User | None, request: Request, response: Response) -> Caller:
        cookie = secrets.token_urlsafe(32) + (f".{quote(user.name, safe='')}" if user else "")
        session = self._session(role, user, cookie)
        async with self._store.transaction() as tx:
            self._store.sessions.open(tx, session)
        response.set_cookie(
            cookie_name(request),
            cookie,
            max_age=int(LIFETIME.total_seconds()),
            secure=is_https(request),
            httponly=True,
            samesite="strict",
        )
        return Caller(role, user, session, _keyed(cookie, "csrf"))

    async def _owner_of(self, cookie: str) -> Caller | None:
        """The user is read anew each time, so that a change of role or groups holds at once."""
        name = cookie.partition(".")[2]
        user = await self._store.users.get(unquote(name)) if name else None
        roles: list[CallerRole] = [user.role] if user else list(self._tokens)
        for role in roles:
            if await self._store.sessions.is_open(session := self._session(role, user, cookie)):
                return Caller(role, user, session, _keyed(cookie, "csrf"))
        return None

    def _session(self, role: CallerRole, user: User | None, cookie: str) -> str:
        return _keyed(user.password_hash if user else self._tokens[role], cookie)

    def _role_of(self, given: str, field: str) -> CallerRole:
        roles = [role for role, token in self._tokens.items() if _same(given.strip(), token)]
        if not roles:
            raise ApiError(401, field, Text("access.wrong_token"))
        return roles[0]


def address_of(request: Request) -> str:
    """The caller's address; behind one of `ops.proxies`, the one that the proxy forwarded."""
    return request.client.host if request.client else ""


def is_https(request: Request) -> bool:
    return "https" in (request.scope["scheme"], request.headers.get("X-Forwarded-Proto"))


def cookie_name(request: Request, stem: str = "oadr_session") -> str:
    """Cookies know no ports, so two brokers on one host would log each other out."""
    port = request.headers.get("Host", "").rpartition(":")[2]
    return f"{stem}_{port}" if port.isascii() and port.isdecimal() else stem


def _keyed(key: str, text: str) -> str:
    return hmac.digest(key.encode(), text.encode(errors="replace"), "sha256").hex()


def _same(given: str, secret: str) -> bool:
    """Compares in constant time. Hashing first hides the secret's length too."""
    return hmac.compare_digest(_keyed("", given), _keyed("", secret))
