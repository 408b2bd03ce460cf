"""Payloads and errors as XMPP carries them (section 9.3.4)."""

import re
from http import HTTPStatus
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape, quoteattr

from lxml import etree

from broker.transport.exchange import HttpError, TransportError

_STANZAS = "urn:ietf:params:xml:ns:xmpp-stanzas"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

# The error type and condition of RFC 6120, section 8.3.3, that stand for each status.
_ERRORS = {
    HTTPStatus.BAD_REQUEST: ("modify", "bad-request"),
    HTTPStatus.NOT_ACCEPTABLE: ("modify", "bad-request"),
    HTTPStatus.UNAUTHORIZED: ("auth", "not-authorized"),
    HTTPStatus.FORBIDDEN: ("auth", "forbidden"),
    HTTPStatus.NOT_IMPLEMENTED: ("cancel", "feature-not-implemented"),
    HTTPStatus.NOT_FOUND: ("cancel", "feature-not-implemented"),
    HTTPStatus.REQUEST_ENTITY_TOO_LARGE: ("modify", "policy-violation"),
    HTTPStatus.TOO_MANY_REQUESTS: ("wait", "resource-constraint"),
    HTTPStatus.SERVICE_UNAVAILABLE: ("wait", "service-unavailable"),
}
_STATUSES = {condition: status for status, (_, condition) in _ERRORS.items()}  # of two, the later one


def iq(kind: str, to: str, stanza_id: str, content: str) -> str:
    return f"<iq type={quoteattr(kind)} to={quoteattr(to)} id={quoteattr(stanza_id)}>{content}</iq>"


def embedded(body: bytes, most_bytes: int) -> str:
    """A document as a stanza's child. A declaration, a comment or a flaw would make the server end the stream."""
    if len(body) > most_bytes:
        raise TransportError(f"the payload is over {most_bytes} bytes", HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
    parser = etree.XMLParser(remove_comments=True, remove_pis=True, resolve_entities=False, no_network=True)
    try:
        root = etree.fromstring(body, parser)
    except etree.XMLSyntaxError as error:
        raise TransportError(f"the payload is not XML: {error}", HTTPStatus.NOT_ACCEPTABLE) from None
    if root.getroottree().docinfo.internalDTD is not None:
        raise TransportError("the payload has a DTD, which XMPP cannot carry", HTTPStatus.NOT_ACCEPTABLE)
    return etree.tostring(root, encoding="unicode")


def payload_in(stanza: Element) -> Element | None:
    return next((child for child in stanza if child.tag.startswith("{http://openadr.org/")), None)


def extracted(payload: Element, most_bytes: int) -> bytes:
    """A stanza's child as a document of its own. Raises HttpError."""
    payload.tail = None
    try:
        body = ElementTree.tostring(payload, encoding="unicode").encode()
    except RecursionError:
        raise HttpError(HTTPStatus.NOT_ACCEPTABLE, "the payload is nested too deeply") from None
    if len(body) > most_bytes:
        raise HttpError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the payload is over {most_bytes} bytes")
    return body


def error_for(refusal: HttpError) -> str:
    kind, condition = _ERRORS.get(refusal.status, _ERRORS[HTTPStatus.SERVICE_UNAVAILABLE])
    text = escape(_NOT_XML.sub("?", str(refusal)))
    return f'<error type="{kind}"><{condition} xmlns="{_STANZAS}"/><text xmlns="{_STANZAS}">{text}</text></error>'


def error_in(stanza: Element) -> TransportError:
    parts = {part.tag.rpartition("}")[2]: part.text for part in stanza.iterfind(f"{{*}}error/{{{_STANZAS}}}*")}
    text = parts.pop("text", None)
    condition = next(iter(parts), "undefined-condition")
    reason = f"{stanza.get('from')}: {condition}" + (f": {text}" if text else "")
    return TransportError(reason, _STATUSES.get(condition, HTTPStatus.SERVICE_UNAVAILABLE))
