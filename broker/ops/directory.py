"""The roster in this process's memory, ready to be searched, and read again only when it has changed."""

import asyncio
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from itertools import compress

from broker.policy.site import Site, SiteId
from broker.store import Store


@dataclass(frozen=True, slots=True)
class _Roster:
    sites: dict[SiteId, Site]
    texts: list[str]
    """What is searched, for each site in order."""


class RosterCache:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._reading = asyncio.Lock()
        self._version: int | None = None
        self._by_groups: dict[frozenset[str], _Roster] = {}

    async def of(self, groups: frozenset[str]) -> _Roster:
        """The sites of these groups, or with none every site."""
        async with self._reading:
            if (version := await self._store.sites.version()) != self._version:
                self._version, self._by_groups = version, {}
            if groups not in self._by_groups:
                sites = [site for site in await self._store.sites.all() if not groups or site.group in groups]
                texts = await asyncio.to_thread(lambda: [_searchable(site) for site in sites])
                self._by_groups[groups] = _Roster({site.id: site for site in sites}, texts)
            return self._by_groups[groups]


class Directory:
    """The sites that one caller may see."""

    def __init__(self, cache: RosterCache, groups: Collection[str]) -> None:
        self._cache = cache
        self._groups = frozenset(groups)

    async def sites(self) -> dict[SiteId, Site]:
        """In order of ID, retired sites included."""
        return (await self._cache.of(self._groups)).sites

    async def search(self, query: str) -> list[Site]:
        """The sites whose ID, name, venID or group hold every word of the query."""
        roster = await self._cache.of(self._groups)
        sites, texts = list(roster.sites.values()), roster.texts
        for word in _folded(query).split():
            matches = [word in text for text in texts]
            sites, texts = list(compress(sites, matches)), list(compress(texts, matches))
        return sites


def _searchable(site: Site) -> str:
    return _folded(f"{site.id} {site.name} {site.ven_id} {site.group}")


def _folded(text: str) -> str:
    """The text without case or width, for searching. Taiwan writes its own name both ways."""
    return unicodedata.normalize("NFKC", text).casefold().replace("臺", "台")
