"""The repair that adds a required element which could only have been empty or fixed."""

from lxml import etree

from broker.oadr2.codec import grammar
from broker.oadr2.codec.grammar import Element, local_name

_EMPTY = None

# The text for each name, or parent and name. An empty filler has its own children filled in afterwards.
_FILLERS: dict[str, str | None] = {
    "components": _EMPTY,
    "eiTarget": _EMPTY,  # Rule 22: an empty target means the recipient.
    "oadrPendingReports": _EMPTY,
    "requestID": _EMPTY,
    "itemDescription": _EMPTY,
    "siScaleCode": "none",
    "powerAttributes": _EMPTY,
    "powerAttributes/hertz": "0",
    "powerAttributes/voltage": "0",
    "powerAttributes/ac": "true",
    "energyReal/itemUnits": "Wh",
    "powerReal/itemUnits": "W",
    "specifierPayload/readingType": "x-notApplicable",
    # The receiver puts these right if the offer leaves no doubt, as it does for wrong IDs.
    "oadrReport/reportRequestID": "0",
    "oadrReportPayload/rID": _EMPTY,
    # A VEN that is being answered needs no list of the ways to ask.
    "oadrProfiles": _EMPTY,
    "oadrProfiles/oadrProfile": _EMPTY,
    "oadrProfile/oadrProfileName": "2.0b",
    "oadrProfile/oadrTransports": _EMPTY,
    "oadrTransports/oadrTransport": _EMPTY,
    "oadrTransport/oadrTransportName": "simpleHttp",
}
# Rule 308: metadata has no data points to choose from or to sample.
_FILLERS_FOR_METADATA = _FILLERS | {
    "reportSpecifier/specifierPayload": _EMPTY,
    "specifierPayload/rID": "0",
    "reportSpecifier/granularity": _EMPTY,
    "granularity/duration": "PT0S",
}
_SPECIFIER = grammar.tag("ei:reportSpecifier")
_SPECIFIER_ID = grammar.tag("ei:reportSpecifierID")


def fill_in(node: etree._Element, element: Element) -> bool:
    """Adds the missing children that have only one possible value. The children must be in order."""
    present = {local_name(child) for child in node}
    missing = [
        known
        for name, known in element.children.items()
        if known.required and not known.in_choice and name not in present
    ]
    fillers = _FILLERS_FOR_METADATA if missing and _asks_for_metadata(node) else _FILLERS
    changed = False
    for known in missing:
        child = known.element
        key = child.name if child.name in fillers else f"{element.name}/{child.name}"
        is_fixed = len(child.vocabulary) == 1 and not child.extensible
        if key in fillers or is_fixed:
            filler = node.makeelement(child.tag)
            filler.text = fillers.get(key, child.vocabulary[0] if is_fixed else None)
            earlier = {name for name, other in element.children.items() if other.position < known.position}
            node.insert(sum(local_name(each) in earlier for each in node), filler)
            changed = True
    return changed


def _asks_for_metadata(node: etree._Element) -> bool:
    specifier = node if node.tag == _SPECIFIER else next(node.iterancestors(_SPECIFIER), None)
    first = None if specifier is None else next(iter(specifier), None)
    return first is not None and first.tag == _SPECIFIER_ID and (first.text or "").strip() == "METADATA"
