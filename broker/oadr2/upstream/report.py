"""EiReport, as the VEN.

A report that is refused with 452 or 463 makes the broker repeat its offer, so that the utility can ask again. A utility
that forgets a request but still accepts its reports cannot be told from one that remembers.
"""

import contextlib
import time
from dataclasses import replace

from broker.context import Context
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.mapping.replies import new_request_id
from broker.oadr2.mapping.report_utility import capacity_period, data_report, reply_message
from broker.oadr2.upstream import subscriptions
from broker.oadr2.upstream.vtn_client import UNKNOWN_ID, UtilityHandler, UtilitySession, once
from broker.services.reporting.drafts import ReportDraft
from broker.services.reporting.rounds import ReportRound
from broker.services.utility.errors import RemoteError, UtilityError
from broker.store import Conflict
from broker.store.records.reports import PendingReply, ReportProgress
from broker.store.records.utility import UtilityRegistration

_REPLY_HOLDS_FOR = 3
_REPLY_TRIES = 20
_YOUNG_FOR_S = 10
"""A request so new is not taken for forgotten: its report may have overtaken the reply, and offers must not loop."""


async def offer(session: UtilitySession) -> bool:
    """Offers the broker's reports: for each new registration, each change, and when the utility has lost them."""
    held, digest = session.registration, offer_digest(session.context)

    async def done() -> None:
        store = session.context.store
        async with store.transaction() as tx:
            if await store.utility.registration(tx) == held:
                store.utility.save(tx, replace(held, offered=digest, offer_again=False))

    async with once(done):
        try:
            await subscriptions.offer(session, repeated=held.offered == digest)
        except RemoteError as error:
            if session.config.preregistered and error.code in UNKNOWN_ID:
                raise UtilityError(error.text) from None  # The utility has yet to enter the broker.
            raise
    return True


def offer_is_due(context: Context, held: UtilityRegistration) -> bool:
    return held.offer_again or held.offered != offer_digest(context)


def offer_digest(context: Context) -> str:
    """Changes when the offer does."""
    settings = context.settings
    digest = f"{settings.telemetry.interval} {settings.retention.readings} {context.programs.ids}"
    return f"{digest} {every}" if (every := capacity_period(settings)) else digest


async def register_report(session: UtilitySession, message: wire.RegisterReport) -> wire.Message:
    """The broker wants none of the utility's reports."""
    return wire.RegisteredReport(wire.ok(message.request_id), ven_id=session.ven_id)


async def cancel_report(session: UtilitySession, message: wire.CancelReport) -> wire.Message | None:
    return await subscriptions.cancel(session, message, pushed=session.pushed)


async def update_report(session: UtilitySession, message: wire.UpdateReport) -> wire.Message:
    raise OadrError(wire.Code.INVALID_ID, "this VEN has requested no report")


async def send_due(session: UtilitySession) -> bool:
    """Sends the replies and reports that are due. Returns whether the utility answered anything."""
    return await _UpdateReportRound(session).run()


class _UpdateReportRound(ReportRound):
    def __init__(self, session: UtilitySession) -> None:
        super().__init__(session.context)
        self.session = session

    async def prepare(self) -> set[str]:
        """A report must not overtake the reply to its request."""
        replies = await self.context.store.reports.replies.all()
        waiting: set[str] = set()
        for name, reply in sorted(replies.items(), key=lambda item: item[1].made_at):
            waiting.update(await self._send_reply(name, reply))
        return waiting

    async def send(self, progress: ReportProgress, draft: ReportDraft) -> ReportProgress | None:
        try:
            cancellation = await self._send_report(progress, draft)
        except RemoteError as error:
            self.note_failure(error)
            forgotten = error.code in UNKNOWN_ID and draft.content
            after = await self._forgotten(draft.after) if forgotten and draft.after else draft.after
            return await self.skip(progress, after)
        except UtilityError as error:
            return await self.retry(progress, error, error.retry_after_s)
        after = await self.sent(progress, draft)
        if cancellation and after:  # Rule 328. Section 8.3.2.3: it is not confirmed.
            await subscriptions.cancel(self.session, cancellation, confirm=False)
            return None
        return after

    async def _send_reply(self, name: str, reply: PendingReply) -> tuple[str, ...]:
        """Returns the requests that must still wait for it. One that the utility never takes stops holding them."""
        store = self.context.store
        if reply.not_before <= time.time() or reply.failures >= _REPLY_HOLDS_FOR:
            done = True
            try:
                await self.session.client.ask(reply_message(reply))
                self.answered = True
            except UtilityError as error:
                not_before = self.note_failure(error, reply.failures, error.retry_after_s)
                reply = replace(reply, failures=reply.failures + 1, not_before=not_before)
                done = isinstance(error, RemoteError) or reply.failures >= _REPLY_TRIES
            with contextlib.suppress(Conflict):
                async with store.transaction() as tx:
                    if await store.reports.replies.get(name, tx) and not done:
                        store.reports.replies.put(tx, name, reply)
                    else:
                        store.reports.replies.delete(tx, [name])
            if done:
                return ()
        self.wake_by(reply.not_before)
        return reply.holds if reply.failures < _REPLY_HOLDS_FOR else ()

    async def _forgotten(self, progress: ReportProgress) -> ReportProgress | None:
        """The utility does not know the request. A new offer lets it ask again; if it has had one, the request ends."""
        store, now = self.context.store, self.context.clock.now().timestamp()
        if now < progress.subscription.made_at + _YOUNG_FOR_S:
            return progress
        if not progress.lapsed or await store.reports.requests.count() == 1:
            async with store.transaction() as tx:
                if held := await store.utility.registration(tx):
                    store.utility.save(tx, replace(held, offer_again=True))
        return None if progress.lapsed else progress

    async def _send_report(self, progress: ReportProgress, draft: ReportDraft) -> wire.CancelReport | None:
        session = self.session
        if not draft.content:
            await subscriptions.offer(session, progress.subscription.id)
            return None
        report = data_report(draft.content, self.context.clock.now())
        answer = await session.client.ask(wire.UpdateReport(new_request_id(), (report,), session.ven_id))
        return answer.message.cancel_report if answer and isinstance(answer.message, wire.UpdatedReport) else None


HANDLERS: dict[type, UtilityHandler] = {
    wire.RegisterReport: register_report,
    wire.CancelReport: cancel_report,
    wire.UpdateReport: update_report,
}
