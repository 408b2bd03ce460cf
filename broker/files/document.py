"""Reads YAML as text values that remember their lines, so that 08:00, 007 and NO stay as they were typed."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from broker.errors import BrokerError
from broker.files.text import decode_text, quoted, read_file
from broker.i18n import Text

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
        raise BrokerError(Text("file.too_large", file=str(path), most_mb=_MAX_CHARACTERS >> 20))
    roots = [root for root in _compose(text, document.name) if not _is_null(root)]
    if len(roots) > 1:
        raise BrokerError(Text("yaml.second_document", file=str(path), line=roots[1].start_mark.line + 1))
    if not roots:
        raise BrokerError(Text("yaml.empty", file=str(path)))
    if not isinstance(roots[0], yaml.MappingNode):
        raise BrokerError(Text("yaml.not_a_mapping", file=str(path), line=roots[0].start_mark.line + 1))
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
            advice = Text("yaml.use_spaces")
        elif "escape" in problem:
            advice = Text("yaml.quote_backslashes")
        else:
            advice = Text("yaml.check_indentation")
        if marks[0] != marks[-1]:
            problem = Text("yaml.since_line", problem=problem, line=marks[0])
        raise BrokerError(Text("yaml.invalid", file=name, line=marks[-1], problem=problem, advice=advice)) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise BrokerError(Text("yaml.control_character", file=name, line=line)) from None
    except (ValueError, OverflowError):
        raise BrokerError(Text("yaml.bad_escape", file=name)) from None
    except RecursionError:
        raise BrokerError(Text("yaml.too_deep", file=name, most=_MAX_DEPTH)) from None


def _is_null(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and node.style is None and node.value in _NULLS


class _Builder:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._count = 0

    def value(self, node: yaml.Node, place: Place, depth: int = 0) -> Any:
        self._count += 1
        if self._count > _MAX_VALUES or depth > _MAX_DEPTH:
            raise BrokerError(Text("yaml.too_large", place=self._line(node)))
        if not node.tag.startswith(_STANDARD_TAGS):
            raise BrokerError(Text("yaml.tag", place=self._line(node)))
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, place, depth + 1)
        if isinstance(node, yaml.SequenceNode):
            self._document.origins |= {(*place, index): self._line(item) for index, item in enumerate(node.value)}
            return [self.value(item, (*place, index), depth + 1) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.ScalarNode) and node.style == '"' and _ESCAPED_CONTROL.search(node.value.strip()):
            raise BrokerError(Text("yaml.escaped_control_character", place=self._line(node)))
        return None if _is_null(node) else node.value.strip()

    def _mapping(self, node: yaml.MappingNode, place: Place, depth: int) -> dict[str, Any]:
        values: dict[str, Any] = {}
        lines: dict[str, int] = {}
        # Merged keys come first, so that the mapping's own replace them.
        for key, item in sorted(node.value, key=lambda pair: pair[0].value != "<<"):
            if not isinstance(key, yaml.ScalarNode):
                raise BrokerError(Text("yaml.complex_key", place=self._line(key)))
            if key.value in lines:
                raise BrokerError(
                    Text("yaml.repeated_key", place=self._line(key), key=shown_key(key.value), line=lines[key.value])
                )
            lines[key.value] = key.start_mark.line + 1
            if key.value != "<<":
                self._document.origins[*place, key.value] = self._line(key)
                values[key.value] = self.value(item, (*place, key.value), depth)
                continue
            for source in reversed(item.value) if isinstance(item, yaml.SequenceNode) else [item]:
                if not isinstance(source, yaml.MappingNode):
                    raise BrokerError(Text("yaml.bad_merge", place=self._line(key)))
                values |= self.value(source, place, depth)
        return values

    def _line(self, node: yaml.Node) -> str:
        return Text("file.line", file=self._document.name, line=node.start_mark.line + 1)
