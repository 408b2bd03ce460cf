"""The jobs that were set aside, and the audit trail."""

from datetime import datetime

from fastapi import APIRouter

from broker.files.text import quoted
from broker.ops.api.context import AtDesk, Desk
from broker.ops.api.models import Paged, ResultPage, Shape
from broker.ops.problems import Refused
from broker.store.queue.work import Kind, Task
from broker.store.records.audit import Entry

router = APIRouter(tags=["upkeep"])


class Job(Shape):
    name: str
    kind: Kind
    subject: str
    attempts: int
    error: str
    retry_at: datetime


@router.get("/jobs")
async def list_set_aside_jobs(desk: AtDesk, paging: Paged) -> ResultPage[Job]:
    """Jobs that keep failing. They block no other, and are tried again every few minutes."""
    jobs = await set_aside(desk)
    return paging.page(paging.cut(jobs), len(jobs))


@router.post("/jobs/{name:path}/retry", status_code=204)
async def retry_job(desk: AtDesk, name: str) -> None:
    async with desk.change("job.retry", name) as tx:
        if not await desk.store.work.failures.get(name, tx):
            raise Refused(404, "name", f"the job {quoted(name)} is not failing")
        desk.store.work.failures.delete(tx, [name])
        desk.store.work.start(tx, Task.named(name), desk.now)


@router.get("/audit")
async def list_audit_trail(desk: AtDesk, paging: Paged) -> ResultPage[Entry]:
    """Newest first."""
    return paging.page(await desk.store.audit.latest(paging.offset, paging.limit), await desk.store.audit.count())


async def set_aside(desk: Desk) -> list[Job]:
    failures = sorted((await desk.store.work.failures.all()).items())
    return [
        Job(name=name, **Task.named(name)._asdict(), attempts=each.attempts, error=each.error, retry_at=each.retry_at)
        for name, each in failures
        if each.set_aside
    ]
