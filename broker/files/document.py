"""Reads YAML as text values that remember their lines, so that 08:00, 007 and NO stay as they were typed."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from broker.errors import BrokerError
from broker.files.text import decode_text, quoted, read_file

Place = tuple[str | int, ...]
"""The keys and list positions that lead to a value."""

_MAX_CHARACTERS = 2**20
_MAX_VALUES = 100_000
_MAX_DEPTH = 32
_NULLS = ("", "~", "null", "Null", "NULL")
_STANDARD_TAGS = "tag:yaml.org,2002:"
_ESCAPED_CONTROL = re.compile(r"[\x00-\x1f\ud800-\udfff]")
_ODD_SPACE_AS_SYNTAX = re.compile("^[ \xa0]+(?:-\xa0)?|(?<=:)\xa0", re.MULTILINE)


@dataclass(slots=True)
class Document:
    name: str
    values: dict[str, Any] = field(default_factory=dict)
    origins: dict[Place, str] = field(default_factory=dict)

    def origin(self, place: Place) -> str:
        """Where the value, or else the nearest section around it, was written."""
        around = (place[:length] for length in range(len(place), 0, -1))
        return next((self.origins[section] for section in around if section in self.origins), self.name)


def read_document(path: Path) -> Document:
    document = Document(str(path))
    # Text copied from a web page is indented with no-break spaces.
    text = _ODD_SPACE_AS_SYNTAX.sub(lambda m: m[0].replace("\xa0", " "), decode_text(read_file(path), document.name))
    if len(text) > _MAX_CHARACTERS:
        raise BrokerError(f"{path}: the file is larger than the limit of {_MAX_CHARACTERS >> 20} MB")
    roots = [root for root in _compose(text, document.name) if not _is_null(root)]
    if len(roots) > 1:
        raise BrokerError(f"{path} line {roots[1].start_mark.line + 1}: a second document begins; remove the ---")
    if not roots:
        raise BrokerError(f"{path}: the file is empty")
    if not isinstance(roots[0], yaml.MappingNode):
        raise BrokerError(f"{path} line {roots[0].start_mark.line + 1}: expected lines of the form key: value")
    document.values = _Builder(document).value(roots[0], ())
    return document


def shown_key(key: str) -> str:
    """A key for a message. With no space after its colon, a key runs on into its value, which may be secret."""
    word = re.split(r"[\s:=：]", key)[0]
    return quoted(word if word == key else f"{word}…")


def _compose(text: str, name: str) -> list[yaml.Node]:
    try:
        return list(yaml.compose_all(text, yaml.BaseLoader))
    except yaml.MarkedYAMLError as error:
        marks = [mark.line + 1 for mark in (error.context_mark, error.problem_mark) if mark]
        # The parser's own message quotes the source, and so perhaps a secret.
        problem = re.sub(r"(alias|anchor|handle) .*", r"\1", error.problem or "")
        if "'\\t'" in problem:
            advice = "use spaces, not tabs"
        elif "escape" in problem:
            advice = "put a value with backslashes in single quotes"
        else:
            advice = "check the indentation and brackets, and put a value with special characters in quotes"
        since = f", in what begins on line {marks[0]}" if marks[0] != marks[-1] else ""
        raise BrokerError(f"{name} line {marks[-1]}: not valid YAML ({problem}{since}); {advice}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise BrokerError(f"{name} line {line}: holds a control character; remove it") from None
    except (ValueError, OverflowError):
        raise BrokerError(f"{name}: a backslash escape is not valid; put the value in single quotes") from None
    except RecursionError:
        raise BrokerError(f"{name}: nested more than {_MAX_DEPTH} deep") from None


def _is_null(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and node.style is None and node.value in _NULLS


class _Builder:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._count = 0

    def value(self, node: yaml.Node, place: Place, depth: int = 0) -> Any:
        self._count += 1
        if self._count > _MAX_VALUES or depth > _MAX_DEPTH:
            raise BrokerError(f"{self._line(node)}: too large or too deeply nested; does an alias refer to itself?")
        if not node.tag.startswith(_STANDARD_TAGS):
            raise BrokerError(f"{self._line(node)}: a value begins with !; put it in quotes")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, place, depth + 1)
        if isinstance(node, yaml.SequenceNode):
            self._document.origins |= {(*place, index): self._line(item) for index, item in enumerate(node.value)}
            return [self.value(item, (*place, index), depth + 1) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.ScalarNode) and node.style == '"' and _ESCAPED_CONTROL.search(node.value.strip()):
            raise BrokerError(f"{self._line(node)}: a backslash makes a control character here; use single quotes")
        return None if _is_null(node) else node.value.strip()

    def _mapping(self, node: yaml.MappingNode, place: Place, depth: int) -> dict[str, Any]:
        values: dict[str, Any] = {}
        lines: dict[str, int] = {}
        # Merged keys come first, so that the mapping's own replace them.
        for key, item in sorted(node.value, key=lambda pair: pair[0].value != "<<"):
            if not isinstance(key, yaml.ScalarNode):
                raise BrokerError(f"{self._line(key)}: expected a plain key; put a value that begins with {{ in quotes")
            if key.value in lines:
                raise BrokerError(
                    f"{self._line(key)}: {shown_key(key.value)} is already set on line {lines[key.value]}; keep one"
                )
            lines[key.value] = key.start_mark.line + 1
            if key.value != "<<":
                self._document.origins[*place, key.value] = self._line(key)
                values[key.value] = self.value(item, (*place, key.value), depth)
                continue
            for source in reversed(item.value) if isinstance(item, yaml.SequenceNode) else [item]:
                if not isinstance(source, yaml.MappingNode):
                    raise BrokerError(f"{self._line(key)}: << merges only sections of the form key: value")
                values |= self.value(source, place, depth)
        return values

    def _line(self, node: yaml.Node) -> str:
        return f"{self._document.name} line {node.start_mark.line + 1}"
