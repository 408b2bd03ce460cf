"""Bytes to values: parse, validate, on failure repair and validate again, read."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

from lxml import etree

from broker.i18n import NO_TEXT, Text
from broker.oadr2.codec import grammar, profile_a
from broker.oadr2.codec.errors import InvalidMessage, WireError, at_line
from broker.oadr2.codec.grammar import Element, local_name
from broker.oadr2.codec.limits import DEFAULT_LIMITS, MessageLimits
from broker.oadr2.codec.parser import parse
from broker.oadr2.codec.parts import UnreadablePart, take_out_bad_parts
from broker.oadr2.codec.reader import reader
from broker.oadr2.codec.repairs import repair_message, repair_tree
from broker.oadr2.codec.validation import first_fault
from broker.oadr2.messages.event import DistributeEvent, EiEvent, ResponseRequired, UnreadableEvent
from broker.oadr2.messages.ids import EventId, RequestId
from broker.oadr2.messages.message import SERVICES, Message
from broker.oadr2.messages.report import RegisterReport
from broker.oadr2.messages.response import EiResponse, Response

SchemaProfile = Literal["2.0a", "2.0b"]

_MESSAGES = {cls: grammar.element(f"oadr:oadr{cls.__name__}") for cls in SERVICES}
_CLASSES: dict[object, type] = {element.tag: cls for cls, element in _MESSAGES.items()}
_PAYLOAD = grammar.element("oadr:oadrPayload")
_EVENT = grammar.element("oadr:oadrEvent")
_ROOTS = {element.name: element for element in (_PAYLOAD, *_MESSAGES.values())}
_ROOTS_OF_A = {_MESSAGES[cls].name for cls in profile_a.MESSAGES}
_MISPLACED_SIGNATURES = etree.XPath(
    "descendant::ds:Signature[not(ancestor::ds:Signature)][not(parent::o:oadrPayload) or preceding-sibling::*[1]]",
    namespaces={"o": grammar.NAMESPACES["oadr"], "ds": grammar.DSIG},
)
_GML = grammar.NAMESPACES["gml"]
_GML_ID = f"{{{_GML}}}id"
_XSI_TYPE = "{http://www.w3.org/2001/XMLSchema-instance}type"
_STORED = MessageLimits(children=2**30, size_bytes=2**31, tags=2**31, intervals=2**31, id_length=2**31)
_read_event = reader(EiEvent, _EVENT)


@dataclass(frozen=True, slots=True)
class Decoded:
    """A message, with how it was read. `signed` says that a signature is there; `verify` says whether it is good."""

    message: Message
    profile: SchemaProfile = "2.0b"
    repairs: tuple[str, ...] = ()
    signed: bool = False
    unreadable_events: tuple[UnreadableEvent, ...] = ()
    """The events that were left out of `message`. Each gets an answer of its own."""
    unreadable_parts: tuple[UnreadablePart, ...] = ()
    """What else was left out of `message`. The answer to the whole names it."""

    @property
    def fault(self) -> Text:
        """Why parts were left out, or nothing."""
        if not (parts := self.unreadable_parts):
            return NO_TEXT
        return Text("xml.and_more", problem=parts[0].text, more=len(parts) - 1) if parts[1:] else parts[0].text


def decode(data: bytes, *, strict: bool = False, limits: MessageLimits = DEFAULT_LIMITS) -> Decoded:
    """Reads any OpenADR message, or raises `WireError`. With `strict`, nothing is repaired or left out."""
    repairs: list[str] = []
    root = parse(data, limits, None if strict else repairs)
    profile: SchemaProfile = "2.0a" if str(root.tag).startswith(f"{{{grammar.OADR_A}}}") else "2.0b"
    element = _root_element(root, profile)
    signed = False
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
    signed = signed or (element is _PAYLOAD and len(root) == 2)
    if (body := _body(root)) is None:
        raise WireError(fault or Text("xml.no_message"))
    try:
        if strict:
            return Decoded(_read(body, fault), profile, signed=signed)
        decoded = _read_in_parts(root, body, profile, fault)
    except WireError as error:
        request_id = RequestId(body.findtext(".//{*}requestID", "").strip())
        if not (peers_error := _error_in(body, request_id)):
            raise InvalidMessage(error.text, _CLASSES[body.tag], request_id) from None
        if strict:
            reported = f"{peers_error.code} {peers_error.description}"
            raise WireError(Text("xml.reports_error", problem=error.text, reported=reported)) from None
        return Decoded(Response(peers_error), profile, (*repairs, "error-only"), signed)
    message = repair_message(decoded.message, repairs)
    return Decoded(message, profile, tuple(repairs), signed, decoded.unreadable_events, decoded.unreadable_parts)


def decode_event(data: bytes) -> EiEvent:
    """Reads what `encode_event` wrote."""
    root = parse(data, _STORED)
    if root.tag != _EVENT.tag:
        raise WireError(f"expected an oadrEvent, found {local_name(root)[:60]}")
    return _event(root, "2.0b", validate=True)


def _body(root: etree._Element) -> etree._Element | None:
    """The message's own element, if there is exactly one."""
    bodies = root.findall("{*}oadrSignedObject/*") if root.tag == _PAYLOAD.tag else [root]
    return bodies[0] if len(bodies) == 1 and bodies[0].tag in _CLASSES else None


def _read(body: etree._Element, fault: str | None = None) -> Message:
    if fault:
        raise WireError(fault)
    cls = _CLASSES[body.tag]
    message: Message = reader(cls, _MESSAGES[cls])(body)
    return message


def _read_in_parts(root: etree._Element, body: etree._Element, profile: SchemaProfile, fault: str | None) -> Decoded:
    """Reads all that is valid, and lists the rest."""
    if _CLASSES[body.tag] is DistributeEvent:
        return _read_distribution(root, body, profile, fault)
    with suppress(WireError):
        return Decoded(_read(body, fault), profile)
    unreadable = take_out_bad_parts(root, body, profile)
    message = _read(body)
    if isinstance(message, RegisterReport) and not message.reports:
        raise WireError(unreadable[0].reason)  # An empty offer would withdraw the last good one (rule 306).
    return Decoded(message, profile, unreadable_parts=tuple(unreadable))


def _error_in(body: etree._Element, request_id: RequestId) -> EiResponse | None:
    """The error that an invalid message reports, which is more use to its receiver than what is wrong with it."""
    code = body.findtext(".//{*}eiResponse/{*}responseCode", "").strip()
    if not re.fullmatch("[3-9][0-9][0-9]", code):
        return None
    return EiResponse(int(code), body.findtext(".//{*}eiResponse/{*}responseDescription", "").strip(), request_id)


def _root_element(root: etree._Element, profile: str) -> Element:
    """Returns the message's element. A 2.0a message is moved into the namespace of 2.0b, of which it is a subset."""
    name = local_name(root)
    if name not in (_ROOTS_OF_A if profile == "2.0a" else _ROOTS):
        raise WireError(at_line(root.sourceline, Text("xml.not_a_message", name=name[:60], profile=profile)))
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


def _event(node: etree._Element, profile: str, *, validate: bool) -> EiEvent:
    if validate and (fault := first_fault(node, profile)):
        raise WireError(fault)
    event: EiEvent = _read_event(node)
    return event


def _read_distribution(
    root: etree._Element, body: etree._Element, profile: SchemaProfile, fault: str | None
) -> Decoded:
    """Rule 19: reads each event by itself, so that a bad one spoils no other."""
    events, unreadable, nameless = [], [], []
    for node in body.findall(_EVENT.tag):
        try:
            events.append(_event(node, profile, validate=bool(fault)))
        except WireError as error:
            if event_id := node.findtext(".//{*}eventID", "").strip():
                unreadable.append(_unreadable(node, EventId(event_id), error))
            else:
                nameless.append(UnreadablePart(_EVENT.name, "", error.text))
        node.clear()  # lxml takes quadratic time to detach a full subtree.
        body.remove(node)
    if unreadable and not events and profile == "2.0a":
        # The broker is never a 2.0a VEN, so there is nobody to answer and nothing to use.
        raise WireError(unreadable[0].reason)
    message = _read(body, fault and first_fault(root, profile))
    assert isinstance(message, DistributeEvent)
    message = replace(message, events=tuple(events))
    return Decoded(message, profile, unreadable_events=tuple(unreadable), unreadable_parts=tuple(nameless))


def _unreadable(node: etree._Element, event_id: EventId, error: WireError) -> UnreadableEvent:
    number = node.findtext(".//{*}modificationNumber", "").strip()
    readable = number.isdecimal() and len(number) <= 10 and int(number) < 2**32
    never = node.findtext("{*}oadrResponseRequired") == ResponseRequired.NEVER
    required = ResponseRequired.NEVER if never else ResponseRequired.ALWAYS
    return UnreadableEvent(event_id, int(number) if readable else 0, error.text, required)
