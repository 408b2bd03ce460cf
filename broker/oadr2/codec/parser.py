"""Bytes to a tree, with no DTD, entity or network access. Decoding and verifying both see this same tree."""

import re
import threading

from lxml import etree

from broker.i18n import Text
from broker.oadr2.codec.errors import WireError, at_line
from broker.oadr2.codec.limits import MessageLimits

_LONGEST_CAUSE = 360
_DECLARATION = re.compile(rb"(?:\xef\xbb\xbf)?\s*<\?xml\s[^>]{0,200}\?>")


class _ThreadParser(threading.local):
    def __init__(self) -> None:
        self.parser = etree.XMLParser(
            resolve_entities=False, no_network=True, remove_comments=True, remove_pis=True, collect_ids=False
        )


_local = _ThreadParser()


def parse(data: bytes, limits: MessageLimits, repairs: list[str] | None = None) -> etree._Element:
    """Given a list of repairs to add to, it reads past a misplaced or untrue XML declaration as UTF-8."""
    limits.check_bytes(data)
    try:
        root = etree.fromstring(data, _local.parser)
    except (etree.XMLSyntaxError, ValueError) as error:
        refusal = WireError(Text("xml.not_well_formed", problem=str(getattr(error, "msg", error))[:_LONGEST_CAUSE]))
        if repairs is None or not (declaration := _DECLARATION.match(data)):
            raise refusal from None
        try:
            root = etree.fromstring(data[declaration.end() :], _local.parser)
        except (etree.XMLSyntaxError, ValueError):
            raise refusal from None
        repairs.append("xml-declaration")
    if root.getroottree().docinfo.internalDTD is not None:
        raise WireError(Text("xml.doctype"))
    # A prefix that was never declared is a fault that the parser may let through.
    if faults := _local.parser.error_log.filter_from_errors():
        problem = at_line(faults[0].line, faults[0].message[:_LONGEST_CAUSE])
        raise WireError(Text("xml.not_well_formed", problem=problem))
    limits.check_tree(root, len(data))
    return root
