"""Tells the operators of each revision of an event, and once in each of a shortfall or of the risk of one."""

from dataclasses import replace

from broker.context import Context
from broker.i18n import NO_TEXT, Text
from broker.policy.capabilities import capabilities_of
from broker.policy.notices import NoticeKind
from broker.policy.timeline import HOUR
from broker.services.notices import posting
from broker.services.notices.wording import EventWording, amount, console_link, lines
from broker.store.records.events import Plan
from broker.store.records.notices import Announcement

_SCHOOLS_NAMED = 20


async def tell_of_event(context: Context, words: EventWording) -> None:
    store, record = context.store, words.record
    plan = await store.events.plans.get(record.key)
    announced = await store.notices.announcements.get(record.key)
    if record.program in context.programs and not (plan and plan.revision == record.event.revision):
        return  # Its split is yet to end.
    if context.clock.now() >= record.event.window.end or (record.event.cancelled and not (announced or record.refusal)):
        return
    opt_in = bool(plan and plan.opt_in)
    is_news = not announced or (announced.revision, announced.opt_in) != (record.event.revision, opt_in)
    shortfall_known = bool(announced and announced.shortfall and announced.revision == record.event.revision)
    drafts = [await _event(context, words, plan, changed=bool(announced))] if is_news else []
    if plan and plan.shortfall_kw and not record.event.cancelled and not shortfall_known:
        drafts.append(_shortfall(words, plan))
        shortfall_known = True
    risk_known = bool(announced and announced.at_risk and announced.revision == record.event.revision)
    if opt_in and not (record.event.cancelled or shortfall_known or risk_known):
        made = await store.events.forecasts.get(record.key)
        if made and made.revision == record.event.revision and made.warning:
            drafts.append(_at_risk(words, made.warning))
            risk_known = True
    if not drafts:
        return
    async with store.transaction() as tx:
        notice_ids = list(announced.notice_ids) if announced else []
        outdated: list[str] = []
        if is_news:
            await posting.supersede(context, tx, notice_ids)
            outdated, notice_ids = notice_ids, []
        for draft in drafts:
            notice_ids += posting.tell_operators(context, tx, replace(draft, after=(*outdated, *notice_ids)))
        announced = Announcement(record.event.revision, opt_in, shortfall_known, tuple(notice_ids), risk_known)
        store.notices.announcements.put(tx, record.key, announced)


async def _event(context: Context, words: EventWording, plan: Plan | None, *, changed: bool) -> posting.Draft:
    record, window = words.record, words.record.event.window
    program = words.program_name if record.program else Text("notice.no_program")
    when = words.when(window.start, window.end)
    details = [Text("notice.event_id", event=record.event_id[:128])]
    if refusal := record.refusal:
        subject = Text("notice.event_declined", program=program, when=when)
        details.append(Text("notice.reason", reason=refusal.reason))
    elif record.event.cancelled and not record.withdrawn:
        subject = Text("notice.event_cancelled", program=program, when=when)
    elif not (plan and plan.opt_in):
        subject = Text("notice.event_declined", program=program, when=when)
        details.append(Text("notice.reason", reason=plan.reason) if plan else NO_TEXT)
    else:
        if changed:
            subject = Text("notice.event_changed", program=program, when=when)
        else:
            subject = Text("notice.event_new", program=program, when=when)
        details += [Text("notice.schools", count=plan.schools), _balance(plan)]
        details += [*(warning.reason for warning in plan.warnings), await _whom_to_phone(context, words)]
    body = lines(*details, console_link(words.public_url, f"events/{record.key}"))
    return words.draft(NoticeKind.EVENT, subject, body, expires_at=max(window.end, context.clock.now() + HOUR))


def _shortfall(words: EventWording, plan: Plan) -> posting.Draft:
    window = words.record.event.window
    when = words.when(window.start, window.end)
    subject = Text("notice.shortfall", kw=amount(plan.shortfall_kw), program=words.program_name, when=when)
    body = lines(_balance(plan), console_link(words.public_url, f"events/{words.record.key}"))
    return words.draft(NoticeKind.SHORTFALL, subject, body, expires_at=window.end)


def _at_risk(words: EventWording, warning: Text) -> posting.Draft:
    window = words.record.event.window
    subject = Text("forecast.at_risk", program=words.program_name, when=words.when(window.start, window.end))
    body = lines(warning, console_link(words.public_url, f"events/{words.record.key}"))
    return words.draft(NoticeKind.SHORTFALL, subject, body, expires_at=window.end)


def _balance(plan: Plan) -> Text:
    if plan.target_kw is None or plan.committed_kw is None:
        return NO_TEXT
    return Text("notice.balance", target_kw=amount(plan.target_kw), committed_kw=amount(plan.committed_kw))


async def _whom_to_phone(context: Context, words: EventWording) -> Text:
    """Names the dispatched schools that neither OpenADR nor mail reaches."""
    untold = [
        site
        for site in await context.store.sites.all(words.record.program)
        if not capabilities_of(site).automated and not posting.addresses_of(context, site)
    ]
    latest = await context.store.dispatches.latest(words.record.key) if untold else {}
    called = [f"{site.name} {site.phone}".strip() for site in untold if site.id in latest]
    return Text("notice.phone_these", count=len(called), schools=called[:_SCHOOLS_NAMED]) if called else NO_TEXT
