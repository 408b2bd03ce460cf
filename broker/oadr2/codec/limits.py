"""How large a message may be."""

from dataclasses import dataclass
from functools import lru_cache

from lxml import etree

from broker import bounds
from broker.i18n import Text
from broker.oadr2.codec.errors import WireError, at_line
from broker.oadr2.codec.grammar import local_name

_MOST_ATTRIBUTES = 32  # Reading attributes takes quadratic time, and no element needs more than three.
_CROWDED = etree.XPath(f"boolean(/descendant::*/@*[{_MOST_ATTRIBUTES + 1}])")
_ID_TAGS = tuple(
    f"{{*}}{name}ID"
    for name in ("ven", "vtn", "event", "request", "registration", "opt", "r", "reportRequest", "reportSpecifier",
                 "eiReport", "signal", "baseline", "resource", "group", "party")
)  # fmt: skip


@dataclass(frozen=True, slots=True)
class MessageLimits:
    """Each is for one whole message, and lies well above real use."""

    size_bytes: int = 16 * 2**20
    tags: int = 600_000
    nesting: int = bounds.NESTING
    children: int = 20_000
    intervals: int = bounds.INTERVALS
    events: int = bounds.EVENTS
    id_length: int = bounds.ID_LENGTH

    def check_bytes(self, data: bytes) -> None:
        """Bounds the tree before it is built."""
        if len(data) > self.size_bytes:
            raise WireError(Text("xml.too_large", size=len(data), limit=self.size_bytes))
        if len(data) > self.tags and data.count(b"<") + data.count(b"=") > self.tags:
            raise WireError(Text("xml.too_many_tags", limit=self.tags))

    def check_tree(self, root: etree._Element, size_bytes: int) -> None:
        """Skips the counts that so few bytes cannot reach."""
        if _deeper_than(self.nesting)(root):
            raise WireError(Text("xml.too_deep", limit=self.nesting))
        if _CROWDED(root):
            raise WireError(Text("xml.too_many_attributes", limit=_MOST_ATTRIBUTES))
        for name, most in (("interval", self.intervals), ("oadrEvent", self.events)):
            if size_bytes > most * len(name) and (count := sum(1 for _ in root.iter(f"{{*}}{name}"))) > most:
                raise WireError(Text("xml.too_many_elements", count=count, name=name, limit=most))
        if size_bytes > self.children and _wider_than(self.children)(root):
            raise WireError(Text("xml.too_many_children", limit=self.children))
        for node in root.iter(_ID_TAGS):
            if len((node.text or "").strip()) > self.id_length:
                raise WireError(
                    at_line(node.sourceline, Text("xml.id_too_long", name=local_name(node), limit=self.id_length))
                )


DEFAULT_LIMITS = MessageLimits()


@lru_cache(maxsize=8)
def _deeper_than(depth: int) -> etree.XPath:
    return etree.XPath(f"boolean({'/*' * (depth + 1)})")


@lru_cache(maxsize=8)
def _wider_than(children: int) -> etree.XPath:
    return etree.XPath(f"boolean(/descendant::*/*[{children + 1}])")
