"""Bytes to values: parse, validate, on failure repair and validate again, read."""

from dataclasses import dataclass, replace
from typing import Literal

from lxml import etree

from broker.wire import grammar, profile_a
from broker.wire.errors import WireError
from broker.wire.event import Event, ResponseRequired, UnreadableEvent
from broker.wire.grammar import Element, local_name
from broker.wire.ids import EventId
from broker.wire.limits import DEFAULT_LIMITS, Limits
from broker.wire.message import SERVICES, Message
from broker.wire.parser import parse
from broker.wire.reader import reader
from broker.wire.repairs import repair_message, repair_tree
from broker.wire.validation import first_fault

_MESSAGES = {cls: grammar.element(f"oadr:oadr{cls.__name__}") for cls in SERVICES}
_CLASSES: dict[object, type] = {element.tag: cls for cls, element in _MESSAGES.items()}
_PAYLOAD = grammar.element("oadr:oadrPayload")
_EVENT = grammar.element("oadr:oadrEvent")
_ROOTS = {element.name: element for element in (_PAYLOAD, *_MESSAGES.values())}
_ROOTS_OF_A = {_MESSAGES[cls].name for cls in profile_a.MESSAGES}
_EVENTS = etree.XPath(
    "(self::* | o:oadrSignedObject/*)[self::o:oadrDistributeEvent]/o:oadrEvent",
    namespaces={"o": grammar.NAMESPACES["oadr"]},
)
_MISPLACED_SIGNATURES = etree.XPath(
    "descendant::ds:Signature[not(ancestor::ds:Signature)][not(parent::o:oadrPayload) or preceding-sibling::*[1]]",
    namespaces={"o": grammar.NAMESPACES["oadr"], "ds": grammar.DSIG},
)
_GML = grammar.NAMESPACES["gml"]
_GML_ID = f"{{{_GML}}}id"
_XSI_TYPE = "{http://www.w3.org/2001/XMLSchema-instance}type"
_STORED = Limits(children=2**30, size_bytes=2**31, tags=2**31, intervals=2**31, id_length=2**31)
_read_event = reader(Event, _EVENT)


@dataclass(frozen=True, slots=True)
class Decoded:
    """`signed` says that a signature is there, not that it holds: that is for `verify`."""

    message: Message
    profile: Literal["2.0a", "2.0b"] = "2.0b"
    repairs: tuple[str, ...] = ()
    signed: bool = False
    unreadable_events: tuple[UnreadableEvent, ...] = ()


def decode(data: bytes, *, strict: bool = False, limits: Limits = DEFAULT_LIMITS) -> Decoded:
    """Reads any OpenADR message, or raises `WireError`. With `strict`, nothing is repaired or set aside."""
    repairs: list[str] = []
    root = parse(data, limits, None if strict else repairs)
    profile: Literal["2.0a", "2.0b"] = "2.0a" if str(root.tag).startswith(f"{{{grammar.OADR_A}}}") else "2.0b"
    element, signed = _root_element(root, profile), False
    if fault := first_fault(root, profile):
        # Generated code names types that the compact schema leaves anonymous. That is valid, so it is no repair.
        etree.strip_attributes(root, _XSI_TYPE)
        fault = first_fault(root, profile)
    if fault and not strict:
        if root.tag != element.tag:
            root.tag = element.tag
            repairs.append("namespace")
        for signature in _MISPLACED_SIGNATURES(root):
            # The message still counts as signed, so that it is `verify` that refuses it, as rule 514 wants.
            signature.clear()
            signature.getparent().remove(signature)
            signed = True
            repairs += {"misplaced-signature"} - set(repairs)
        repair_tree(root, element, repairs)
        if _drop_repeated_ids(root):
            repairs.append("repeated-id")
        limits.check_tree(root, len(data))
        fault = first_fault(root, profile)
    events: tuple[Event, ...] = ()
    unreadable: tuple[UnreadableEvent, ...] = ()
    if not strict and (fault or local_name(_body(root)) == "oadrDistributeEvent"):
        events, unreadable = _take_events(root, profile, suspect=bool(fault))
        fault = fault and first_fault(root, profile)
    if fault:
        raise WireError(fault)
    cls = _CLASSES[_body(root).tag]
    message = reader(cls, _MESSAGES[cls])(_body(root))
    if events:
        message = replace(message, events=events)
    if not strict:
        message = repair_message(message, repairs)
    return Decoded(message, profile, tuple(repairs), signed or (element is _PAYLOAD and len(root) == 2), unreadable)


def decode_event(data: bytes) -> Event:
    """Reads what `encode_event` wrote."""
    root = parse(data, _STORED)
    if root.tag != _EVENT.tag:
        raise WireError(f"expected an oadrEvent, found {local_name(root)[:60]}")
    return _event(root, "2.0b", suspect=True)


def _body(valid_root: etree._Element) -> etree._Element:
    return valid_root[-1][0] if valid_root.tag == _PAYLOAD.tag else valid_root


def _root_element(root: etree._Element, profile: str) -> Element:
    """Also moves a 2.0a message into the namespace of 2.0b, of which it is a subset."""
    name = local_name(root)
    if name not in (_ROOTS_OF_A if profile == "2.0a" else _ROOTS):
        raise WireError(f"line {root.sourceline}: {name[:60]} is not a message of OpenADR {profile}")
    if profile == "2.0a":
        for node in list(root.iter(f"{{{grammar.OADR_A}}}*")):
            node.tag = grammar.tag(f"oadr:{local_name(node)}")
    return _ROOTS[name]


def _drop_repeated_ids(root: etree._Element) -> bool:
    """A gml:id is unique in the whole message, which judging its events one by one would not see."""
    named = [node for node in root.iter(f"{{{_GML}}}*") if _GML_ID in node.attrib]
    first = {node.get(_GML_ID, "").strip(): node for node in reversed(named)}
    for node in set(named) - set(first.values()):
        del node.attrib[_GML_ID]
    return len(first) < len(named)


def _event(node: etree._Element, profile: str, *, suspect: bool) -> Event:
    if suspect and (fault := first_fault(node, profile)):
        raise WireError(fault)
    event: Event = _read_event(node)
    return event


def _take_events(
    root: etree._Element, profile: str, *, suspect: bool
) -> tuple[tuple[Event, ...], tuple[UnreadableEvent, ...]]:
    """Rule 19: reads each event by itself, so that a bad one spoils no other, and takes it out of the tree."""
    events, unreadable = [], []
    for node in _EVENTS(root):
        try:
            events.append(_event(node, profile, suspect=suspect))
        except WireError as error:
            unreadable.append(_unreadable(node, error))
        node.clear()  # lxml takes quadratic time to detach a full subtree.
        node.getparent().remove(node)
    if unreadable and not events and profile == "2.0a":
        # The broker is never a 2.0a VEN, so there is nobody to answer and nothing to use.
        raise WireError(unreadable[0].reason)
    return tuple(events), tuple(unreadable)


def _unreadable(node: etree._Element, error: WireError) -> UnreadableEvent:
    event_id = node.findtext(".//{*}eventID", "").strip()
    if not event_id:
        raise error
    number = node.findtext(".//{*}modificationNumber", "").strip()
    readable = number.isdecimal() and len(number) <= 10 and int(number) < 2**32
    never = node.findtext("{*}oadrResponseRequired") == ResponseRequired.NEVER
    required = ResponseRequired.NEVER if never else ResponseRequired.ALWAYS
    return UnreadableEvent(EventId(event_id), int(number) if readable else 0, str(error), required)
