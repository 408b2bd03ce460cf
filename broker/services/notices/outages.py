"""Tells once of each long outage: a school of its link or meter, the operators of the utility."""

from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

from broker.context import Context
from broker.i18n import NO_TEXT, Text
from broker.policy.capabilities import capabilities_of
from broker.policy.notices import NoticeKind
from broker.policy.site import Site
from broker.policy.timeline import DAY, HOUR, MINUTE, SECOND
from broker.services.notices import posting
from broker.services.notices.wording import console_link, lines, school_link
from broker.store import batches
from broker.store.records.notices import Outage
from broker.store.records.outbox import DeliveryMode
from broker.store.records.registrations import Connectivity
from broker.store.records.utility import Operation

_CONFIRMED_AFTER = 30 * MINUTE
"""How long an outage must have been seen. After the broker's own, every meter looks silent for a while."""


class _Down(NamedTuple):
    site: Site
    kind: NoticeKind
    since: datetime | None


async def tell_schools(context: Context) -> None:
    store, now, down_after = context.store, context.clock.now(), context.settings.notify.school_down_after
    down = {f"{each.kind} {each.site.id}": each for each in await _schools_down(context)}
    known = await store.notices.outages.all()
    known.pop(NoticeKind.UTILITY_DOWN, None)
    if ended := known.keys() - down.keys():
        async with store.transaction() as tx:
            store.notices.outages.delete(tx, ended)
    for batch in batches([name for name in down if name not in known or not known[name].told], 50):
        async with store.transaction() as tx:
            for name in batch:
                outage = known.get(name) or Outage(now)
                since = down[name].since or outage.noticed_at
                if now - since >= down_after and now - outage.noticed_at >= min(down_after, _CONFIRMED_AFTER):
                    posting.mail_school(context, tx, down[name].site, _school_draft(context, down[name], since))
                    outage = replace(outage, told=True)
                if outage != known.get(name):
                    store.notices.outages.put(tx, name, outage)


async def tell_operators(context: Context) -> None:
    store, now, notify = context.store, context.clock.now(), context.settings.notify
    name, link = NoticeKind.UTILITY_DOWN, console_link(notify.public_url, "system")
    outage, cause = await store.notices.outages.get(name), await _why_utility_is_down(context)
    if cause and not outage:
        async with store.transaction() as tx:
            store.notices.outages.put(tx, name, Outage(now))
    elif cause and outage and not outage.told and now - outage.noticed_at >= notify.utility_down_after:
        body = lines(Text("notice.utility_down", since=_local(context, outage.noticed_at)), cause, link)
        draft = posting.Draft(name, Text("notice.utility_down_subject"), (body,), now + DAY)
        async with store.transaction() as tx:
            notice_ids = tuple(posting.tell_operators(context, tx, draft))
            store.notices.outages.put(tx, name, replace(outage, told=True, notice_ids=notice_ids))
    elif outage and not cause:
        async with store.transaction() as tx:
            store.notices.outages.delete(tx, [name])
            await posting.supersede(context, tx, outage.notice_ids)
            if outage.told and not await store.utility.left_at():
                body = Text("notice.utility_back", length_s=(now - outage.noticed_at) // SECOND)
                draft = posting.Draft(NoticeKind.UTILITY_BACK, Text("notice.utility_back_subject"), (body,), now + HOUR)
                posting.tell_operators(context, tx, draft)


async def _why_utility_is_down(context: Context) -> Text:
    utility = context.store.utility
    if not context.settings.upstream or await utility.left_at():
        return NO_TEXT
    if failure := await utility.failures.get(Operation.LINK):
        return failure.text
    if not await utility.has_leader():
        return Text("notice.no_leader")
    return NO_TEXT if await utility.registration() else Text("notice.not_registered")


async def _schools_down(context: Context) -> list[_Down]:
    store, now, settings = context.store, context.clock.now(), context.settings
    sites = [site for site in await store.sites.all() if posting.addresses_of(context, site)]
    sites = [site for site in sites if capabilities_of(site).automated]
    presences = await store.registrations.presence(sites, now, settings.downstream.offline_after)
    watermarks = await store.readings.watermarks.many([site.id for site in sites])
    down = []
    for site, presence in zip(sites, presences, strict=True):
        read_until_s = watermarks[site.id].until if site.id in watermarks else None
        if presence.connectivity is Connectivity.OFFLINE:
            polls = presence.registration and presence.registration.mode is DeliveryMode.PULL
            down.append(_Down(site, NoticeKind.LINK_DOWN, presence.seen_at if polls else None))
        elif presence.connectivity is Connectivity.ONLINE and read_until_s:
            read_until = datetime.fromtimestamp(read_until_s, UTC)
            if now - read_until >= settings.notify.school_down_after:
                down.append(_Down(site, NoticeKind.METER_DOWN, read_until))
    return down


def _school_draft(context: Context, down: _Down, since: datetime) -> posting.Draft:
    school, when = down.site.name, _local(context, since, down.site.program)
    if down.kind is NoticeKind.LINK_DOWN:
        subject = Text("notice.link_down_subject", school=school)
        body = Text("notice.link_down", school=school, since=when)
    else:
        subject = Text("notice.meter_down_subject", school=school)
        body = Text("notice.meter_down", school=school, since=when)
    link = school_link(context.settings.notify.public_url)
    return posting.Draft(down.kind, subject, (body, link), context.clock.now() + DAY)


def _local(context: Context, moment: datetime, program_id: str = "") -> str:
    program = context.programs.get_or_first(program_id)
    return f"{moment.astimezone(program.zone):%Y-%m-%d %H:%M}"
