"""Tells the schools in an event what is new for them: a call, a change, a release, and at last their result.

A school without readings is told so, and gets its result when they come. A new share for a school with OpenADR sends
nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

from broker.context import Context
from broker.policy import notices
from broker.policy.capabilities import capabilities_of
from broker.policy.dispatching.dispatch import Dispatch
from broker.policy.notices import LastNotice, NoticeKind
from broker.policy.site import Site
from broker.policy.timeline import Span
from broker.services.notices import posting, school_wording
from broker.services.notices.pacing import Pacer
from broker.services.notices.wording import EventWording
from broker.store import Transaction, batches
from broker.store.records.notices import NoticeState

_BATCH = 50
"""The schools in one transaction: few, so that the first mails leave at once and a split never waits long."""


class _News(NamedTuple):
    site: Site
    address: str
    kind: NoticeKind
    last: LastNotice | None

    @property
    def field(self) -> str:
        return _field(self.site, self.address)


async def tell_of_dispatches(context: Context, words: EventWording) -> None:
    """Queues a notice to each address whose school is asked other than it was last told."""
    store, now, event_key = context.store, context.clock.now(), words.record.key
    latest = await store.dispatches.latest(event_key)
    last_notices = await store.notices.last_of(event_key).all()
    pacer = Pacer(context)
    for sites in batches([site for site in await store.sites.all() if site.email and site.id in latest], _BATCH):
        found = []
        for site in sites:
            dispatch, answer = latest[site.id]
            if answer and answer.serial == dispatch.serial and not answer.opt_in:
                continue  # It has left the event of its own accord.
            asked, automated = notices.schedule_of(dispatch), capabilities_of(site).automated
            for address in posting.addresses_of(context, site):
                last = last_notices.get(_field(site, address))
                if kind := notices.news(last.schedule if last else (), asked, now, automated=automated):
                    found.append(_News(site, address, kind, last))
        if found:
            await pacer.wait_for_splits()
            async with store.transaction() as tx:
                for news in found:
                    await _tell_of_dispatch(context, tx, words, news, latest[news.site.id][0])


async def tell_of_results(context: Context, words: EventWording) -> None:
    """Queues its result to each address that was told of the event, so that no event from before notices sends any."""
    store, now, event_key = context.store, context.clock.now(), words.record.key
    last_notices = await store.notices.last_of(event_key).all()
    rows = await store.settlements.rows(event_key).all() if last_notices else {}
    found = [
        _News(site, address, kind, last)
        for site in await store.sites.all()
        if (row := rows.get(site.id))
        for address in posting.addresses_of(context, site)
        if (last := last_notices.get(_field(site, address)))
        if (kind := notices.result_news(last.kind, row, now - words.record.ends_at))
    ]
    pacer = Pacer(context)
    for batch in batches(found, _BATCH):
        await pacer.wait_for_splits()
        async with store.transaction() as tx:
            for news in batch:
                assert news.last
                if news.last.kind is NoticeKind.NO_READINGS:
                    await posting.supersede(context, tx, [news.last.notice_id])
                draft = school_wording.result(words, news.kind, news.site, rows[news.site.id], now)
                _post(context, tx, news, draft, news.last.schedule, first=False)


async def _tell_of_dispatch(
    context: Context, tx: Transaction, words: EventWording, news: _News, dispatch: Dispatch
) -> None:
    last = news.last
    first = not last or (last.first and not await _may_have_arrived(context, last))
    if last:
        await posting.supersede(context, tx, [last.notice_id])
    known = last.schedule if last else ()
    if news.kind is not NoticeKind.RELEASED:
        kind = NoticeKind.CALLED if first else news.kind
        draft = school_wording.call(words, kind, news.site, dispatch, known, context.clock.now())
        _post(context, tx, news, draft, notices.schedule_of(dispatch), first=first)
    elif first:  # It never learned of the call.
        context.store.notices.last_of(words.record.key).delete(tx, [news.field])
    else:
        _post(context, tx, news, school_wording.release(words, news.site, dispatch, known), (), first=False)


async def _may_have_arrived(context: Context, last: LastNotice) -> bool:
    notice = await context.store.notices.table.get(last.notice_id)
    return not notice or notice.state in (NoticeState.SENDING, NoticeState.SENT)


def _post(
    context: Context, tx: Transaction, news: _News, draft: posting.Draft, schedule: Sequence[Span], *, first: bool
) -> None:
    assert draft.event_key
    notice_id = posting.mail_address(context, tx, news.site, news.address, draft)
    last = LastNotice(draft.kind, notice_id, tuple(schedule), first)
    context.store.notices.last_of(draft.event_key).put(tx, news.field, last)


def _field(site: Site, address: str) -> str:
    return f"{address.lower()} {site.id}"
