"""Runs jobs as rq hands them over, and every moment queues again whatever the store says is due.

A job that fails, or kills its worker, is retried after 1, 2, 4 and 8 s, and from then on every five minutes.
"""

import asyncio
import contextlib
import gc
import logging
from collections.abc import Awaitable, Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from broker import metrics
from broker.context import Context, run_periodically
from broker.errors import BrokerError
from broker.heap import trim_heap
from broker.i18n import Text
from broker.store import Conflict, LeaseLost, Unavailable
from broker.store.queue import queues
from broker.store.queue.work import DEAD_LETTER_AFTER, Failure, Kind, Task

log = logging.getLogger(__name__)

JobFunction = Callable[[Context, Any], Awaitable[datetime | None]]
"""Brings its subject, such as an event, up to date, and returns when it is next due. It may run twice, or be killed.

It runs on the worker's event loop, which also renews its lease: long computation belongs in a thread.
"""

_RECONCILE_EVERY_S = 0.1
_DEAD_LETTER_RETRY = timedelta(minutes=5)
_RETRY_EVERY_S = 0.5
_DRAIN_S = 10


class Worker:
    def __init__(
        self, context: Context, jobs: Mapping[Kind, JobFunction], prepare: Callable[[], Awaitable[None]] | None = None
    ) -> None:
        """`prepare` runs before each job."""
        self._prepare = prepare
        self._context = context
        self._work = context.store.work
        self._jobs = jobs
        self._loop = asyncio.get_running_loop()
        self._stopping = False

    async def run(self) -> None:
        config = self._context.settings.redis
        threads = [queues.WorkerThread(config, name, self._perform) for name in queues.NAMES]
        for thread in threads:
            thread.start()
        try:
            await run_periodically(lambda: self._work.enqueue_due(self._context.clock.now()), _RECONCILE_EVERY_S)
        finally:
            self._stopping = True
            for thread in threads:
                thread.stopping.set()
            await asyncio.gather(*(asyncio.to_thread(thread.join, _DRAIN_S) for thread in threads))

    def _perform(self, task_name: str) -> None:
        """Called in an rq worker's thread. A job that is cut short is still due."""
        with contextlib.suppress(Unavailable, LeaseLost, CancelledError):
            asyncio.run_coroutine_threadsafe(self._lease_and_run(Task.named(task_name)), self._loop).result()

    async def _lease_and_run(self, task: Task) -> None:
        if lease := await self._work.claim(task):
            async with lease.kept():
                if (version := await self._work.begin(task, self._context.clock.now())) is not None:
                    await self._attempt(self._context.fenced(lease), task, version)

    async def _attempt(self, context: Context, task: Task, version: bytes) -> None:
        now = context.clock.now()
        before = await self._work.failures.get(task.name)
        if before and before.dead_lettered and now < before.retry_at:
            return await self._record(context, task, before)
        attempts = before.attempts + 1 if before else 1
        wait = _DEAD_LETTER_RETRY if attempts >= DEAD_LETTER_AFTER else timedelta(seconds=2 ** (attempts - 1))
        counted = Failure(attempts, now + wait, "its worker stopped", Text("job.worker_stopped"))
        try:
            await self._run(context, task, version, now, counted)
        except (Unavailable, LeaseLost):
            await self._undo_attempt(task, counted, before)

    async def _undo_attempt(self, task: Task, counted: Failure, before: Failure | None) -> None:
        """Takes back an attempt that the store cut short, or a few seconds' outage would dead-letter a sound job."""
        while not self._stopping:
            with contextlib.suppress(Unavailable, Conflict):
                async with self._context.store.transaction() as tx:
                    if await self._work.failures.get(task.name, tx) != counted:
                        return
                    if before:
                        self._work.failures.put(tx, task.name, before)
                    else:
                        self._work.failures.delete(tx, [task.name])
                return
            await asyncio.sleep(_RETRY_EVERY_S)

    async def _run(self, context: Context, task: Task, version: bytes, now: datetime, counted: Failure) -> None:
        async with context.store.transaction() as tx:
            self._work.failures.put(tx, task.name, counted)
        try:
            with metrics.JOB_SECONDS.labels(task.kind).time(), _gc_paused(task):
                async with asyncio.timeout(queues.JOB_TIMEOUT_S - 10):
                    if self._prepare:
                        await self._prepare()
                    again_at = await self._jobs[task.kind](context, task.subject)
        except Conflict:
            again_at = now  # Not the job's own fault.
        except (Unavailable, LeaseLost):
            raise
        except Exception as error:
            log.exception("a job failed", extra={"task": task.name, "attempts": counted.attempts})
            metrics.JOBS.labels(task.kind, "failed").inc()
            return await self._record(context, task, replace(counted, error=repr(error), cause=_cause(error)))
        metrics.JOBS.labels(task.kind, "done").inc()
        if task.kind in (Kind.SETTLE, Kind.LEARN, Kind.FORECAST):  # They hold days of load for a moment.
            trim_heap()
        async with context.store.transaction() as tx:
            self._work.failures.delete(tx, [task.name])
        try:
            async with context.store.transaction() as tx:
                self._work.finish(tx, task, version, again_at)
        except Conflict:
            # Still due, but only since this run began: a task that is always in demand is not falling behind.
            async with context.store.transaction() as tx:
                self._work.postpone(tx, task, now)
                self._work.schedule(tx, task, now)  # It is as urgent as it was.

    async def _record(self, context: Context, task: Task, failure: Failure) -> None:
        async with context.store.transaction() as tx:
            self._work.failures.put(tx, task.name, failure)
            self._work.postpone(tx, task, failure.retry_at)


def _cause(error: Exception) -> Text:
    if isinstance(error, BrokerError):
        return error.text
    return Text("job.too_long") if isinstance(error, TimeoutError) else Text("job.fault")


@contextlib.contextmanager
def _gc_paused(task: Task) -> Iterator[None]:
    """Pauses garbage collection for the jobs that hold dozens of objects for each school, in no cycle."""
    pause = task.kind in (Kind.SPLIT, Kind.SETTLE) and gc.isenabled()
    if pause:
        gc.disable()
    try:
        yield
    finally:
        if pause:
            gc.enable()
