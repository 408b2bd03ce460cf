"""Finds the school that a meter file means: by its site_id, its meter_id or its name."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from enum import Enum
from typing import NamedTuple

from broker.files.sites.cells import PADDING, meter_key
from broker.files.sites.columns import heading_key
from broker.files.spreadsheets.table import unguarded
from broker.files.text import half_width
from broker.policy.site import Site, SiteId


class NameKind(Enum):
    """What a column says that its cells are."""

    SITE_ID = "site_id"
    METER_ID = "meter_id"
    NAME = "name"
    ANY = "any"
    USAGE_POINT = "usage_point"
    """Green Button's number for a meter. It may be a meter_id, and is never a site_id that happens to look the same."""


class Naming(NamedTuple):
    kind: NameKind
    text: str


class SchoolMatch(NamedTuple):
    site_ids: frozenset[SiteId]
    """The schools that the name may mean: none if it is unknown, and several if it is in doubt."""
    meter: str | None = None
    """The key of the roster's meter, if one was named."""


class SchoolIndex:
    def __init__(self, sites: Iterable[Site]) -> None:
        self.sites = {site.id: site for site in sites}
        self._ids: defaultdict[str, set[SiteId]] = defaultdict(set)
        self._meters: defaultdict[str, set[SiteId]] = defaultdict(set)
        self._names: defaultdict[str, set[SiteId]] = defaultdict(set)
        for site in self.sites.values():
            self._ids[site.id.casefold()].add(site.id)
            self._names[_name_key(site.name)].add(site.id)
            for meter_id in site.meter_ids:
                self._meters[meter_key(meter_id)].add(site.id)

    def knows(self, text: str) -> bool:
        return bool(self._look_up(Naming(NameKind.ANY, text)))

    def match(self, namings: Sequence[Naming]) -> SchoolMatch:
        """The school that all of a row's names agree on. A name that the roster lacks is passed over."""
        found = list(filter(None, map(self._look_up, namings)))
        if not found:
            return SchoolMatch(frozenset())
        site_ids = frozenset(set.intersection(*found) or set.union(*found))
        keys = (meter_key(plain(naming.text)) for naming in namings)
        meter = next((key for key in keys if site_ids & self._meters.get(key, set())), None)
        other_meter = any(each.kind is NameKind.METER_ID and each.text and not self._look_up(each) for each in namings)
        if other_meter and not meter and all(self.sites[site_id].meter_ids for site_id in site_ids):
            return SchoolMatch(frozenset())  # The school's, perhaps, but not a meter that the roster counts.
        return SchoolMatch(site_ids, meter)

    def _look_up(self, naming: Naming) -> set[SiteId]:
        text = plain(naming.text)
        if not text:
            return set()
        by_kind = {
            NameKind.SITE_ID: {SiteId(text)} if text in self.sites else self._ids.get(text.casefold(), set()),
            NameKind.METER_ID: self._meters.get(meter_key(text), set()),
            NameKind.NAME: self._names.get(_name_key(text), set()),
        }
        if naming.kind is NameKind.USAGE_POINT:
            return by_kind[NameKind.METER_ID]
        return by_kind.get(naming.kind) or set().union(*by_kind.values())


def plain(cell: str) -> str:
    return half_width(unguarded(cell)).strip(PADDING)


def _name_key(name: str) -> str:
    return heading_key(name[:80]).replace("臺", "台") + name[80:]
