"""What a route works with: the broker, look-ups that refuse unknown IDs, and changes that are audited."""

import contextlib
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import Depends, Request

from broker.context import Context
from broker.files.text import suggestion
from broker.i18n import Text
from broker.ops.directory import Directory
from broker.ops.problems import ApiError
from broker.policy.event import EventKey
from broker.policy.programs.program import Program
from broker.policy.site import Site, SiteId
from broker.store import Transaction
from broker.store.records.audit import AuditAction, Entry
from broker.store.records.events import EventRecord

_LONGEST_DETAIL = 500


class ApiContext:
    def __init__(self, request: Request) -> None:
        self._request = request
        context: Context = request.app.state.context
        self.directory: Directory = request.app.state.directory
        self.context, self.now = context, context.clock.now()
        self.store, self.settings, self.programs = context.store, context.settings, context.programs

    def calendar_of(self, program_id: str | None = None) -> Program:
        """The programme whose days and time zone apply: the policy's first, for whatever belongs to none."""
        return self.programs.get(program_id or "") or next(iter(self.programs))

    def program(self, program_id: str, status: int = 404) -> Program:
        if not (program := self.programs.get(program_id)):
            hint = suggestion(program_id, self.programs.ids)
            raise ApiError(status, "program", Text("api.unknown_program", program=program_id, hint=hint))
        return program

    async def site(self, site_id: str) -> Site:
        if not (site := await self.store.sites.table.get(SiteId(site_id))):
            raise ApiError(404, "site_id", Text("site.unknown", site=site_id))
        return site

    async def event(self, event_key: EventKey) -> EventRecord:
        if not (record := await self.store.events.table.get(event_key)):
            raise ApiError(404, "event_key", Text("event.unknown", event=event_key))
        return record

    @contextlib.asynccontextmanager
    async def change(self, action: AuditAction, subject: str = "", detail: str = "") -> AsyncIterator[Transaction]:
        """A transaction that also writes the audit trail."""
        async with self.store.transaction() as tx:
            self.store.audit.record(tx, self.entry(action, subject, detail))
            yield tx

    def entry(self, action: AuditAction, subject: str = "", detail: str = "") -> Entry:
        """The audit trail's line for a change by this caller."""
        via = "console" if self._request.state.caller.session else "api"
        address = self._request.client.host if self._request.client else ""
        return Entry(self.now, via, address, action, subject, Text.of(detail).shortened(_LONGEST_DETAIL))


async def _api_context(request: Request) -> ApiContext:
    return ApiContext(request)


Api = Annotated[ApiContext, Depends(_api_context)]
