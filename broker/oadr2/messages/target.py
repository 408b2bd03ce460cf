"""Whom or what an event, a signal, an opt or a data point concerns."""

from dataclasses import dataclass
from typing import NewType

from broker.oadr2.messages.ids import VenId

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
