"""The rq queues, and the threads that take jobs from them."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import redis
from redis.exceptions import NoPermissionError
from rq import Queue, SimpleWorker
from rq.exceptions import StopRequested
from rq.job import Job
from rq.serializers import JSONSerializer
from rq.timeouts import TimerDeathPenalty

from broker import settings
from broker.store.redis.client import client, explain
from broker.store.redis.connection import ASK_SENTINEL_EVERY_S, Command
from broker.store.redis.database import BATCH, Database

log = logging.getLogger(__name__)

SPLIT = "oadr-split"
ROLL_UP = "oadr-roll-up"
LEARN = "oadr-learn"
NOTIFY = "oadr-notify"
NAMES = (SPLIT, ROLL_UP, LEARN, NOTIFY)
JOB_TIMEOUT_S = 600


def perform(task_name: str) -> None:
    """The function that every job names."""
    thread = threading.current_thread()
    assert isinstance(thread, WorkerThread), "these queues are served by `oadr-broker serve` alone"
    thread.perform(task_name)


@cache
def _offline_queue(name: str) -> Queue:
    queue = Queue(name, connection=redis.Redis(), serializer=JSONSerializer)
    queue.redis_server_version = (7, 0, 0)  # Else rq would connect to ask.
    return queue


def enqueueing(queue_name: str, task_name: str) -> list[Command]:
    """The commands with which rq enqueues a job. rq is not async, so they are sent in our own transaction."""
    queue = _offline_queue(queue_name)
    pipeline: Any = queue.connection.pipeline()
    queue.enqueue_call(
        perform, (task_name,), timeout=JOB_TIMEOUT_S, ttl=JOB_TIMEOUT_S, result_ttl=0, failure_ttl=60, pipeline=pipeline
    )
    return [
        tuple(part if isinstance(part, bytes) else _text(part) for part in call) for call, _ in pipeline.command_stack
    ]


async def drop_jobs(db: Database) -> None:
    """Deletes the jobs that wait in our queues, and leaves any other user of rq alone."""
    for queue_name in NAMES:
        queue = _offline_queue(queue_name)
        for waiting in (queue.key, queue.intermediate_queue_key):
            while job_ids := await db.call("LRANGE", waiting, 0, BATCH - 1):
                async with db.transaction() as tx:
                    tx.add("UNLINK", *(Job.redis_job_namespace_prefix + job_id.decode() for job_id in job_ids))
                    tx.add("LTRIM", waiting, len(job_ids), -1)


def _text(part: object) -> str:
    return str(getattr(part, "value", part))


class _Worker(SimpleWorker):
    """An rq worker that lives in a thread: no signals, and a look at the stop flag every second."""

    death_penalty_class = TimerDeathPenalty
    max_connection_wait_time = 1.0
    stopping: threading.Event
    denial: NoPermissionError | None = None
    _ask_sentinel_at_s = 0.0

    @property
    def dequeue_timeout(self) -> int:
        return 1

    def heartbeat(self, *arguments: Any, **options: Any) -> None:
        # rq passes a pipeline only within a job, where a stop would be logged as that job's failure.
        if self.stopping.is_set() and options.get("pipeline") is None:
            raise StopRequested
        pool = self.connection.connection_pool
        if isinstance(pool, redis.SentinelConnectionPool) and time.monotonic() > self._ask_sentinel_at_s:
            self._ask_sentinel_at_s = time.monotonic() + ASK_SENTINEL_EVERY_S
            with contextlib.suppress(redis.RedisError):
                pool.get_master_address()  # type: ignore[no-untyped-call]  # Drops connections to a former primary.
        super().heartbeat(*arguments, **options)

    def dequeue_job_and_maintain_ttl(self, *arguments: Any, **options: Any) -> Any:
        try:
            return super().dequeue_job_and_maintain_ttl(*arguments, **options)
        except NoPermissionError as error:  # rq would log only a traceback.
            self.denial = error
            raise StopRequested from None

    def _install_signal_handlers(self) -> None:
        pass

    def subscribe(self) -> None:
        pass


class WorkerThread(threading.Thread):
    def __init__(self, config: settings.Redis, queue_name: str, perform: Callable[[str], None]) -> None:
        super().__init__(name=queue_name, daemon=True)
        self._config = config
        self.perform = perform
        self.stopping = threading.Event()

    def run(self) -> None:
        with client(self._config) as connection:
            while not self.stopping.is_set():
                try:
                    worker = _Worker([self.name], connection=connection, serializer=JSONSerializer, worker_ttl=60)
                    worker.stopping = self.stopping
                    worker.work(logging_level="WARNING")
                    if worker.denial:
                        raise worker.denial
                except redis.RedisError as error:
                    reason = explain(error, self._config)
                    log.warning("the worker cannot use Redis", extra={"queue": self.name, "error": reason})
                except Exception:  # Without this thread no job would run, and no probe would tell.
                    log.exception("the worker failed; starting it again", extra={"queue": self.name})
                self.stopping.wait(1)
