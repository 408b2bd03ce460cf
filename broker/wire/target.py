"""Whom or what an event, a signal, an opt or a data point concerns."""

import re
from dataclasses import dataclass
from typing import NewType

from broker.wire.ids import VenId

Coordinates = NewType("Coordinates", tuple[float, ...])


@dataclass(frozen=True, slots=True)
class Area:
    """A GML feature collection, which the profile narrows to one polygon."""

    coordinates: Coordinates
    id: str | None = None
    polygon_id: str | None = None


@dataclass(frozen=True, slots=True)
class TransportInterface:
    point_of_receipt: str
    point_of_delivery: str


@dataclass(frozen=True, slots=True, kw_only=True)
class Target:
    """Rule 22: any one match counts, and an empty target means the recipient. Assets are given by their mrid."""

    aggregated_pnodes: tuple[str, ...] = ()
    end_device_assets: tuple[str, ...] = ()
    meter_assets: tuple[str, ...] = ()
    pnodes: tuple[str, ...] = ()
    service_areas: tuple[Area, ...] = ()
    service_delivery_points: tuple[str, ...] = ()
    service_locations: tuple[Area, ...] = ()
    transport_interfaces: tuple[TransportInterface, ...] = ()
    group_ids: tuple[str, ...] = ()
    group_names: tuple[str, ...] = ()
    resource_ids: tuple[str, ...] = ()
    ven_ids: tuple[VenId, ...] = ()
    party_ids: tuple[str, ...] = ()

    @property
    def is_empty(self) -> bool:
        return self == EVERYONE


EVERYONE = Target()


_URI = re.compile(r"([^:/?#]+:)?(?://([^/?#]*@)?([^/?#]*))?([^?#]*)(.*)", re.DOTALL)
_DEFAULT_PORTS = {"http:": ":80", "https:": ":443"}


def normalise_market_context(uri: str) -> str:
    """Rule 512: market contexts are the same when they are after the normalisation of RFC 3986, section 6.2."""
    scheme, user, host, path, rest = _URI.findall(re.sub("%[0-9A-Fa-f]{2}", _normal_escape, uri.strip()))[0]
    scheme = scheme.lower()
    if not host:
        return f"{scheme}{'//' * uri.strip()[len(scheme) :].startswith('//')}{user}{path}{rest}"
    host = host.lower().removesuffix(_DEFAULT_PORTS.get(scheme, ":")).removesuffix(":")
    return f"{scheme}//{user}{host}{_without_dot_segments(path)}{rest}"


def _normal_escape(escape: re.Match[str]) -> str:
    character = chr(int(escape[0][1:], 16))
    return character if re.fullmatch("[A-Za-z0-9._~-]", character) else escape[0].upper()


def _without_dot_segments(path: str) -> str:
    kept: list[str] = []
    for segment in path.split("/")[1:]:
        if segment == "..":
            del kept[-1:]
        elif segment != ".":
            kept.append(segment)
    return "/" + "/".join([*kept, ""] if path.endswith(("/.", "/..")) else kept)
