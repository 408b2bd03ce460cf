"""Reads the cells of an OpenDocument spreadsheet, the format that Taiwan's public offices use."""

from datetime import datetime

from lxml import etree

from broker.files.spreadsheets.archive import Archive
from broker.files.spreadsheets.sheet import UNCALCULATED, DateCell, NumberCell, SheetCollector

CONTENT = "content.xml"

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "style", "table", "text")
)
_WHITE_SPACE = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}


def read(archive: Archive, collector: SheetCollector) -> None:
    max_columns = collector.limits.columns
    hidden_styles = set()
    table = None
    number = 0
    for element in archive.elements(CONTENT, "style", "table-row"):
        if element.tag == f"{_STYLE}style":
            if any(properties.get(f"{_TABLE}display") == "false" for properties in element):
                hidden_styles.add(element.get(f"{_STYLE}name"))
            continue
        # Only the outermost table is a sheet: a cell may hold a drawing with a table of its own.
        tables = list(element.iterancestors(f"{_TABLE}table"))
        if len(tables) != 1:
            continue
        if tables[0] is not table:
            table, number = tables[0], 0
            collector.add_sheet(table.get(f"{_TABLE}name", ""), table.get(f"{_TABLE}style-name") in hidden_styles)
        repeats = int(element.get(f"{_TABLE}number-rows-repeated", "1"))
        if not collector.sheets[-1].hidden and (cells := _cells(element, max_columns)):
            # Repeats are counted against the limits, which a row of clipped cells alone would escape.
            for offset in range(repeats if min(cells) < max_columns else 1):
                collector.add_row(number + 1 + offset, cells)
        number += repeats


def _cells(row: etree._Element, max_columns: int) -> dict[int, str]:
    cells: dict[int, str] = {}
    column = 0
    for cell in row:
        end = column + max(int(cell.get(f"{_TABLE}number-columns-repeated", "1")), 1)
        if value := _value(cell):
            cells |= dict.fromkeys(range(min(column, max_columns), min(end, max_columns + 1)), value)
        column = end
    return cells


def _value(cell: etree._Element) -> str:
    shown = "\n".join(map(_text, cell.iterfind(f"{_TEXT}p")))
    kind = cell.get(f"{_OFFICE}value-type")
    if cell.get(f"{_TABLE}formula"):
        if shown.startswith("#"):
            return shown
        if shown.startswith("Err:") or not (kind or len(cell)):
            return UNCALCULATED
    match kind:
        case "float" | "percentage" | "currency":
            digits = len(shown) if shown.isdigit() else 0  # how a spreadsheet shows 7 as 007
            return NumberCell.of(float(cell.attrib[f"{_OFFICE}value"]), digits)
        case "date":
            return DateCell.of(datetime.fromisoformat(cell.attrib[f"{_OFFICE}date-value"]))
        case "boolean":
            return cell.attrib[f"{_OFFICE}boolean-value"]
    return shown or cell.get(f"{_OFFICE}string-value", "")


def _text(element: etree._Element) -> str:
    """Joins the runs of a paragraph, leaving out the phonetic guides above it."""
    if element.tag == f"{_TEXT}ruby-text":
        return ""
    if space := _WHITE_SPACE.get(str(element.tag)):
        return space * min(int(element.get(f"{_TEXT}c", "1")), 8)  # Bounded, since a file may claim any count.
    return (element.text or "") + "".join(_text(child) + (child.tail or "") for child in element)
