"""The compact XSD read as plain data, so that names, order and vocabularies are written down once."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cache

from lxml import etree

from broker.shipped import SCHEMAS

FOLDER = SCHEMAS / "openadr"
_XS = "{http://www.w3.org/2001/XMLSchema}"
_EXTENSION = r"x-\S.*"
_FILES = {path.stem: etree.parse(path).getroot() for path in sorted(FOLDER.glob("*.xsd"))}

NAMESPACES = {prefix: schema.attrib["targetNamespace"] for prefix, schema in _FILES.items()}
OADR_A = "http://openadr.org/oadr-2.0a/2012/07"
DSIG = "http://www.w3.org/2000/09/xmldsig#"


def tag(name: str) -> str:
    """`ei:venID` as lxml spells it."""
    prefix, _, local = name.partition(":")
    return f"{{{NAMESPACES[prefix]}}}{local}"


def collapsed(token: str) -> str:
    """A token as the schema sees it: only XML's own four characters count as white space."""
    return re.sub("[ \t\r\n]+", " ", token).strip(" ")


def local_name(node: etree._Element) -> str:
    return str(node.tag).rpartition("}")[2]


@dataclass(slots=True, eq=False)
class Element:
    """What an element may hold: `children`, or text of a `type` that may be narrowed to a `vocabulary`."""

    prefix: str
    name: str
    tag: str
    type: str | None = None
    vocabulary: tuple[str, ...] = ()
    extensible: bool = False
    opaque: bool = False
    children: dict[str, Child] = field(default_factory=dict)
    attributes: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Child:
    """The members of a choice share one `position`; `required` then means that one of them is."""

    element: Element
    position: int
    required: bool
    repeats: bool
    in_choice: bool


@cache
def element(name: str) -> Element:
    """The top-level element of this prefixed name."""
    return _element(_definition("element", name), name.partition(":")[0])


def _definition(kind: str, name: str) -> etree._Element:
    prefix, _, local = name.partition(":")
    return _FILES[prefix].findall(f"{_XS}{kind}[@name='{local}']")[0]


def _element(node: etree._Element, prefix: str) -> Element:
    name, type_name = node.attrib["name"], node.get("type")
    result = Element(prefix, name, tag(f"{prefix}:{name}"))
    if type_name and (type_name.startswith("xs:") or _is_simple(type_name)):
        result.type = type_name.partition(":")[2]
        result.vocabulary = (node.attrib["fixed"],) if "fixed" in node.attrib else ()
    elif type_name:
        _add_content(result, _definition("complexType", type_name), type_name.partition(":")[0])
    elif len(node) == 0:
        result.opaque = True
    elif node[0].tag == f"{_XS}simpleType":
        words = [word for pattern in node.iter(f"{_XS}pattern") for word in pattern.attrib["value"].split("|")]
        result.type, result.extensible = "token", _EXTENSION in words
        result.vocabulary = tuple(word.replace("\\", "") for word in words if word != _EXTENSION)
    else:
        _add_content(result, node[0], prefix)
    return result


def _is_simple(type_name: str) -> bool:
    prefix, _, local = type_name.partition(":")
    return _FILES[prefix].find(f"{_XS}simpleType[@name='{local}']") is not None


def _add_content(parent: Element, complex_type: etree._Element, prefix: str) -> None:
    sequence, *attributes = complex_type
    for attribute in attributes:
        name = attribute.get("ref") or f"{prefix}:{attribute.get('name')}"
        parent.attributes[name.partition(":")[2].lower()] = tag(name)
    for position, particle in enumerate(sequence):
        if particle.tag == f"{_XS}any":
            parent.opaque = len(sequence) == 1
            continue
        choice = _definition("group", particle.attrib["ref"])[0] if particle.tag == f"{_XS}group" else particle
        in_choice = choice.tag == f"{_XS}choice"
        for member in list(choice) if in_choice else [particle]:
            child = element(member.attrib["ref"]) if "ref" in member.attrib else _element(member, prefix)
            required, repeats = particle.get("minOccurs") != "0", "maxOccurs" in particle.attrib
            parent.children[child.name] = Child(child, position, required, repeats, in_choice)
