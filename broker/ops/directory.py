"""The roster in this process's memory, ready to be searched, and read again only when it has changed."""

import asyncio
import unicodedata
from itertools import compress

from broker.policy.site import Site, SiteId
from broker.store import Store


class Directory:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._reading = asyncio.Lock()
        self._version: int | None = None
        self._sites: dict[SiteId, Site] = {}
        self._texts: list[str] = []

    async def sites(self) -> dict[SiteId, Site]:
        """Every site in order of ID, retired sites included."""
        async with self._reading:
            if (version := await self._store.sites.version()) != self._version:
                sites = await self._store.sites.all()
                texts = await asyncio.to_thread(lambda: [_searchable(site) for site in sites])
                self._version, self._sites, self._texts = version, {site.id: site for site in sites}, texts
        return self._sites

    async def search(self, query: str) -> list[Site]:
        """The sites whose ID, name, venID or group hold every word of the query."""
        sites = list((await self.sites()).values())
        texts = self._texts
        for word in _folded(query).split():
            matches = [word in text for text in texts]
            sites, texts = list(compress(sites, matches)), list(compress(texts, matches))
        return sites


def _searchable(site: Site) -> str:
    return _folded(f"{site.id} {site.name} {site.ven_id} {site.group}")


def _folded(text: str) -> str:
    """The text without case or width, for searching. Taiwan writes its own name both ways."""
    return unicodedata.normalize("NFKC", text).casefold().replace("臺", "台")
