"""Reads the cells of an xlsx workbook, within fixed bounds.

The sheets are streamed with lxml: openpyxl's reader is several times slower, and builds whatever a file declares.
"""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator

from lxml import etree
from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils.cell import column_index_from_string
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

from broker.errors import BrokerError
from broker.files.sheet import MAX_COLUMNS, UNCALCULATED, NumberCell, Row

MAX_UNPACKED_BYTES = 64 * 2**20

_MAX_CELLS = 2_000_000
_MAX_SHEETS = 100
_MAX_TAGS_HELD = 300_000
_CHUNK_BYTES = 2**16
_EAST_ASIAN_DATE_FORMATS = (*range(27, 32), 36, *range(50, 59))
_ESCAPED_CHARACTER = re.compile(r"_x(00[0-9A-Fa-f]{2})_")
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, etree.XMLSyntaxError),
    *(ArithmeticError, EOFError, LookupError, OSError, RuntimeError, ValueError),
)


def read_sheets(data: bytes, name: str, max_rows: int) -> dict[str, list[Row]]:
    """The rows of each visible sheet, by its title."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _Workbook(archive, name, max_rows).sheets()
    except _DAMAGE:
        raise BrokerError(f"{name}: the file is damaged or is not an xlsx workbook; save it as xlsx or CSV") from None


class _Workbook:
    def __init__(self, archive: zipfile.ZipFile, name: str, max_rows: int) -> None:
        self._archive = archive
        self._name = name
        self._rows_left = max_rows
        self._cells_left = _MAX_CELLS
        self._bytes_left = MAX_UNPACKED_BYTES
        self._epoch = WINDOWS_EPOCH
        self._strings: list[str] = []
        self._date_styles: set[str] = set()
        self._padded_styles: dict[str, int] = {}

    def sheets(self) -> dict[str, list[Row]]:
        declared_bytes = sum(part.file_size for part in self._archive.infolist() if part.filename.endswith(".xml"))
        if declared_bytes > self._bytes_left:
            raise self._too_large()
        book = dict(self._relations("").values())["officeDocument"]
        relations = self._relations(book)
        for kind, part in relations.values():
            if kind == "sharedStrings":
                self._strings = [_string(item) for item in self._elements(part, "si")]
            elif kind == "styles":
                self._read_styles(part)
        sheets = {}
        for element in self._elements(book, "workbookPr", "sheet"):
            if element.get("date1904") in ("1", "true"):
                self._epoch = MAC_EPOCH
            link = next((value for key, value in element.items() if key.endswith("}id")), None)
            if link and element.get("state", "visible") == "visible":
                sheets[element.get("name", "")] = list(self._rows(relations[link][1]))
            if len(sheets) > _MAX_SHEETS:
                raise self._too_large()
        return sheets

    def _relations(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the path of each part that this one refers to."""
        folder, file = posixpath.split(part)
        return {
            link.get("Id", ""): (
                posixpath.basename(link.get("Type", "")),
                posixpath.normpath(posixpath.join(folder, link.get("Target", ""))).lstrip("/"),
            )
            for link in self._elements(posixpath.join(folder, "_rels", f"{file}.rels"), "Relationship")
        }

    def _read_styles(self, part: str) -> None:
        formats = BUILTIN_FORMATS | dict.fromkeys(_EAST_ASIAN_DATE_FORMATS, "y/m/d")
        for group in self._elements(part, "numFmts", "cellXfs"):
            for custom in group.iterfind("{*}numFmt"):
                formats[int(custom.attrib["numFmtId"])] = custom.get("formatCode", "")[:255]
            for index, style in enumerate(group.iterfind("{*}xf")):
                code = formats.get(int(style.get("numFmtId", "0")), "")
                if set(code) == {"0"}:  # how a spreadsheet shows 7 as 007
                    self._padded_styles[str(index)] = len(code)
                elif is_date_format(code):
                    self._date_styles.add(str(index))

    def _rows(self, part: str) -> Iterator[Row]:
        number = 0
        for row in self._elements(part, "row"):
            number = int(row.get("r") or number + 1)
            cells: list[str] = []
            column = 0
            for cell in row:
                place = cell.get("r")
                column = column_index_from_string(place.rstrip("0123456789")) if place else column + 1
                if column <= MAX_COLUMNS and (text := self._cell(cell)):
                    if column <= len(cells):
                        raise ValueError("cells out of order")
                    if column > len(cells) + 1:
                        cells += [""] * (column - 1 - len(cells))
                    cells.append(text)
            if cells:
                self._rows_left -= 1
                self._cells_left -= len(cells)
                if self._rows_left < 0 or self._cells_left < 0:
                    raise self._too_large()
                yield number, cells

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
            return f"{from_excel(float(text), self._epoch):%Y-%m-%d}"
        return NumberCell.of(float(text), self._padded_styles.get(style, 0))

    def _elements(self, part: str, *tags: str) -> Iterator[etree._Element]:
        """Streams the named elements of a part, dropping each after use."""
        entry = self._archive.getinfo(part)
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("zipfile bounds the output of no other method")
        self._bytes_left -= entry.file_size  # zipfile yields no more than the declared size
        if self._bytes_left < 0:
            raise self._too_large()
        parser = etree.XMLPullParser(
            tag=[f"{{*}}{tag}" for tag in tags], resolve_entities=False, remove_comments=True, remove_pis=True
        )
        held = 0
        with self._archive.open(entry) as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                held += chunk.count(b"<") + chunk.count(b"=") // 4
                if held > _MAX_TAGS_HELD:
                    raise self._too_large()
                if b"<!DOCTYPE" in chunk:
                    raise ValueError("a workbook has no DTD")
                parser.feed(chunk)
                element = None
                for _, element in parser.read_events():
                    yield element
                while element is not None and (parent := element.getparent()) is not None:
                    del parent[: parent.index(element)]
                    element, held = parent, 0
        parser.close()

    def _too_large(self) -> BrokerError:
        return BrokerError(
            f"{self._name}: the workbook has too many cells or sheets, "
            f"or unpacks to more than {MAX_UNPACKED_BYTES >> 20} MB; save the roster's sheet alone, or as CSV"
        )


def _string(item: etree._Element) -> str:
    """Joins the runs of a rich text, leaving out the phonetic guides above it."""
    if len(item) == 1 and not len(item[0]):
        text = item[0].text or ""
    else:
        text = "".join(run.text or "" for path in ("{*}t", "{*}r/{*}t") for run in item.iterfind(path))
    return _ESCAPED_CHARACTER.sub(lambda match: chr(int(match[1], 16)), text) if "_x" in text else text
