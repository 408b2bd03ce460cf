"""Reads the cells of an xlsx workbook.

The sheets are streamed with lxml: openpyxl's reader is several times slower, and builds whatever a file declares.
"""

import posixpath
import re
from datetime import datetime
from typing import NamedTuple, cast

from lxml import etree
from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils.cell import column_index_from_string
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

from broker.files.spreadsheets.archive import Archive
from broker.files.spreadsheets.sheet import UNCALCULATED, DateCell, NumberCell, SheetCollector

_EAST_ASIAN_DATE_FORMATS = (*range(27, 32), 36, *range(50, 59))
_ESCAPED_CHARACTER = re.compile(r"_x(00[0-9A-Fa-f]{2})_")


class _Relation(NamedTuple):
    kind: str
    path: str


def read(archive: Archive, collector: SheetCollector) -> None:
    _Workbook(archive, collector).read()


class _Workbook:
    def __init__(self, archive: Archive, collector: SheetCollector) -> None:
        self._archive = archive
        self._collector = collector
        self._epoch = WINDOWS_EPOCH
        self._strings: list[str] = []
        self._date_styles: set[str] = set()
        self._padded_styles: dict[str, int] = {}

    def read(self) -> None:
        book = dict(self._relations("").values())["officeDocument"]
        relations = self._relations(book)
        for kind, part in relations.values():
            if kind == "sharedStrings":
                self._strings = [_string(item) for item in self._archive.elements(part, "si")]
            elif kind == "styles":
                self._read_styles(part)
        for element in self._archive.elements(book, "workbookPr", "sheet"):
            if element.get("date1904") in ("1", "true"):
                self._epoch = MAC_EPOCH
            link = next((value for key, value in element.items() if key.endswith("}id")), None)
            hidden = element.get("state", "visible") != "visible"
            if link and not self._collector.add_sheet(element.get("name", ""), hidden).hidden:
                self._read_rows(relations[link].path)

    def _relations(self, part: str) -> dict[str, _Relation]:
        """The kind and the path of each part that this one refers to."""
        folder, file = posixpath.split(part)
        return {
            link.get("Id", ""): _Relation(
                posixpath.basename(link.get("Type", "")),
                posixpath.normpath(posixpath.join(folder, link.get("Target", ""))).lstrip("/"),
            )
            for link in self._archive.elements(posixpath.join(folder, "_rels", f"{file}.rels"), "Relationship")
        }

    def _read_styles(self, part: str) -> None:
        formats = BUILTIN_FORMATS | dict.fromkeys(_EAST_ASIAN_DATE_FORMATS, "y/m/d")
        for group in self._archive.elements(part, "numFmts", "cellXfs"):
            for custom in group.iterfind("{*}numFmt"):
                formats[int(custom.attrib["numFmtId"])] = custom.get("formatCode", "")[:255]
            for index, style in enumerate(group.iterfind("{*}xf")):
                code = formats.get(int(style.get("numFmtId", "0")), "")
                if set(code) == {"0"}:  # how a spreadsheet shows 7 as 007
                    self._padded_styles[str(index)] = len(code)
                elif is_date_format(code):
                    self._date_styles.add(str(index))

    def _read_rows(self, part: str) -> None:
        number = 0
        for row in self._archive.elements(part, "row"):
            number = int(row.get("r") or number + 1)
            cells: dict[int, str] = {}
            column = -1
            for cell in row:
                place = cell.get("r")
                column = column_index_from_string(place.rstrip("0123456789")) - 1 if place else column + 1
                if text := self._cell(cell):
                    if column in cells:
                        raise ValueError("a cell is given twice")
                    cells[column] = text
            self._collector.add_row(number, cells)

    def _cell(self, cell: etree._Element) -> str:
        if not len(cell):
            return ""
        kind, content = cell.get("t", "n"), cell[0]
        if kind == "inlineStr":
            return _string(content)
        if str(content.tag)[-1] == "f":
            if len(cell) == 1 or not (cell[1].text or kind == "str"):
                return UNCALCULATED
            content = cell[1]
        text = content.text
        if not text:
            return ""
        if kind == "s":
            return self._strings[int(text)]
        if kind != "n":
            return text
        style = cell.get("s", "0")
        if style in self._date_styles and 1 <= float(text) < 2_900_000:
            return DateCell.of(cast(datetime, from_excel(float(text), self._epoch)))
        return NumberCell.of(float(text), self._padded_styles.get(style, 0))


def _string(item: etree._Element) -> str:
    """Joins the runs of a rich text, leaving out the phonetic guides above it."""
    if len(item) == 1 and not len(item[0]):
        text = item[0].text or ""
    else:
        text = "".join(run.text or "" for path in ("{*}t", "{*}r/{*}t") for run in item.iterfind(path))
    return _ESCAPED_CHARACTER.sub(lambda match: chr(int(match[1], 16)), text) if "_x" in text else text
