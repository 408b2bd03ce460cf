"""The dead-lettered jobs: those that keep failing."""

from datetime import datetime

from fastapi import APIRouter

from broker.i18n import Text
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel, Paged, ResultPage
from broker.ops.language import LocalizedText
from broker.ops.problems import ApiError
from broker.store.queue.work import Kind, Task

router = APIRouter(tags=["upkeep"])


class Job(ApiModel):
    name: str
    kind: Kind
    subject: str
    attempts: int
    error: str
    error_text: LocalizedText
    """The cause in plain words, where `error` may be an exception."""
    retry_at: datetime


@router.get("/jobs")
async def list_set_aside_jobs(api: Api, paging: Paged) -> ResultPage[Job]:
    """Jobs that keep failing. They block no other, and are tried again every few minutes."""
    jobs = await dead_lettered_jobs(api)
    return paging.page(paging.cut(jobs), len(jobs))


@router.post("/jobs/{name:path}/retry", status_code=204)
async def retry_job(api: Api, name: str) -> None:
    async with api.change("job.retry", name) as tx:
        if not await api.store.work.failures.get(name, tx):
            raise ApiError(404, "name", Text("api.job_not_failing", job=name))
        api.store.work.failures.delete(tx, [name])
        api.store.work.start(tx, Task.named(name), api.now)


async def dead_lettered_jobs(api: ApiContext) -> list[Job]:
    failures = sorted((await api.store.work.failures.all()).items())
    return [
        Job(
            name=name,
            **Task.named(name)._asdict(),
            attempts=each.attempts,
            error=each.error,
            error_text=LocalizedText.of(each.cause or Text("job.fault")),
            retry_at=each.retry_at,
        )
        for name, each in failures
        if each.dead_lettered
    ]
