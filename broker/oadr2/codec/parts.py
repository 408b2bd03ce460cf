"""Takes the invalid parts out of a message, each as small as can be, so that the rest can be read."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from datetime import timedelta
from functools import cache

from lxml import etree

from broker.i18n import Text
from broker.oadr2.codec import grammar
from broker.oadr2.codec.errors import WireError
from broker.oadr2.codec.grammar import local_name
from broker.oadr2.codec.reader import reader
from broker.oadr2.codec.validation import first_fault
from broker.oadr2.codec.writer import writer
from broker.oadr2.messages.event import EventResponse
from broker.oadr2.messages.ids import ReportRequestId, ReportSpecifierId, RId
from broker.oadr2.messages.report import CancelReport, Reading, Report, ReportInterval, ReportRequest, SpecifierPayload
from broker.oadr2.messages.window import TimeSpan


@dataclass(frozen=True, slots=True)
class UnreadablePart:
    """An element that was left out of a message, with its ID if it has one."""

    name: str
    id: str
    reason: str

    @property
    def text(self) -> Text:
        return Text("xml.part_not_read", part=f"{self.name} {self.id}".strip(), reason=self.reason)

    def __str__(self) -> str:
        return str(self.text)


@dataclass(frozen=True, slots=True)
class _PartKind:
    """An element that its message can do without."""

    name: str
    value_type: type | None = None
    id_element: str = ""
    placeholder: object = None
    """Where the schema wants at least one, this holds a bad part's place while the rest is validated."""


_READING = Reading(RId(""), 0)
_REQUEST = ReportRequest(
    report_request_id=ReportRequestId(""),
    report_specifier_id=ReportSpecifierId(""),
    granularity=timedelta(0),
    report_back_duration=timedelta(0),
    payloads=(SpecifierPayload(RId("")),),
)
_KINDS: dict[object, _PartKind] = {
    grammar.tag(kind.name): kind
    for kind in (
        _PartKind("oadr:oadrReport", Report, "reportSpecifierID"),
        _PartKind("ei:interval", ReportInterval, placeholder=ReportInterval(readings=(_READING,))),
        _PartKind("oadr:oadrReportPayload", Reading, "rID", _READING),
        _PartKind("oadr:oadrReportRequest", ReportRequest, "reportRequestID", _REQUEST),
        _PartKind("oadr:oadrCancelReport", CancelReport, "reportRequestID"),
        _PartKind("ei:eventResponse", EventResponse, "eventID"),
        _PartKind("xcal:available", TimeSpan),
        _PartKind("oadr:oadrRequestedOadrPollFreq"),
        _PartKind("oadr:oadrServiceSpecificInfo"),
        _PartKind("oadr:oadrExtensions"),
    )
}
_LONGEST_ID = 100


def take_out_bad_parts(root: etree._Element, body: etree._Element, profile: str) -> list[UnreadablePart]:
    """Removes the bad parts from the message `body` in `root`. Raises WireError if the rest is still invalid."""
    placeholders: set[etree._Element] = set()
    unreadable = _replace_bad_parts(body, profile, placeholders)
    if fault := first_fault(root, profile):
        raise WireError(fault)
    for node in placeholders:
        _remove(node)
    return unreadable


def _replace_bad_parts(node: etree._Element, profile: str, placeholders: set[etree._Element]) -> list[UnreadablePart]:
    unreadable = []
    for part in list(_parts_of(node)):
        if not _fault(part, profile):
            continue
        inner = _replace_bad_parts(part, profile, placeholders)
        fault = _fault(part, profile)
        if not fault and not _can_place_intervals(part, placeholders):
            fault = Text("xml.times_depend_on_it", problem=inner[0].text)
        if not fault:
            unreadable += inner
            continue
        kind = _KINDS[part.tag]
        name = part.findtext(f".//{{*}}{kind.id_element}", "") if kind.id_element else ""
        unreadable.append(UnreadablePart(local_name(part), name.strip()[:_LONGEST_ID], fault))
        if kind.placeholder:
            placeholders.add(placeholder := deepcopy(_placeholder(kind)))
            part.addprevious(placeholder)
        _remove(part)
    return unreadable


def _parts_of(node: etree._Element) -> Iterator[etree._Element]:
    """The parts directly under a node, without the parts within those."""
    for child in node:
        if child.tag in _KINDS:
            yield child
        else:
            yield from _parts_of(child)


def _fault(part: etree._Element, profile: str) -> Text | None:
    kind = _KINDS[part.tag]
    if (fault := first_fault(part, profile)) or not kind.value_type:
        return fault
    try:
        reader(kind.value_type, grammar.element(kind.name))(part)
    except WireError as error:
        return error.text
    return None


def _can_place_intervals(report: etree._Element, placeholders: set[etree._Element]) -> bool:
    """Rule 314: an interval may follow the one before it, or share its report's duration with the others."""
    intervals = report.findall("{*}intervals/{*}interval")
    good = [each for each in intervals if each not in placeholders]
    needed = ("{*}dtstart",) if report.find("{*}duration") is None else ("{*}dtstart", "{*}duration")
    return len(good) == len(intervals) or all(each.find(name) is not None for each in good for name in needed)


@cache
def _placeholder(kind: _PartKind) -> etree._Element:
    namespaces = "".join(f' xmlns:{prefix}="{uri}"' for prefix, uri in grammar.NAMESPACES.items())
    assert kind.value_type
    content = writer(kind.value_type, grammar.element(kind.name))(kind.placeholder)
    return etree.fromstring(f"<{kind.name}{namespaces}>{content}</{kind.name}>")


def _remove(node: etree._Element) -> None:
    node.clear()  # lxml takes quadratic time to detach a full subtree.
    if (parent := node.getparent()) is not None:
        parent.remove(node)
