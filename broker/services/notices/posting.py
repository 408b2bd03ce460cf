"""Queues notices. Each is stored with the caller's transaction, and a worker sends it later.

A result is stale after 7 days, word of an outage after a day, and of the utility's return after an hour. An operator's
notice of an event lasts until the event ends, and at least an hour unless it warns of a shortfall.
"""

import hashlib
import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime

from broker.context import Context
from broker.i18n import ENGLISH, Language, Text
from broker.policy.event import EventKey
from broker.policy.notices import NoticeKind
from broker.policy.site import Site
from broker.settings.notify import Notify
from broker.store import Transaction
from broker.store.records.notices import Notice, NoticeChannel, NoticeState

_HAN = re.compile("[\u3400-\u9fff]")
_LONGEST_SUBJECT = 300


@dataclass(frozen=True, slots=True)
class Draft:
    """A notice before it has a recipient and a language."""

    kind: NoticeKind
    subject: Text
    paragraphs: tuple[Text, ...]
    expires_at: datetime
    """It is not sent after this."""
    event_key: EventKey | None = None
    private: bool = False
    """It holds a secret, such as a log-in link."""
    after: tuple[str, ...] = ()
    """The IDs of notices that it must not overtake."""


def mail_school(context: Context, tx: Transaction, site: Site, draft: Draft) -> list[str]:
    """Queues a mail to each of the school's addresses, and returns their IDs. Without a mail server there are none."""
    return [mail_address(context, tx, site, address, draft) for address in addresses_of(context, site)]


def mail_address(context: Context, tx: Transaction, site: Site, address: str, draft: Draft) -> str:
    """Queues a mail to one of `addresses_of` the school, and returns its ID."""
    language = language_of(site, context.settings.notify)
    return _add(context, tx, draft, NoticeChannel.EMAIL, address, language, site)


def tell_operators(context: Context, tx: Transaction, draft: Draft) -> list[str]:
    """Queues a message to each of the operators' channels, and returns their IDs."""
    notify = context.settings.notify
    language = notify.language or ENGLISH
    return [_add(context, tx, draft, NoticeChannel.OPERATORS, name, language) for name in operator_urls(notify)]


async def supersede(context: Context, tx: Transaction, notice_ids: Iterable[str]) -> None:
    """Keeps the notices from being sent, or tried again, since a newer one says what now holds."""
    table = context.store.notices.table
    for notice_id in notice_ids:
        if (notice := await table.get(notice_id, tx)) and notice.state in (NoticeState.WAITING, NoticeState.SENDING):
            table.put(tx, notice_id, replace(notice, superseded=True))


def addresses_of(context: Context, site: Site) -> list[str]:
    return site.email_addresses if context.settings.notify.email and not site.retired else []


def language_of(site: Site, notify: Notify) -> Language:
    return site.language or notify.language or ("zh-TW" if _HAN.search(site.name) else ENGLISH)


def operator_urls(notify: Notify) -> dict[str, str]:
    """Returns the operators' URLs by a name that can be stored and shown, such as `slack-3fa9c2`."""
    urls = (secret.get_secret_value() for secret in notify.operators)
    return {f"{url.partition(':')[0]}-{hashlib.sha256(url.encode()).hexdigest()[:6]}": url for url in urls}


def _add(
    context: Context,
    tx: Transaction,
    draft: Draft,
    channel: NoticeChannel,
    recipient: str,
    language: Language,
    site: Site | None = None,
) -> str:
    notice = Notice(
        id=secrets.token_hex(10),
        kind=draft.kind,
        channel=channel,
        recipient=recipient,
        subject=" ".join(draft.subject.render(language).split())[:_LONGEST_SUBJECT],
        language=language,
        created_at=context.clock.now(),
        expires_at=draft.expires_at,
        site_id=site.id if site else None,
        event_key=draft.event_key,
        private=draft.private,
        after=draft.after,
    )
    context.store.notices.add(tx, notice, "\n\n".join(each.render(language) for each in draft.paragraphs if each))
    return notice.id
