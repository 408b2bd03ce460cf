import asyncio
import contextlib
from datetime import timedelta

import pytest

from broker.clock import SteppedClock
from broker.context import Context
from broker.jobs.worker import Worker
from broker.settings import Redis, Settings
from broker.store import LeaseLost, Unavailable, connect
from broker.store.admin import embedded
from broker.store.queue import queues
from broker.store.queue.work import DEAD_LETTER_AFTER, Kind, Task
from tests.support.rig import MORNING
from tests.support.waiting import eventually


@pytest.fixture
async def context(tmp_path):
    async with embedded.running(Redis(), tmp_path) as redis, connect(redis) as store:
        settings = Settings(policies=["none"], downstream={"insecure": True}, redis=redis)
        yield Context(settings, None, store, SteppedClock(MORNING))


@contextlib.asynccontextmanager
async def working(context, job, kind=Kind.SPLIT):
    worker = asyncio.create_task(Worker(context, {kind: job}).run())
    yield
    worker.cancel()
    await asyncio.wait([worker])


async def start(context, subject):
    async with context.store.transaction() as tx:
        context.store.work.start(tx, Task(Kind.SPLIT, subject), context.clock.now())


async def idle(context):
    return not await context.store.work.overdue(context.clock.now())


async def test_a_job_that_rq_has_lost_is_queued_again(context):
    ran = []

    async def job(_, subject):
        ran.append(subject)

    await start(context, "lost")
    assert await context.store.db.call("LPOP", f"rq:queue:{queues.SPLIT}")
    async with working(context, job):
        await eventually(lambda: idle(context))
    assert ran == ["lost"]


@pytest.mark.parametrize("kind", [Kind.SPLIT, Kind.REVIEW, Kind.NOTIFY])
async def test_news_for_schools_does_not_wait_for_the_clock_of_a_replica_that_is_ahead(context, kind):
    work, ran, later = context.store.work, [], MORNING + timedelta(minutes=3)

    async def job(_, subject):
        ran.append(subject)
        return later

    async def is_postponed():
        return ran and await work.begin(task, MORNING) is None

    async with context.store.transaction() as tx:
        work.schedule(tx, task := Task(kind, "cancelled"), later)
    async with working(context, job, kind):
        await eventually(is_postponed)
    assert (ran, await work.overdue(later)) == (["cancelled"], {task: later})


async def test_a_change_made_while_its_job_runs_is_not_missed(context):
    ran = []

    async def job(_, subject):
        ran.append(subject)
        if len(ran) == 1:
            await start(context, subject)

    await start(context, "busy")
    async with working(context, job):
        await eventually(lambda: idle(context))
    assert ran == ["busy", "busy"]


async def test_a_job_that_always_fails_is_set_aside_blocks_no_other_and_recovers_once_mended(context):
    failures, ran, broken = context.store.work.failures, [], {"bad"}

    async def job(_, subject):
        if subject in broken:
            raise ValueError("poisoned")
        ran.append(subject)

    async def set_aside():
        if await idle(context):
            context.clock.advance(timedelta(seconds=10))
        failure = await failures.get("split:bad")
        return failure and failure.dead_lettered and "poisoned" in failure.error and failure

    await start(context, "bad")
    async with working(context, job):
        assert (await eventually(set_aside)).attempts == DEAD_LETTER_AFTER
        await start(context, "bad")
        await start(context, "good")
        await eventually(lambda: idle(context))
        assert (ran, (await failures.get("split:bad")).attempts) == (["good"], DEAD_LETTER_AFTER)

        broken.clear()
        context.clock.advance(timedelta(minutes=5))
        await eventually(lambda: idle(context))
    assert (ran, await failures.all()) == (["good", "bad"], {})


async def test_attempts_that_the_store_cut_short_do_not_set_a_job_aside(context):
    tries = []

    async def job(_, subject):
        tries.append(subject)
        if len(tries) <= 2 * DEAD_LETTER_AFTER:
            raise LeaseLost if len(tries) % 2 else Unavailable("Redis is away")

    await start(context, "sound")
    async with working(context, job):
        await eventually(lambda: idle(context))
    assert (len(tries), await context.store.work.failures.all()) == (2 * DEAD_LETTER_AFTER + 1, {})


async def test_a_job_that_finds_its_task_running_is_queued_again_as_soon_as_that_run_ends(context):
    work, task, call = context.store.work, Task(Kind.SPLIT, "busy"), context.store.db.call
    async with (await work.claim(task)).kept():
        await start(context, "busy")
        assert await call("LPOP", f"rq:queue:{queues.SPLIT}")
        assert await work.claim(task) is None
    await work.enqueue_due(context.clock.now())
    assert await call("LLEN", f"rq:queue:{queues.SPLIT}") == 1
