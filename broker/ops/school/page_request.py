"""One request to the schools' page: who makes it, for which school, and in which language."""

import hmac
from typing import Any
from urllib.parse import parse_qsl, urlencode

from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response

from broker.context import Context
from broker.i18n import LANGUAGES, Language, Text, negotiate
from broker.ops.access import address_of, cookie_name, is_https
from broker.ops.problems import ApiError
from broker.ops.school.rendering import TEMPLATES
from broker.policy.programs.program import Program
from broker.policy.site import Site
from broker.services.notices.posting import language_of
from broker.services.school_page.log_in import Contact, LogIns
from broker.store.access.audit import AuditAction, Entry


class PageRequest:
    """Every address is relative and directly under /school/, so that the page also works behind a proxy's prefix."""

    def __init__(self, request: Request, context: Context, log_ins: LogIns) -> None:
        self.context = context
        self.log_ins = log_ins
        self.now = context.clock.now()
        self.query = request.query_params
        self.remote_address = address_of(request)
        self.form: dict[str, str] = {}
        self.contact: Contact | None = None
        self._request = request
        self._cookie = cookie_name(request, "oadr_school")
        self._session = request.cookies.get(self._cookie, "")

    async def read(self) -> None:
        """Identifies the contact, and reads a posted form."""
        if self._session:
            self.contact = await self.log_ins.contact_of(self._session)
        if self._request.method == "POST":
            if self._request.headers.get("Sec-Fetch-Site", "same-origin") not in ("same-origin", "none"):
                raise ApiError(403, None, Text("school.stale_form"))
            self.form = dict(parse_qsl((await self._request.body()).decode(errors="replace")))

    def check_form(self) -> None:
        """Refuses a form that this session's own page did not make."""
        if not hmac.compare_digest(self.form.get("csrf_token", "").encode(), self.csrf_token.encode()):
            raise ApiError(403, None, Text("school.stale_form"))

    @property
    def csrf_token(self) -> str:
        return hmac.digest(self._session.encode(errors="replace"), b"csrf", "sha256").hex()

    @property
    def site(self) -> Site | None:
        """The school that the address names, or else the contact's only one. Never one that is not theirs."""
        sites = self.contact.sites if self.contact else ()
        if (named := self.query.get("school")) is None:
            return sites[0] if len(sites) == 1 else None
        return next((site for site in sites if site.id == named), None)

    @property
    def language(self) -> Language:
        """The reader's choice, the school's in the roster, or the browser's."""
        for language in LANGUAGES:
            if language == self.query.get("language"):
                return language
        site = self.site or (self.contact.sites[0] if self.contact else None)
        accepted = self._request.headers.get("Accept-Language")
        if site and (site.language or not accepted):
            return language_of(site, self.context.settings.notify)
        return negotiate(accepted or self.context.settings.notify.language or "")

    def program_of(self, site: Site) -> Program:
        return self.context.programs.get_or_first(site.program)

    def url(self, page: str = "", /, **query: str | None) -> str:
        """Returns a page's address, keeping the school and the language that were chosen."""
        kept = {"school": self.site.id if self.site else None, "language": self.query.get("language")}
        given = urlencode({name: value for name, value in (kept | query).items() if value})
        return f"./{page}?{given}" if given else f"./{page}"

    def url_in(self, language: Language) -> str:
        """Returns this page's address in another language."""
        if self._request.method == "POST":
            return self.url(language=language)
        return "?" + urlencode({**self.query, "language": language})

    def entry(self, action: AuditAction, site: Site, detail: str) -> Entry:
        """Returns the audit trail's line for a change by this contact."""
        user = self.contact.address if self.contact else ""
        return Entry(self.now, "school_page", self.remote_address, action, site.id, Text.of(detail), user)

    def render(self, template: str, status: int = 200, **values: Any) -> Response:
        page = TEMPLATES.get_template(f"{template}.html").render(request=self, language=self.language, **values)
        return HTMLResponse(page, status)

    def redirect(self, session: str | None = None, **query: str | None) -> Response:
        """Leads to the home page. With `session` it sets the cookie, or with an empty one deletes it."""
        response = RedirectResponse(self.url(**query), 303)
        if session is not None:
            lifetime = self.context.store.school_log_ins.sessions.lifetime
            # With no path the browser sends it only under /school. Lax, since a notice's link comes from a mail.
            response.set_cookie(
                self._cookie,
                session,
                max_age=int(lifetime.total_seconds()) if session else 0,
                path=None,
                secure=is_https(self._request),
                httponly=True,
                samesite="lax",
            )
        return response

    async def log_out(self) -> None:
        await self.log_ins.log_out(self._session)
