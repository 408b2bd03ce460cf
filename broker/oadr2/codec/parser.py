"""Bytes to a tree, with no DTD, entity or network access. Decoding and verifying both see this same tree."""

import re
import threading

from lxml import etree

from broker.oadr2.codec.errors import WireError
from broker.oadr2.codec.limits import MessageLimits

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
        refusal = WireError(f"not well-formed XML: {getattr(error, 'msg', error)}"[:400])
        if repairs is None or not (declaration := _DECLARATION.match(data)):
            raise refusal from None
        try:
            root = etree.fromstring(data[declaration.end() :], _local.parser)
        except (etree.XMLSyntaxError, ValueError):
            raise refusal from None
        repairs.append("xml-declaration")
    if root.getroottree().docinfo.internalDTD is not None:
        raise WireError("the message has a DOCTYPE; DTDs and entities are not accepted")
    # A prefix that was never declared is a fault that the parser may let through.
    if faults := _local.parser.error_log.filter_from_errors():
        raise WireError(f"not well-formed XML: line {faults[0].line}: {faults[0].message}"[:400])
    limits.check_tree(root, len(data))
    return root
