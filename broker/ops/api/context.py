"""What a route works with: the broker, look-ups that refuse unknown IDs, and changes that are audited.

The look-ups and the directory hold only what the caller may see: another group's school is as one that does not exist.
"""

import contextlib
from collections.abc import AsyncIterator, Iterable
from typing import Annotated

from fastapi import Depends, Request

from broker.context import Context
from broker.files.text import suggestion
from broker.i18n import Text
from broker.ops.access import address_of
from broker.ops.directory import Directory
from broker.ops.permissions import Caller
from broker.ops.problems import ApiError
from broker.ops.recent_results import RecentPages
from broker.policy.event import EventKey
from broker.policy.programs.program import Program
from broker.policy.site import Site, SiteId
from broker.store import Transaction
from broker.store.access.audit import AuditAction, Entry
from broker.store.records.events import EventRecord

_LONGEST_DETAIL = 500


class ApiContext:
    def __init__(self, request: Request) -> None:
        self._request = request
        context: Context = request.app.state.context
        self.context, self.now = context, context.clock.now()
        self.store, self.settings, self.programs = context.store, context.settings, context.programs

    @property
    def caller(self) -> Caller:
        caller: Caller = self._request.state.caller
        return caller

    @property
    def directory(self) -> Directory:
        return Directory(self._request.app.state.roster, self.caller.groups)

    @property
    def recent_pages(self) -> RecentPages:
        pages: RecentPages = self._request.app.state.recent_pages
        return pages

    def calendar_of(self, program_id: str | None = None) -> Program:
        """The programme whose days and time zone apply: the policy's first, for whatever belongs to none."""
        return self.programs.get_or_first(program_id)

    def program(self, program_id: str, status: int = 404) -> Program:
        if not (program := self.programs.get(program_id)):
            hint = suggestion(program_id, self.programs.ids)
            raise ApiError(status, "program", Text("api.unknown_program", program=program_id, hint=hint))
        return program

    async def site(self, site_id: str) -> Site:
        site = await self.store.sites.table.get(SiteId(site_id))
        if not site or not self.caller.sees(site):
            raise ApiError(404, "site_id", Text("site.unknown", site=site_id))
        return site

    async def event(self, event_key: EventKey) -> EventRecord:
        record = await self.store.events.table.get(event_key)
        if not record or not await self.visible([record]):
            raise ApiError(404, "event_key", Text("event.unknown", event=event_key))
        return record

    async def visible(self, records: Iterable[EventRecord]) -> list[EventRecord]:
        """The events that the caller may see. For a confined one, those that could call on one of their schools."""
        if not self.caller.groups:
            return list(records)
        sites = await self.directory.sites()
        programs = {site.program for site in sites.values()}
        return [
            record
            for record in records
            if record.program in programs and not record.refusal
            if not record.site_ids or not sites.keys().isdisjoint(record.site_ids)
        ]

    @contextlib.asynccontextmanager
    async def change(self, action: AuditAction, subject: str = "", detail: str = "") -> AsyncIterator[Transaction]:
        """A transaction that also writes the audit trail."""
        async with self.store.transaction() as tx:
            yield tx  # First, so that a subject that cannot be stored is refused as bad input.
            self.store.audit.record(tx, self.entry(action, subject, detail))

    def entry(self, action: AuditAction, subject: str = "", detail: str = "") -> Entry:
        """The audit trail's line for a change by this caller."""
        via = "console" if self.caller.session else "api"
        shortened = Text.of(detail).shortened(_LONGEST_DETAIL)
        return Entry(self.now, via, address_of(self._request), action, subject, shortened, self.caller.name)


async def _api_context(request: Request) -> ApiContext:
    api = ApiContext(request)
    await api.context.refresh_calendar()
    return api


Api = Annotated[ApiContext, Depends(_api_context)]
