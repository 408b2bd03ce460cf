"""Messages with one required element left out."""

from copy import deepcopy
from typing import NamedTuple

from lxml import etree

from broker.oadr2 import wire
from broker.oadr2.codec import grammar
from broker.oadr2.codec.grammar import local_name


class Omission(NamedTuple):
    path: str
    """From below the message's own element, such as "oadrReport/createdDateTime"."""
    data: bytes


def omissions(message):
    """Each required element in turn. Of elements that repeat, only the first is touched."""
    root = etree.fromstring(wire.encode(message))
    for path in _required(root[0][0], grammar.element(f"oadr:{wire.name_of(message)}")):
        yield Omission(path, _without(deepcopy(root), path))


def without(message, path):
    return _without(etree.fromstring(wire.encode(message)), path)


def _without(root, path):
    node = root[0][0].find("/".join(f"{{*}}{name}" for name in path.split("/")))
    node.getparent().remove(node)
    return etree.tostring(root)


def _required(node, element, prefix=""):
    names = [local_name(child) for child in node]
    positions = [element.children[name].position for name in names]
    for name in dict.fromkeys(names):
        known = element.children[name]
        if known.required and positions.count(known.position) == 1:
            yield prefix + name
        if not known.element.opaque:
            yield from _required(node[names.index(name)], known.element, f"{prefix}{name}/")
