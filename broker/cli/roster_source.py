"""Chooses the schools for a command that changes nothing: the roster file's, or those that the broker would serve."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

from broker import store as stores
from broker.cli.output import warn
from broker.cli.store_access import reachable
from broker.clock import Clock
from broker.errors import BrokerError
from broker.files.configuration import Configuration
from broker.i18n import Text
from broker.policy.site import Site
from broker.settings import Settings
from broker.store.records import roster

_TIMEOUT_S = 3


@dataclass(frozen=True, slots=True)
class ChosenSites:
    sites: Sequence[Site] | None
    """The schools to use; None if there is no roster."""
    warnings: Sequence[str] = ()
    conflict: str | None = None
    """Why the broker would refuse the roster file at its next start."""


def choose_sites(configuration: Configuration, from_store: bool) -> ChosenSites:
    """The store's schools, or without `from_store` the file's, with a warning if the broker would serve others."""
    listed = configuration.sites
    try:
        served = asyncio.run(_served_sites(configuration))
    except BrokerError as error:
        if from_store:
            raise
        if isinstance(error, roster.RosterConflict):
            return ChosenSites(listed, conflict=error.text)
        return ChosenSites(listed, [Text("command.store_unreadable", problem=Text.of(error))])
    if from_store:
        if not served and listed is None:
            raise BrokerError(Text("command.store_empty"))
        return ChosenSites(served or listed)
    if not served or not (difference := _difference(listed or (), served)):
        return ChosenSites(listed)
    using = (
        Text("command.using_file", file=str(configuration.settings.sites), count=_active(listed))
        if listed
        else Text("command.no_roster_file")
    )
    warning = Text("command.store_differs", using=using, count=_active(served), differences=difference)
    return ChosenSites(listed, [warning])


def sites_to_use(configuration: Configuration, from_store: bool) -> Sequence[Site] | None:
    """Chooses the schools, and prints what the user should know of them."""
    chosen = choose_sites(configuration, from_store)
    for warning in filter(None, (*configuration.warnings, *chosen.warnings, chosen.conflict)):
        warn(warning)
    return chosen.sites


def may_have_store(settings: Settings) -> bool:
    """False if connecting would make an embedded store, which a dry run must not."""
    return not settings.redis.embedded or (settings.data_dir / "appendonlydir").exists()


async def _served_sites(configuration: Configuration) -> list[Site]:
    """The stored roster as the next start would leave it. It makes no store, and migrates none."""
    settings = configuration.settings
    if not may_have_store(settings):
        return []
    async with reachable(settings) as redis, stores.opened(redis) as db:
        store = stores.Store(db)
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                imported = await store.sites.file_digest()
        except TimeoutError:
            raise stores.Unavailable(Text("redis.no_answer", seconds=_TIMEOUT_S)) from None
        sites = {site.id: site for site in await store.sites.all()}
        if configuration.sites is not None and imported != configuration.roster_digest:
            listed = await roster.with_last_values(store, configuration.sites, configuration.unread)
            changes = await roster.preview_file(store, configuration.programs, listed, Clock().now())
            sites |= {site.id: site for _, site in changes.pairs}
    return sorted(sites.values(), key=lambda site: site.id)


def _difference(listed: Sequence[Site], served: Sequence[Site]) -> list[Text]:
    by_id = {site.id: site for site in listed}
    differences = []
    if added := sum(site.id not in by_id and not site.retired for site in served):
        differences.append(Text("command.more_in_store", count=added))
    if changed := sum(by_id.get(site.id, site) != site for site in served):
        differences.append(Text("command.changed_in_store", count=changed))
    return differences


def _active(sites: Sequence[Site]) -> int:
    return sum(not site.retired for site in sites)
