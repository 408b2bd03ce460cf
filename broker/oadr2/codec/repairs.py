"""The named repairs: each corrects one kind of deviation whose meaning is not in doubt."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache

from lxml import etree

from broker.oadr2.codec import grammar
from broker.oadr2.codec.errors import WireError
from broker.oadr2.codec.fillers import fill_in
from broker.oadr2.codec.grammar import Child, Element, local_name
from broker.oadr2.codec.times import format_duration, format_time, parse_duration, parse_time
from broker.oadr2.messages.message import Message
from broker.oadr2.messages.registration import CreatePartyRegistration
from broker.oadr2.messages.units import Scale, UnitKind

_Node = etree._Element
_KNOWN_NAMESPACES = {*grammar.NAMESPACES.values(), grammar.OADR_A, ""}
_SIGNATURE = f"{{{grammar.DSIG}}}Signature"
_SCALE_CODE = grammar.tag("scale:siScaleCode")
_XSI = "{http://www.w3.org/2001/XMLSchema-instance}"
_UNITS = frozenset(UnitKind) - {UnitKind.CUSTOM, UnitKind.GREEN_BUTTON}
_SCALES = {scale.value: scale for scale in Scale} | {scale.name.lower(): scale for scale in Scale}
_SCALES |= {"": Scale.NONE, "K": Scale.KILO}
_SYNONYMS = {"canceled": "cancelled", "http": "simplehttp", "c": "celsius", "f": "fahrenheit"}
_NUMBERS = {"inf": "INF", "infinity": "INF", "+inf": "INF", "-inf": "-INF", "-infinity": "-INF", "nan": "NaN"}
_VALID_DURATION = re.compile(r"[+-]?P(\d+Y)?(\d+M)?(\d+D)?T?(\d+H)?(\d+M)?(\d+S)?|\d+W")


def repair_tree(node: _Node, element: Element, applied: list[str]) -> None:
    """Repairs the tree in place, and adds to `applied` the name of each repair that changed something."""
    for name, repair in _repairs_for(element, _is_ordered(node, element)):
        if repair(node, element) and name not in applied:
            applied.append(name)
    for child in node:
        if (known := element.children.get(local_name(child))) and child.tag == known.element.tag:
            repair_tree(child, known.element, applied)


def repair_message(message: Message, applied: list[str]) -> Message:
    """Repairs what the schema cannot see."""
    if isinstance(message, CreatePartyRegistration) and message.transport_address == "None":
        applied.append("none-address")
        return replace(message, transport_address=None)
    return message


def _folded(word: str) -> str:
    return re.sub(r"[\s_°-]", "", word).lower()


@cache
def _children_by_folded_name(element: Element) -> dict[str, Child]:
    return {name.lower(): child for name, child in element.children.items()}


def _known(node: _Node, element: Element) -> list[tuple[_Node, Child]]:
    return [(child, known) for child in node if (known := element.children.get(local_name(child)))]


def _set_text(node: _Node, text: str) -> bool:
    if text == (node.text or ""):
        return False
    node.text = text
    return True


def _attributes(node: _Node, element: Element) -> bool:
    """Neither Id nor schemaVersion bears on a message's meaning, so a misspelt or unknown attribute can go."""
    if not node.keys():
        return False
    wrong = [
        name
        for name, value in node.items()
        if (name not in element.attributes.values() and not (name.startswith(_XSI) and name.endswith("Location")))
        or (name.endswith("}schemaVersion") and value not in ("2.0a", "2.0b") and not value.startswith("x-"))
    ]
    kept = {name: value for name, value in node.items() if name in element.attributes.values() and name not in wrong}
    if wrong:
        node.attrib.clear()
        node.attrib.update(kept)
    return bool(wrong)


def _element_case(node: _Node, element: Element) -> bool:
    changed = False
    for child in node:
        name = local_name(child)
        if name not in element.children and (known := _children_by_folded_name(element).get(name.lower())):
            child.tag, changed = known.element.tag, True
    return changed


def _type_name(node: _Node, element: Element) -> bool:
    """Generated bindings may name a unit's element after its schema type: PowerRealType for powerReal."""
    changed = False
    for child in node:
        name = local_name(child)
        known = name.endswith("Type") and _children_by_folded_name(element).get(name.removesuffix("Type").lower())
        if known and name not in element.children and _is_unit(known.element):
            child.tag, changed = known.element.tag, True
    return changed


def _namespace(node: _Node, element: Element) -> bool:
    wrong = [(child, known) for child, known in _known(node, element) if child.tag != known.element.tag]
    for child, known in wrong:
        child.tag = known.element.tag
    return bool(wrong)


def _foreign_element(node: _Node, _element: Element) -> bool:
    foreign = [
        child
        for child in node
        if child.tag != _SIGNATURE and str(child.tag).rpartition("}")[0][1:] not in _KNOWN_NAMESPACES
    ]
    for child in foreign:
        child.clear(keep_tail=True)  # lxml takes quadratic time to detach a full subtree.
        node.remove(child)
    return bool(foreign)


def _plain_text(node: _Node, element: Element) -> bool:
    if len(node) or not (node.text or "").strip():
        return False
    (only,) = element.children.values()
    etree.SubElement(node, only.element.tag).text = node.text
    node.text = None
    return True


def _nested_duration(node: _Node, _element: Element) -> bool:
    if len(node) != 1 or local_name(node[0]) != "duration" or len(node[0]) or (node.text or "").strip():
        return False
    node.text = node[0].text
    del node[0]
    return True


def _needs_content(element: Element) -> bool:
    if element.type:
        return element.type not in ("string", "anyURI")
    return any(child.required for child in element.children.values())


def _empty_element(node: _Node, element: Element) -> bool:
    empty = [
        child
        for child, known in _known(node, element)
        if not (known.required or known.repeats or known.in_choice)
        and _needs_content(known.element)
        and not any(text.strip() for text in child.itertext())
    ]
    for child in empty:
        child.clear(keep_tail=True)
        node.remove(child)
    return bool(empty)


def _order(node: _Node, element: Element) -> bool:
    def position(child: _Node) -> int:
        known = element.children.get(local_name(child))
        return known.position if known else -1

    positions = [position(child) for child in node if child.tag == _SIGNATURE or local_name(child) in element.children]
    if positions == sorted(positions):
        return False
    # lxml takes quadratic time to move a subtree, so the largest stays where it is.
    ordered = sorted(node, key=position)
    largest = max(ordered, key=lambda child: sum(1 for _ in child.iter()))
    at = ordered.index(largest)
    for child in ordered[:at]:
        largest.addprevious(child)
    node.extend(ordered[at + 1 :])
    return True


def _unit_description(node: _Node, element: Element) -> bool:
    """The element's own name says what the unit is."""
    known = element.children["itemDescription"].element
    found = node.find(known.tag)
    if found is None or found.text in known.vocabulary or (not found.text and len(known.vocabulary) == 1):
        return False
    return _set_text(found, element.name if element.name in known.vocabulary else known.vocabulary[0])


def _unit_prefix(node: _Node, element: Element) -> bool:
    """kWh is Wh at scale k. A prefix given in both places is meant once; two different ones are left to be refused."""
    known = element.children["itemUnits"].element
    units, scale = node.find(known.tag), node.find(_SCALE_CODE)
    if units is None or scale is None:
        return False
    text = (units.text or "").strip()
    for base in known.vocabulary:
        prefix = _SCALES.get(text[: -len(base)]) if text.lower().endswith(base.lower()) else None
        # "mwh" in lower case may be mega as well as milli.
        in_doubt = prefix is Scale.MILLI and not text.endswith(base)
        if prefix and prefix is not Scale.NONE and not in_doubt and _scale_of(scale) in (Scale.NONE, prefix):
            units.text, scale.text = base, prefix.value
            return True
    return False


def _scale_of(node: _Node) -> Scale | None:
    text = (node.text or "").strip()
    return _SCALES.get(text.lower() if len(text) > 1 else text)


def _whitespace(node: _Node, _element: Element) -> bool:
    return _set_text(node, (node.text or "").strip())


def _spelling(node: _Node, element: Element) -> bool:
    text = node.text or ""
    if element.tag == _SCALE_CODE:  # Case matters here: m is not M.
        return _set_text(node, str(_scale_of(node) or text))
    if element.type == "boolean":
        return _set_text(node, text.lower())
    if element.type == "float":
        return _set_text(node, _NUMBERS.get(text.lower(), text))
    if text in element.vocabulary or (element.extensible and text.startswith("x-")):
        return False
    folded = _folded(text)
    meant = {folded, f"x{folded}", _SYNONYMS.get(folded)}
    return _set_text(node, next((word for word in element.vocabulary if _folded(word) in meant), text))


def _whole_number(node: _Node, _element: Element) -> bool:
    whole = re.fullmatch(r"(\d+)\.0*", node.text or "")
    return bool(whole and _set_text(node, whole[1]))


def _time_format(node: _Node, _element: Element) -> bool:
    text = node.text or ""
    if re.fullmatch(r".{10}T.{2}:.{2}:.{2}(\.\d+)?Z?", text) or not re.match(r"[\d-]{8,10}[Tt ]\d\d:?\d\d", text):
        return False
    try:
        return _set_text(node, format_time(parse_time(text.upper())))
    except WireError:
        return False


def _duration_format(node: _Node, _element: Element) -> bool:
    text = node.text or ""
    try:
        if _VALID_DURATION.fullmatch(text):
            return False
        return _set_text(node, format_duration(parse_duration("P" if text == "0" else text.upper())))
    except WireError:
        return False


def _has_children(element: Element) -> bool:
    return bool(element.children)


def _wraps_one_value(element: Element) -> bool:
    only = [child.element for child in element.children.values()]
    return len(only) == 1 and (only[0].type is not None or only[0].name == "payloadFloat")


def _is_unit(element: Element) -> bool:
    return element.name in _UNITS and _has_children(element)


def _may_be_extended(element: Element) -> bool:
    # To drop a target or a unit that is not understood would change what the message asks for.
    return _has_children(element) and not element.children.keys() & {"groupID", "customUnit"}


_Repair = Callable[[_Node, Element], bool]

# In the order applied: the name, the elements that it is for, and the function.
REPAIRS: tuple[tuple[str, Callable[[Element], bool], _Repair], ...] = (
    ("attribute", lambda element: element.name != "components", _attributes),
    ("element-case", _has_children, _element_case),
    ("type-name", _has_children, _type_name),
    ("namespace", _has_children, _namespace),
    ("foreign-element", _may_be_extended, _foreign_element),
    ("plain-text", _wraps_one_value, _plain_text),
    ("nested-duration", lambda element: element.type == "DurationValue", _nested_duration),
    ("empty-element", _has_children, _empty_element),
    ("order", _has_children, _order),
    ("missing-filler", _has_children, fill_in),
    ("unit-description", _is_unit, _unit_description),
    ("unit-prefix", _is_unit, _unit_prefix),
    ("whitespace", lambda element: element.type not in (None, "string") or bool(element.vocabulary), _whitespace),
    ("spelling", lambda element: bool(element.vocabulary) or element.type in ("boolean", "float"), _spelling),
    ("whole-number", lambda element: element.type in ("unsignedInt", "Percent"), _whole_number),
    ("time-format", lambda element: element.type == "DateTime", _time_format),
    ("duration-format", lambda element: element.type == "DurationValue", _duration_format),
)


@cache
def _repairs_for(element: Element, ordered: bool) -> tuple[tuple[str, _Repair], ...]:
    needless = (_element_case, _type_name, _namespace, _foreign_element, _order) if ordered else ()
    return tuple((name, repair) for name, applies, repair in REPAIRS if applies(element) and repair not in needless)


@cache
def _positions(element: Element) -> dict[object, int]:
    return {child.element.tag: child.position for child in element.children.values()}


def _is_ordered(node: _Node, element: Element) -> bool:
    """Whether all children are known and in order: one pass that spares most elements five repairs."""
    positions, last = _positions(element), 0
    for child in node:
        if (position := positions.get(child.tag, -1)) < last:
            return False
        last = position
    return True
