"""Sends every report that is due, through a protocol, and works out when to look again."""

import asyncio
import contextlib
import logging
import math
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import replace

from broker import metrics
from broker.context import Context
from broker.i18n import NO_TEXT, Text
from broker.services.reporting import drafts
from broker.services.reporting.drafts import ReportDraft
from broker.store import Conflict
from broker.store.records.reports import NextWakeup, ReportProgress
from broker.store.records.utility import LinkFailure, Operation

log = logging.getLogger(__name__)

_STEPS_A_ROUND = 50
_LONGEST_BACKOFF_S = 30


class ReportRound(ABC):
    """One look at every request. A protocol gives `send`, and runs a new round whenever it likes: idle ones are cheap.

    Progress is stored after sending, so after a crash a report is repeated and never lost.
    """

    def __init__(self, context: Context) -> None:
        self.context = context
        self.answered = False
        """The utility has answered something."""
        self._due_at = math.inf
        self._real_due_at = math.inf
        self._backing_off = False
        self._failure = NO_TEXT

    @abstractmethod
    async def send(self, progress: ReportProgress, draft: ReportDraft) -> ReportProgress | None:
        """Sends the draft, and returns the result of `sent`, `skip` or `retry`. It raises no error of the utility's."""

    async def prepare(self) -> Collection[str]:
        """Sends whatever must go before any report. Returns the IDs of the requests that must still wait for it."""
        return ()

    async def run(self) -> bool:
        """Returns whether the utility answered anything. Each request backs off by itself."""
        store = self.context.store
        changes, wakeup = await store.reports.next_wakeup()
        now = self.context.clock.now().timestamp()
        if wakeup and now < (wakeup.at or math.inf) and time.time() < (wakeup.real_at or math.inf):
            return False
        # Read first, so that a request is never seen without the reply that it waits for.
        requests = await store.reports.requests.all()
        waiting = await self.prepare()
        serving = (self._serve(progress, name in waiting) for name, progress in requests.items())
        for failure in await asyncio.gather(*serving, return_exceptions=True):
            if failure:
                raise failure
        async with store.transaction() as tx:
            at, real_at = (None if due == math.inf else due for due in (self._due_at, self._real_due_at))
            store.reports.plan(tx, NextWakeup(changes, at, real_at))
            if self._failure:
                store.utility.failures.put(tx, Operation.REPORTS, LinkFailure(self.context.clock.now(), self._failure))
            elif self.answered and not self._backing_off:
                store.utility.failures.delete(tx, [Operation.REPORTS])
        return self.answered

    async def sent(self, progress: ReportProgress, draft: ReportDraft) -> ReportProgress | None:
        """Records that the utility took the report."""
        metrics.REPORTS_SENT.labels(draft.kind).inc()
        self.answered = True
        return await self.skip(progress, draft.after and replace(draft.after, lapsed=False))

    async def skip(self, progress: ReportProgress, after: ReportProgress | None) -> ReportProgress | None:
        """Moves on to `after`, as when the utility has refused a report for good. None ends the request."""
        return await self._advance(progress, after and replace(after, failures=0))

    async def retry(
        self, progress: ReportProgress, error: Exception, retry_after_s: float | None = None
    ) -> ReportProgress | None:
        """Records that the report did not arrive, so that it is sent again after a wait."""
        not_before = self.note_failure(error, progress.failures, retry_after_s)
        return await self._advance(progress, replace(progress, failures=progress.failures + 1, not_before=not_before))

    def note_failure(self, error: Exception, failures: int = 0, retry_after_s: float | None = None) -> float:
        """Shows the error to the operator. Returns when to try again, as a real POSIX time."""
        log.warning("trouble with the utility", extra={"duty": Operation.REPORTS, "error": str(error)})
        self._failure = Text.of(error)
        wait_s = max(2 ** min(failures, 10) * random.uniform(0.25, 0.5), retry_after_s or 0)
        return time.time() + min(wait_s, _LONGEST_BACKOFF_S * random.uniform(0.8, 1))

    def wake_by(self, real_time: float) -> None:
        """Has a later round run by a real POSIX time."""
        self._real_due_at = min(self._real_due_at, real_time)

    async def _serve(self, stored: ReportProgress, waiting: bool) -> None:
        with contextlib.suppress(Conflict):  # It was cancelled or replaced, which brings another round.
            progress: ReportProgress | None
            progress, sample_at = await drafts.sampled(self.context, stored)
            self._due_at = min(self._due_at, sample_at)
            if progress is not stored:
                await self._advance(stored, progress)
            for _ in range(_STEPS_A_ROUND):
                if not progress or waiting:
                    return
                if time.time() < progress.not_before:
                    self.wake_by(progress.not_before)
                    self._backing_off |= progress.failures > 0
                    return
                draft = await drafts.next_draft(self.context, progress)
                if not isinstance(draft, ReportDraft):
                    self._due_at = min(self._due_at, draft)
                    return
                progress = await (self.send(progress, draft) if draft.kind else self.skip(progress, draft.after))
            self.wake_by(time.time())

    async def _advance(self, old: ReportProgress, new: ReportProgress | None) -> ReportProgress | None:
        async with self.context.store.transaction() as tx:
            await self.context.store.reports.advance(tx, old, new)
        return new
