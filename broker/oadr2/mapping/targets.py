"""Turns an eiTarget into an event's neutral targets and back."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from broker.oadr2.messages.target import Area, Coordinates, Target, TransportInterface
from broker.policy.events.full_event import EventTarget, TargetKind

_FIELDS = {
    TargetKind.VEN: "ven_ids",
    TargetKind.PARTY: "party_ids",
    TargetKind.GROUP: "group_ids",
    TargetKind.GROUP_NAME: "group_names",
    TargetKind.RESOURCE: "resource_ids",
    TargetKind.DEVICE: "end_device_assets",
    TargetKind.METER: "meter_assets",
    TargetKind.PRICING_NODE: "pnodes",
    TargetKind.AGGREGATED_PRICING_NODE: "aggregated_pnodes",
    TargetKind.DELIVERY_POINT: "service_delivery_points",
    TargetKind.SERVICE_AREA: "service_areas",
    TargetKind.SERVICE_LOCATION: "service_locations",
    TargetKind.TRANSPORT_INTERFACE: "transport_interfaces",
}

_TargetValue = str | Area | TransportInterface


def targets_from_wire(target: Target) -> tuple[EventTarget, ...]:
    return tuple(_from_wire(kind, entry) for kind, field in _FIELDS.items() for entry in getattr(target, field))


def targets_to_wire(targets: Iterable[EventTarget]) -> Target:
    entries: dict[str, Any] = defaultdict(tuple)
    for target in targets:
        entries[_FIELDS[target.kind]] += (_to_wire(target),)
    return Target(**entries)


def _from_wire(kind: TargetKind, entry: _TargetValue) -> EventTarget:
    if isinstance(entry, Area):
        return EventTarget(kind, entry.id or "", entry.polygon_id or "", entry.coordinates)
    if isinstance(entry, TransportInterface):
        return EventTarget(kind, entry.point_of_receipt, entry.point_of_delivery)
    return EventTarget(kind, entry)


def _to_wire(target: EventTarget) -> _TargetValue:
    if target.kind in (TargetKind.SERVICE_AREA, TargetKind.SERVICE_LOCATION):
        return Area(Coordinates(target.coordinates), target.name or None, target.second_name or None)
    if target.kind is TargetKind.TRANSPORT_INTERFACE:
        return TransportInterface(target.name, target.second_name)
    return target.name
