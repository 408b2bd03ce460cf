"""Changes to the roster, all or nothing, whether they come from a file, the command line or the console."""

import contextlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from datetime import datetime

from broker.errors import BrokerError
from broker.i18n import Text
from broker.policy.capabilities import capabilities_of
from broker.policy.programs.policy import Programs
from broker.policy.programs.season import locked_moves
from broker.policy.site import Site, SiteId
from broker.store import Conflict, Store, Transaction
from broker.store.access.audit import Entry
from broker.store.records.lockout import lockouts
from broker.store.records.outbox import DeliveryMode
from broker.store.records.outbox_messages import EventList, OutboxMessage
from broker.store.records.registrations import FROM_ROSTER, Registration
from broker.store.records.sites import Credential, credentials_of, describe


class RosterConflict(BrokerError):
    """The change is well formed, but clashes with what is stored."""

    def __init__(self, problems: Sequence[Text]) -> None:
        super().__init__(Text("input.lines", lines=problems))
        self.problems = problems


@dataclass(frozen=True, slots=True)
class Changes:
    version: int
    """The version of the roster that they were worked out against."""
    pairs: tuple[tuple[Site | None, Site], ...]
    """Each site that changes, before and after."""
    unchanged: int

    @property
    def added(self) -> list[Site]:
        return [after for before, after in self.pairs if not before]

    @property
    def retired(self) -> list[Site]:
        return [after for before, after in self.pairs if before and after.retired and not before.retired]

    @property
    def text(self) -> Text:
        added, retired = len(self.added), len(self.retired)
        changed = len(self.pairs) - added - retired
        return Text("roster.changes", added=added, changed=changed, retired=retired, unchanged=self.unchanged)

    def __str__(self) -> str:
        return str(self.text)


async def preview(
    store: Store,
    programs: Programs,
    sites: Sequence[Site],
    now: datetime,
    *,
    retire: Collection[SiteId] | None = (),
    keep: Collection[str] = (),
    override_plan_lock: bool = False,
    allow_lockout: bool = False,
) -> Changes:
    """Returns what saving `sites` would change.

    `retire` names others to retire; None retires all that are not in `sites`.
    `keep` names attributes that stay as they are stored.
    """
    version, stored = await store.sites.version(), await store.sites.table.all()
    wanted = {site.id: _with(site, stored.get(site.id), keep) for site in sites}
    if not wanted and stored and (retire is None or retire):
        raise RosterConflict([Text("roster.empty")])
    leaving = stored.keys() - wanted.keys() if retire is None else (stored.keys() & set(retire)) - wanted.keys()
    after = {**wanted, **{site_id: replace(stored[site_id], retired=True) for site_id in sorted(leaving)}}
    pairs = tuple((stored.get(site_id), site) for site_id, site in after.items() if stored.get(site_id) != site)
    problems = _shared_credentials({**stored, **after}) + ([] if override_plan_lock else _locked(pairs, programs, now))
    if not allow_lockout:
        problems += [Text("roster.lockout_in_command", problem=each) for each in lockouts(sites, pairs).values()]
    if problems:
        raise RosterConflict(problems)
    return Changes(version, pairs, sum(stored.get(site_id) == site for site_id, site in wanted.items()))


async def apply(store: Store, tx: Transaction, changes: Changes, now: datetime) -> None:
    """Saves previewed changes. Conflicts if the roster has changed since the preview."""
    await store.sites.save(tx, changes.pairs, changes.version)
    anew = [site.id for before, site in changes.pairs if before and _must_register_anew(before, site)]
    store.registrations.erase(tx, *anew)
    store.clients.erase(tx, [site.id for before, site in changes.pairs if before and _loses_secret(before, site)])
    store.school_log_ins.end(tx, [each for before, site in changes.pairs for each in _lost_addresses(before, site)])
    for before, site in changes.pairs:
        if _is_registered_by_roster(site) and (not before or _must_register_anew(before, site)):
            if capabilities_of(site).automated:
                pushed = Registration(FROM_ROSTER, DeliveryMode.PUSH, site.push_url, site.profile)
                store.registrations.save(tx, site.id, pushed)
                store.outbox.post(tx, [site.id], OutboxMessage(EventList()))
            else:
                store.registrations.save(tx, site.id, Registration(FROM_ROSTER, DeliveryMode.NOTICE, "", site.profile))
    for program in {site.program for pair in changes.pairs for site in pair if site}:
        store.opts.changed(tx, program, now)


async def import_file(
    store: Store, programs: Programs, sites: Sequence[Site], digest: str, now: datetime
) -> Changes | None:
    """Applies what has changed in the settings' roster file since it was last imported, and only that.

    So an edit made in the console, or a fingerprint that `certs` added, stands until the file changes that very cell.
    """
    while await store.sites.file_digest() != digest:
        changes = await preview_file(store, programs, sites, now)
        with contextlib.suppress(Conflict):  # Another replica is doing the same.
            async with store.transaction() as tx:
                await apply(store, tx, changes, now)
                await store.sites.note_file(tx, digest, sites)
                if changes.pairs:
                    store.audit.record(tx, Entry(now, "broker", "", "roster.import", "", changes.text))
            return changes
    return None


async def with_last_values(store: Store, sites: Sequence[Site], unread: Mapping[SiteId, Collection[str]]) -> list[Site]:
    """Fills the cells that could not be read from the file as it was last imported, so that a slip erases nothing."""
    last = await store.sites.from_file.many(list(unread))
    return [_with(site, last.get(site.id), unread.get(site.id, ())) for site in sites]


async def preview_file(store: Store, programs: Programs, sites: Sequence[Site], now: datetime) -> Changes:
    """Returns what `import_file` would change."""
    last, stored = await store.sites.from_file.all(), await store.sites.table.all()
    merged = [_merged(last.get(site.id), site, stored.get(site.id)) for site in sites]
    changes = await preview(store, programs, merged, now, retire=last, allow_lockout=True)
    # Judged by the file's own column, since the merged sites have the fingerprints that `certs` added.
    if refused := lockouts(sites, changes.pairs).values():
        raise RosterConflict([Text("roster.lockout_in_settings", problem=each) for each in refused])
    return changes


def _merged(last: Site | None, listed: Site, stored: Site | None) -> Site:
    if not last or not stored or last == stored:
        return listed
    edited = [field.name for field in fields(Site) if getattr(listed, field.name) != getattr(last, field.name)]
    return _with(stored, listed, edited)


def _with(site: Site, source: Site | None, attributes: Collection[str]) -> Site:
    return replace(site, **{name: getattr(source, name) for name in attributes}) if source and attributes else site


def _is_registered_by_roster(site: Site) -> bool:
    """Returns whether the roster stands in for the registration of a site that is pushed to, or told by notice."""
    capabilities = capabilities_of(site)
    if capabilities.registers or capabilities.uses_tokens or site.retired:
        return False
    return bool(site.push_url) or not capabilities.automated


def _loses_secret(before: Site, after: Site) -> bool:
    """A site keeps its secret only while it is the same client, so that none comes back into use unnoticed."""
    is_same_client = capabilities_of(after).uses_tokens and not after.retired and before.ven_id == after.ven_id
    return capabilities_of(before).uses_tokens and not is_same_client


def _lost_addresses(before: Site | None, after: Site) -> list[str]:
    """Their log-ins end, so that none comes back into use if the address is listed again."""
    kept = [] if after.retired else [address.lower() for address in after.email_addresses]
    had = before.email_addresses if before and not before.retired else []
    return [address for address in had if address.lower() not in kept]


def _must_register_anew(before: Site, after: Site) -> bool:
    moved = (_is_registered_by_roster(before) or _is_registered_by_roster(after)) and before.push_url != after.push_url
    return moved or (before.retired, before.ven_id, before.profile) != (after.retired, after.ven_id, after.profile)


def _shared_credentials(sites: Mapping[SiteId, Site]) -> list[Text]:
    owners: dict[Credential, SiteId] = {}
    return [
        Text("roster.shared_credential", site=site.id, credential=describe(credential), owner=owner)
        for site in sites.values()
        for credential in credentials_of(site)
        if (owner := owners.setdefault(credential, site.id)) != site.id
    ]


def _locked(pairs: Iterable[tuple[Site | None, Site]], programs: Programs, now: datetime) -> list[Text]:
    return [Text("roster.plan_lock_in_command", problem=move) for move in locked_moves(pairs, programs, now)]
