"""Writes a document as an xlsx workbook of one sheet. It holds numbers and text, and never a formula."""

import io
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import xlsxwriter  # type: ignore[import-untyped]

from broker.files.printing.printable import Printable, PrintedValue

_A4 = 9
_FIRST_WIDTH, _WIDTH = 30, 15


def write_workbook(document: Printable) -> bytes:
    out = io.BytesIO()
    with xlsxwriter.Workbook(out, {"in_memory": True}) as book:
        sheet = _SheetWriter(book, document.title)
        sheet.add([document.title], bold=True, font_size=14)
        sheet.add([document.subtitle], bold=True)
        for pair in document.facts:
            sheet.add([pair.label, pair.value.replace("\n", ", ") if isinstance(pair.value, str) else pair.value])
        sheet.add([])
        for number, pair in enumerate(document.sums, 1):
            sheet.add(pair, bold=number == len(document.sums))
        for table in document.tables:
            sheet.add([])
            sheet.add([table.title], bold=True)
            if table.note:
                sheet.add([table.note])
            sheet.add([column.heading for column in table.columns], bold=True, bottom=1, text_wrap=True)
            for row in table.rows:
                sheet.add(row, text_wrap=True, valign="top")
            sheet.add(table.footer, bold=True, top=1)
        sheet.add([])
        for note in document.notes:
            sheet.add([note])
    return out.getvalue()


class _SheetWriter:
    def __init__(self, book: Any, name: str) -> None:
        self._book, self._sheet = book, book.add_worksheet(name)
        self._formats: dict[tuple[object, ...], Any] = {}
        self._row = 0
        self._sheet.set_column(0, 0, _FIRST_WIDTH)
        self._sheet.set_column(1, 12, _WIDTH)
        self._sheet.set_paper(_A4)
        self._sheet.set_landscape()
        self._sheet.fit_to_pages(1, 0)

    def add(self, values: Sequence[PrintedValue], **style: object) -> None:
        for column, value in enumerate(values):
            if isinstance(value, Decimal):
                places = "".join("0" for _ in f"{value:f}".partition(".")[2])
                shown = self._format(f"#,##0.{places}".rstrip("."), style)
                self._sheet.write_number(self._row, column, float(value), shown)
            elif value:
                self._write_text(column, value, self._format("@", style))  # It stays text when someone edits it.
            else:
                self._sheet.write_blank(self._row, column, None, self._format("@", style))
        self._row += 1

    def _write_text(self, column: int, text: str, shown: Any) -> None:
        # XlsxWriter takes a string in <r> tags for its own markup, and would write it unescaped.
        self._sheet.write_string(self._row, column, f"{text} " if text.endswith("</r>") else text, shown)

    def _format(self, num_format: str, style: dict[str, object]) -> Any:
        if (key := (num_format, *style.items())) not in self._formats:
            self._formats[key] = self._book.add_format({"num_format": num_format, **style})
        return self._formats[key]
