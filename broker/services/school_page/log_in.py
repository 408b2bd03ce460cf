"""Logs a school's contact in, by a link that is mailed to an address in the roster.

A link's token and a session's are both `<contact ID>.<256 random bits>`.

Taking an address off one school, or retiring that school, ends all its sessions; it logs in again for the rest.
"""

import secrets
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from broker.context import Context
from broker.i18n import Text
from broker.policy.notices import NoticeKind
from broker.policy.site import Site
from broker.policy.timeline import MINUTE
from broker.services import users
from broker.services.notices import posting
from broker.store import Conflict
from broker.store.access.rate_limits import RateLimit
from broker.store.access.school_log_ins import ContactId, contact_id

_MOST_NAMED_SCHOOLS = 5


@dataclass(frozen=True, slots=True)
class Contact:
    address: str
    """The email address, as the first of its schools spells it."""
    sites: Sequence[Site]
    """The schools in service that list the address, by ID."""


class LogIns:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._store = context.store
        self._links = context.store.school_log_ins.links
        self._sessions = context.store.school_log_ins.sessions
        self._roster_version: int | None = None
        self._contacts: dict[ContactId, Contact] = {}

    async def count_request(self, address: str, remote_address: str) -> None:
        """Counts a request for a link, whether or not the address is known. Raises TooManyAttempts."""
        limits = [
            RateLimit(f"link for {address.lower()}", burst=3, every_s=300),
            # A county's schools may all come from one address, and on the same morning.
            RateLimit(f"link from {users.network_of(remote_address)}", burst=60, every_s=5),
        ]
        if wait_s := await self._store.rate_limits.attempt(limits, self._context.clock.now()):
            raise users.TooManyAttempts(wait_s)

    async def send_link(self, address: str) -> None:
        """Mails a link to the address, if a school lists it."""
        if not (contact := await self._contact(contact_id(address))):
            return
        token = _new_token(contact)
        async with self._store.transaction() as tx:
            self._links.add(tx, _owner(token), token)
            posting.mail_address(self._context, tx, contact.sites[0], contact.address, self._mail(contact, token))

    async def is_link_valid(self, token: str) -> bool:
        return await self._links.is_valid(_owner(token), token)

    async def spend_link(self, token: str) -> str | None:
        """Returns the token of a new session, or None if the link is wrong, used or expired."""
        if not (contact := await self._contact(_owner(token))) or not await self.is_link_valid(token):
            return None
        session = _new_token(contact)
        try:
            async with self._store.transaction() as tx:
                if not await self._links.is_valid(_owner(token), token, tx):
                    return None
                self._links.remove(tx, _owner(token), token)
                self._sessions.add(tx, _owner(session), session)
        except Conflict:  # It was spent twice at once.
            return None
        return session

    async def contact_of(self, session: str) -> Contact | None:
        """Returns whose session this is, with their schools as the roster now has them."""
        return await self._contact(_owner(session)) if await self._sessions.is_valid(_owner(session), session) else None

    async def log_out(self, session: str) -> None:
        async with self._store.transaction() as tx:
            self._sessions.remove(tx, _owner(session), session)

    async def _contact(self, wanted: ContactId) -> Contact | None:
        if (version := await self._store.sites.version()) != self._roster_version:
            self._contacts = _contacts_of(await self._store.sites.all())
            self._roster_version = version
        return self._contacts.get(wanted)

    def _mail(self, contact: Contact, token: str) -> posting.Draft:
        names = [site.name for site in contact.sites]
        if len(names) > _MOST_NAMED_SCHOOLS:
            names = [*names[:_MOST_NAMED_SCHOOLS], "…"]
        paragraphs = (
            Text("school.mail_opening", schools=names),
            Text.of(f"{self._context.settings.notify.public_url}/school/log-in?token={token}"),
            Text("school.mail_closing", minutes=self._links.lifetime // MINUTE),
        )
        expires_at = self._context.clock.now() + self._links.lifetime
        return posting.Draft(NoticeKind.LOG_IN, Text("school.mail_subject"), paragraphs, expires_at, private=True)


def _contacts_of(sites: Sequence[Site]) -> dict[ContactId, Contact]:
    addresses: dict[ContactId, str] = {}
    served = defaultdict[ContactId, list[Site]](list)
    for site in sites:
        listed = {} if site.retired else {contact_id(address): address for address in site.email_addresses}
        for contact, address in listed.items():
            addresses.setdefault(contact, address)
            served[contact].append(site)
    return {contact: Contact(address, served[contact]) for contact, address in addresses.items()}


def _new_token(contact: Contact) -> str:
    return f"{contact_id(contact.address)}.{secrets.token_hex(32)}"


def _owner(token: str) -> ContactId:
    return ContactId(token.partition(".")[0])
