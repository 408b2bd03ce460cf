"""Checks an element against the compact XSD."""

import re
import threading

from lxml import etree

from broker.i18n import Text
from broker.oadr2.codec import grammar
from broker.oadr2.codec.errors import at_line

_LARGE = etree.XPath("boolean(descendant::*[2000])")
_NOISE = re.compile(r"\{[^{} ]*[:/][^{} ]*\}|\[facet '\w+'\] ")
# 2.0a allows any signal name and one more signal type; otherwise it is a subset of 2.0b.
_FINE_IN_A = re.compile(r"Element 'signalName': The value |Element 'signalType': The value 'product'")


class _ThreadSchema(threading.local):
    """A schema keeps the errors of its last run, so each thread has its own."""

    def __init__(self) -> None:
        self.schema = etree.XMLSchema(file=str(grammar.FOLDER / "oadr.xsd"))
        self.parser = etree.XMLParser(schema=self.schema, resolve_entities=False)


_local = _ThreadSchema()


def first_fault(node: etree._Element, profile: str = "2.0b") -> Text | None:
    """Where and why the element is invalid, or None."""
    if _LARGE(node):
        # Locating each fault in a tree takes quadratic time; a stream has no places to locate.
        try:
            etree.fromstring(etree.tostring(node, with_tail=False), _local.parser)
        except etree.XMLSyntaxError:
            errors = _local.parser.error_log
        else:
            return None
    elif _local.schema.validate(node):
        return None
    else:
        errors = _local.schema.error_log
    for error in errors:
        cause = _NOISE.sub("", error.message[:2000])
        if not (profile == "2.0a" and _FINE_IN_A.match(cause)):
            cause = re.sub(r"is not accepted by the pattern.*", "is not allowed here.", cause)[:400]
            return at_line(error.line, cause)
    return None if len(errors) else Text("xml.invalid")
