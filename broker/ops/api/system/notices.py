"""The log of notices to schools and operators, and a test of each channel."""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime

from fastapi import APIRouter
from pydantic import ConfigDict

from broker.i18n import Text
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel, Paged, RecordView, ResultPage, Search
from broker.ops.language import LocalizedText, text_of
from broker.ops.permissions import allow, whole_portfolio
from broker.ops.problems import ApiError
from broker.policy.notices import NoticeKind
from broker.policy.timeline import MINUTE
from broker.services.notices import posting
from broker.services.notices.wording import school_link
from broker.store.records.notices import Notice, NoticeChannel, NoticeState

router = APIRouter(tags=["notices"])

_TEST_STALE_AFTER = 10 * MINUTE


class NoticeSummary(RecordView):
    id: str
    kind: NoticeKind
    channel: NoticeChannel
    recipient: str
    """An email address, or the name of an operators' channel."""
    subject: str
    site_id: str | None
    event_key: str | None
    state: NoticeState
    attempts: int
    error: str
    error_text: LocalizedText = text_of("error")
    created_at: datetime
    finished_at: datetime | None
    body: str | None = None
    """Null for a log-in link."""


class NoticeLog(ResultPage[NoticeSummary]):
    model_config = ConfigDict(use_attribute_docstrings=True)

    counts: dict[NoticeState, int]
    """How many of the notices that match are in each state, whichever state is asked for."""
    email: bool
    """Whether schools get mail."""
    inbox: bool
    """Whether mail is only kept here, and not sent."""
    operators: Sequence[str]
    """The names of the operators' channels, in the order of the settings."""


class TestRequest(ApiModel):
    site_id: str | None = None
    """The school whose addresses get the test. Without it, the operators' channels do."""


class TestQueued(ApiModel):
    notice_ids: Sequence[str]


@router.get("/notices")
@allow(confined=True)
async def list_notices(
    api: Api, paging: Paged, state: NoticeState | None = None, site_id: str | None = None, q: Search = ""
) -> NoticeLog:
    """What is waiting, and the latest of what was sent, failed or was dropped. Newest first."""
    notices = list((await api.store.notices.table.all()).values())
    if site_id is not None or q or api.caller.groups:
        sites = {site.id for site in await api.directory.search(q) if site_id in (None, site.id)}
        notices = [notice for notice in notices if notice.site_id in sites]
    counts = Counter(notice.state for notice in notices)
    notices = [notice for notice in notices if state in (None, notice.state)]
    notices.sort(key=lambda notice: (notice.created_at, notice.id), reverse=True)
    shown = paging.cut(notices)
    bodies = await api.store.notices.bodies.many([notice.id for notice in shown if _may_read(api, notice)])
    notify = api.settings.notify
    return NoticeLog(
        items=[NoticeSummary.model_validate(each).model_copy(update={"body": bodies.get(each.id)}) for each in shown],
        total=len(notices),
        offset=paging.offset,
        limit=paging.limit,
        counts={each: counts[each] for each in NoticeState},
        email=bool(notify.email),
        inbox=bool(notify.email and notify.email.is_inbox),
        operators=[] if api.caller.groups else list(posting.operator_urls(notify)),
    )


@router.post("/notices/test", status_code=202)
@allow(confined=True)
async def send_test_notice(api: Api, test: TestRequest) -> TestQueued:
    """Queues a test, which then shows in the log. It goes only where the roster or the settings say."""
    notify, site = api.settings.notify, await api.site(test.site_id) if test.site_id else None
    if not site and api.caller.groups:
        raise whole_portfolio(api.caller)
    if not site and not notify.operators:
        raise ApiError(409, None, Text("notice.no_operators"))
    if site and not notify.email:
        raise ApiError(409, None, Text("notice.no_mail_server"))
    if site and not posting.addresses_of(api.context, site):
        raise ApiError(409, "site_id", Text("notice.no_address", site=site.id))
    paragraphs = Text("notice.test"), school_link(notify.public_url if site else None)
    draft = posting.Draft(NoticeKind.TEST, Text("notice.test_subject"), paragraphs, api.now + _TEST_STALE_AFTER)
    async with api.change("notice.test", site.id if site else "") as tx:
        if site:
            return TestQueued(notice_ids=posting.mail_school(api.context, tx, site, draft))
        return TestQueued(notice_ids=posting.tell_operators(api.context, tx, draft))


def _may_read(api: ApiContext, notice: Notice) -> bool:
    """Whether the caller may read a notice's body.

    A log-in link lets its reader act for a school, so only the built-in inbox shows one, and not to a viewer.
    """
    email = api.settings.notify.email
    return not notice.private or bool(email and email.is_inbox and api.caller.role in ("admin", "operator"))
