"""EiReport, as the VEN."""

import asyncio
import contextlib
import logging
import math
import random
import time
from dataclasses import dataclass, replace

from broker import metrics
from broker.context import Context
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.mapping.replies import new_request_id
from broker.oadr2.upstream import drafts, subscriptions
from broker.oadr2.upstream.vtn_client import UNKNOWN_ID, Handler, RemoteError, UtilityError, UtilitySession, once
from broker.store import Conflict, Transaction
from broker.store.records.reports import NextWakeup, Progress, Reply
from broker.store.records.utility import LinkFailure, Operation, UtilityRegistration

log = logging.getLogger(__name__)

_STEPS_A_ROUND = 50
_LONGEST_BACKOFF_S = 30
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
                raise UtilityError(str(error)) from None  # The utility has yet to enter the broker.
            raise
    return True


def offer_is_due(context: Context, held: UtilityRegistration) -> bool:
    return held.offer_again or held.offered != offer_digest(context)


def offer_digest(context: Context) -> str:
    """Changes when the offer does."""
    settings = context.settings
    return f"{settings.telemetry.interval} {settings.retention.readings} {context.programs.ids}"


def forget(context: Context, tx: Transaction) -> None:
    context.store.reports.requests.drop(tx)
    context.store.reports.replies.drop(tx)
    context.store.utility.failures.delete(tx, [Operation.REPORTS])


async def register_report(session: UtilitySession, message: wire.RegisterReport) -> wire.Message:
    """The broker wants none of the utility's reports."""
    return wire.RegisteredReport(wire.ok(message.request_id), ven_id=session.ven_id)


async def cancel_report(session: UtilitySession, message: wire.CancelReport) -> wire.Message | None:
    return await subscriptions.cancel(session, message, pushed=session.pushed)


async def update_report(session: UtilitySession, message: wire.UpdateReport) -> wire.Message:
    raise OadrError(wire.Code.INVALID_ID, "this VEN has requested no report")


async def send_due(session: UtilitySession) -> bool:
    """Whether the utility answered anything. Each request backs off by itself, so no failure is raised."""
    context, reports = session.context, session.context.store.reports
    changes, agenda = await reports.agenda()
    now = context.clock.now().timestamp()
    if agenda and now < (agenda.at or math.inf) and time.time() < (agenda.real_at or math.inf):
        return False
    # In this order, a request is never seen without the reply that it waits for.
    requests, replies = await reports.requests.all(), await reports.replies.all()
    round_, held = _Round(session), set[str]()
    for name, reply in sorted(replies.items(), key=lambda item: item[1].made_at):
        held.update(await round_.answer(name, reply))
    serving = (round_.serve(progress, name in held) for name, progress in requests.items())
    for failure in await asyncio.gather(*serving, return_exceptions=True):
        if failure:
            raise failure
    async with context.store.transaction() as tx:
        at, real_at = (None if due == math.inf else due for due in (round_.at, round_.real_at))
        reports.plan(tx, NextWakeup(changes, at, real_at))
        if round_.trouble:
            context.store.utility.failures.put(tx, Operation.REPORTS, LinkFailure(context.clock.now(), round_.trouble))
        elif round_.heard and not round_.backing_off:
            context.store.utility.failures.delete(tx, [Operation.REPORTS])
    return round_.heard


@dataclass(slots=True)
class _Round:
    """One look at every request, and when the next is due by the broker's clock and in real time."""

    session: UtilitySession
    at: float = math.inf
    real_at: float = math.inf
    heard: bool = False
    backing_off: bool = False
    trouble: str = ""

    async def answer(self, name: str, reply: Reply) -> tuple[str, ...]:
        """The requests that must still wait for the reply. One that the utility never takes stops holding them."""
        store = self.session.context.store
        if reply.not_before <= time.time() or reply.failures >= _REPLY_HOLDS_FOR:
            done = True
            try:
                await self.session.client.ask(wire.decode(reply.payload.encode()).message)
                self.heard = True
            except UtilityError as error:
                reply = replace(reply, failures=reply.failures + 1, not_before=self._failed(error, reply.failures))
                done = isinstance(error, RemoteError) or reply.failures >= _REPLY_TRIES
            with contextlib.suppress(Conflict):
                async with store.transaction() as tx:
                    if await store.reports.replies.get(name, tx) and not done:
                        store.reports.replies.put(tx, name, reply)
                    else:
                        store.reports.replies.delete(tx, [name])
            if done:
                return ()
        self.real_at = min(self.real_at, reply.not_before)
        return reply.holds if reply.failures < _REPLY_HOLDS_FOR else ()

    async def serve(self, stored: Progress, held: bool) -> None:
        context = self.session.context
        with contextlib.suppress(Conflict):  # It was cancelled or replaced, which brings another round.
            progress: Progress | None
            progress, sample_at = await drafts.sampled(context, stored)
            self.at = min(self.at, sample_at)
            if progress is not stored:
                await self._advance(stored, progress)
            for _ in range(_STEPS_A_ROUND):
                if not progress or held:
                    return
                if time.time() < progress.not_before:
                    self.real_at = min(self.real_at, progress.not_before)
                    self.backing_off |= progress.failures > 0
                    return
                draft = await drafts.next_draft(context, progress)
                if not isinstance(draft, drafts.ReportDraft):
                    self.at = min(self.at, draft)
                    return
                progress = await self._carry_out(progress, draft)
            self.real_at = time.time()

    async def _carry_out(self, progress: Progress, draft: drafts.ReportDraft) -> Progress | None:
        """Progress is stored after sending: after a crash a report is repeated, which rule 346 allows, not lost."""
        after, cancellation = draft.after and replace(draft.after, failures=0), None
        try:
            if draft.kind:
                cancellation = await self._send(progress, draft)
                metrics.REPORTS_SENT.labels(draft.kind).inc()
                self.heard = True
                after = after and replace(after, lapsed=False)
        except RemoteError as error:
            self._failed(error, 0)
            if error.code in UNKNOWN_ID and draft.report and after:
                after = await self._forgotten(after)
        except UtilityError as error:
            after = replace(progress, failures=progress.failures + 1, not_before=self._failed(error, progress.failures))
        await self._advance(progress, after)
        if cancellation and after:  # Rule 328. Section 8.3.2.3: it is not confirmed.
            await subscriptions.cancel(self.session, cancellation, confirm=False)
            return None
        return after

    async def _forgotten(self, progress: Progress) -> Progress | None:
        """The utility does not know the request. A new offer lets it ask again; if it has had one, the request ends."""
        store, now = self.session.context.store, self.session.context.clock.now().timestamp()
        if now < progress.subscription.made_at + _YOUNG_FOR_S:
            return progress
        if not progress.lapsed or await store.reports.requests.count() == 1:
            async with store.transaction() as tx:
                if held := await store.utility.registration(tx):
                    store.utility.save(tx, replace(held, offer_again=True))
        return None if progress.lapsed else progress

    async def _send(self, progress: Progress, draft: drafts.ReportDraft) -> wire.CancelReport | None:
        session = self.session
        if not draft.report:
            await subscriptions.offer(session, progress.subscription.id)
            return None
        answer = await session.client.ask(wire.UpdateReport(new_request_id(), (draft.report,), session.ven_id))
        return answer.message.cancel_report if answer and isinstance(answer.message, wire.UpdatedReport) else None

    async def _advance(self, old: Progress, new: Progress | None) -> None:
        async with self.session.context.store.transaction() as tx:
            await self.session.context.store.reports.advance(tx, old, new)

    def _failed(self, error: UtilityError, failures: int) -> float:
        """When to try again, in real time."""
        log.warning("trouble with the utility", extra={"duty": Operation.REPORTS, "error": str(error)})
        self.trouble = str(error)
        wait_s = max(2 ** min(failures, 10) * random.uniform(0.25, 0.5), error.retry_after_s or 0)
        return time.time() + min(wait_s, _LONGEST_BACKOFF_S * random.uniform(0.8, 1))


HANDLERS: dict[type, Handler] = {
    wire.RegisterReport: register_report,
    wire.CancelReport: cancel_report,
    wire.UpdateReport: update_report,
}
