"""Sends the stored notices, with retries. Every worker runs it; a claim in the store gives each notice to one.

Each notice is claimed by one worker, which finishes those in hand before it stops. If it is killed after the server
took a mail, and before it recorded that, the mail is sent again with the same Message-ID once the claim lapses. That
can befall at most `connections` mails.

A mail server that is down is tried at most 15 s apart, and a deferred notice or a failed channel at most 2 minutes
apart.
"""

import asyncio
import contextlib
import logging
import time
from dataclasses import replace
from functools import partial
from itertools import product

from broker import metrics
from broker.context import Context, retry_while_unavailable, run_periodically
from broker.i18n import NO_TEXT, Text
from broker.policy.notices import NoticeKind
from broker.services.notices.pacing import Pacer
from broker.services.notices.posting import addresses_of, operator_urls
from broker.settings.notify import INBOX
from broker.store import Conflict, Unavailable
from broker.store.records.notices import Notice, NoticeChannel, NoticeState
from broker.transport import apprise_client
from broker.transport.apprise_client import AppriseFailed
from broker.transport.backoff import Backoff
from broker.transport.mail import MailClient, MailRefused, MailServerDown

log = logging.getLogger(__name__)

_TICK_S = 0.2
_TIMEOUT_S = 30
_CLAIM_S = _TIMEOUT_S + 15
"""After this, a notice whose worker was killed is due again."""
_DRAIN_S = 8
_BATCH = 50
_LONGEST_PAUSE_S = 15
"""The longest wait between two tries of a mail server that is down. An event may give ten minutes' notice."""
_LONGEST_RETRY_S = 120
_OPERATORS_AT_ONCE = 4
_WARNINGS = (NoticeKind.SHORTFALL, NoticeKind.UTILITY_DOWN)


async def run(context: Context) -> None:
    for channel, outcome in product(NoticeChannel, ("sent", "retried", "failed", "dropped")):
        metrics.NOTICES.labels(channel, outcome)  # From zero, so that the first failure shows as an increase.
    if context.settings.notify.enabled:
        async with asyncio.TaskGroup() as tasks:
            for channel in NoticeChannel:
                tasks.create_task(NoticeSender(context, channel).run())


class NoticeSender:
    """Drains one channel's queue, a few notices at a time."""

    def __init__(self, context: Context, channel: NoticeChannel) -> None:
        self._context = context
        self._notices = context.store.notices
        self._channel = channel
        email = context.settings.notify.email if channel is NoticeChannel.EMAIL else None
        self._is_inbox = bool(email and email.is_inbox)
        self._mail = MailClient(email) if email and not email.is_inbox else None
        self._urls = operator_urls(context.settings.notify)
        self._at_once = email.connections if email else _OPERATORS_AT_ONCE
        self._attempts: dict[str, asyncio.Task[None]] = {}
        self._backoff = Backoff(most_s=_LONGEST_PAUSE_S)
        self._paused_until_s = 0.0
        self._pacer = Pacer(context)

    async def run(self) -> None:
        try:
            await run_periodically(self._drain, _TICK_S)
        finally:
            # A mail that the server has taken must be recorded, or the next start would send it again.
            if self._attempts:
                await asyncio.wait(self._attempts.values(), timeout=_DRAIN_S)
            for attempt in list(self._attempts.values()):
                attempt.cancel()
            if self._mail:
                self._mail.close()

    async def _drain(self) -> None:
        while not self._is_paused and (due := await self._due()):
            for notice_id in due:
                while len(self._attempts) >= self._at_once:
                    await asyncio.wait(self._attempts.values(), return_when=asyncio.FIRST_COMPLETED)
                await self._pacer.wait_for_splits()
                if self._is_paused:
                    return
                self._attempts[notice_id] = asyncio.create_task(self._attempt(notice_id))
            await self._notices.trim()
        if self._mail:
            self._mail.close()

    async def _due(self) -> list[str]:
        due = await self._notices.due(self._channel, time.time(), _BATCH)
        return [notice_id for notice_id in due if notice_id not in self._attempts]

    @property
    def _is_paused(self) -> bool:
        return time.monotonic() < self._paused_until_s

    def _pause(self) -> None:
        if not self._is_paused:
            self._paused_until_s = time.monotonic() + self._backoff.next_s()

    async def _attempt(self, notice_id: str) -> None:
        try:
            if notice := await self._claim(notice_id):
                await self._send(notice, await self._notices.bodies.get(notice_id) or "")
        except Conflict:
            pass  # Another worker has it.
        except Unavailable:
            self._pause()
        except Exception:
            log.exception("a notice could not be handled", extra={"notice": notice_id})
            self._pause()
        finally:
            del self._attempts[notice_id]

    async def _claim(self, notice_id: str) -> Notice | None:
        tx = self._context.store.transaction()
        if not (notice := await self._notices.get_if_due(tx, notice_id, time.time())):
            return None
        earlier = (await self._notices.table.many(notice.after)).values() if notice.after else ()
        must_wait = any(each.recipient == notice.recipient and each.holds_up_later_ones for each in earlier)
        async with tx:
            if must_wait:
                self._notices.schedule(tx, notice, time.time() + _TICK_S)
            else:
                self._notices.schedule(tx, replace(notice, state=NoticeState.SENDING), time.time() + _CLAIM_S)
        return None if must_wait else notice

    async def _send(self, notice: Notice, body: str) -> None:
        if notice.superseded:
            return await self._record(notice, NoticeState.DROPPED, Text("notice.superseded"))
        if not await self._has_recipient(notice):
            return await self._record(notice, NoticeState.DROPPED, Text("notice.recipient_removed"))
        if self._context.clock.now() >= notice.expires_at:
            stale = Text("notice.stale_after", error=notice.error) if notice.error else Text("notice.stale")
            return await self._record(notice, NoticeState.FAILED, stale)
        notice = replace(notice, attempts=notice.attempts + 1)
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                await self._deliver(notice, body)
        except TimeoutError:
            await self._record(notice, NoticeState.WAITING, Text("notice.timeout", seconds=_TIMEOUT_S))
        except MailServerDown as error:
            self._pause()
            await self._record(notice, NoticeState.WAITING, error.text, wait_s=0)
        except (MailRefused, AppriseFailed) as error:
            await self._record(notice, NoticeState.FAILED if error.permanent else NoticeState.WAITING, error.text)
        else:
            self._backoff.reset()
            await self._record(notice, NoticeState.SENT, NO_TEXT)

    async def _has_recipient(self, notice: Notice) -> bool:
        """Returns whether the settings or the roster still name it. An address may have been taken off for a reason."""
        if not notice.site_id:
            return notice.recipient in self._urls
        site = await self._context.store.sites.table.get(notice.site_id)
        return site is not None and notice.recipient in addresses_of(self._context, site)

    async def _deliver(self, notice: Notice, body: str) -> None:
        if self._mail:
            await self._mail.send(notice.id, notice.recipient, notice.subject, body, notice.language)
        elif self._channel is NoticeChannel.OPERATORS and (url := self._urls[notice.recipient]) != INBOX:
            warning = notice.kind in _WARNINGS
            await asyncio.to_thread(
                apprise_client.send, url, notice.subject, body, warning=warning, timeout_s=_TIMEOUT_S - 5
            )

    async def _record(self, notice: Notice, state: NoticeState, error: Text, wait_s: float | None = None) -> None:
        """Stores the outcome of an attempt, however long Redis is away."""
        if wait_s is None:
            wait_s = min(2 ** min(notice.attempts, 10), _LONGEST_RETRY_S)
        await retry_while_unavailable(partial(self._save, replace(notice, state=state, error=error), wait_s))
        metrics.NOTICES.labels(self._channel, "retried" if state is NoticeState.WAITING else state).inc()
        if state in (NoticeState.WAITING, NoticeState.FAILED):
            details = {"channel": self._channel, "kind": notice.kind, "site": notice.site_id, "error": error}
            log.warning("a notice was not sent", extra=details)

    async def _save(self, notice: Notice, wait_s: float) -> None:
        store = self._context.store
        if notice.state is not NoticeState.WAITING:
            async with store.transaction() as tx:
                finished = replace(notice, finished_at=self._context.clock.now())
                self._notices.finish(tx, finished, time.time(), keep_body=self._is_inbox or not notice.private)
            return
        with contextlib.suppress(Conflict):  # It is due again when the claim lapses.
            async with store.transaction() as tx:
                stored = await self._notices.table.get(notice.id, tx)
                if stored and stored.state is NoticeState.SENDING:
                    self._notices.schedule(tx, replace(notice, superseded=stored.superseded), time.time() + wait_s)
