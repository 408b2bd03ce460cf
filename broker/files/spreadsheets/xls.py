"""Reads the cells of an Excel 97-2003 workbook."""

import io
from typing import Any

import xlrd  # type: ignore[import-untyped]

from broker.files.spreadsheets.sheet import UNCALCULATED, DateCell, NumberCell, SheetCollector, TooLarge


def read(data: bytes, collector: SheetCollector) -> None:
    """Raises ValueError if the file is damaged or has a password."""
    try:
        options = {"formatting_info": True, "on_demand": True, "ragged_rows": True, "logfile": io.StringIO()}
        with xlrd.open_workbook(file_contents=data, **options) as book:
            for index in range(book.nsheets):
                _read_sheet(book, book.sheet_by_index(index), collector)
                book.unload_sheet(index)
    except TooLarge:
        raise
    except Exception as error:  # xlrd meets damage with whatever is at hand, assertions included.
        raise ValueError("not a readable xls workbook") from error


def _read_sheet(book: Any, sheet: Any, collector: SheetCollector) -> None:
    if collector.add_sheet(sheet.name, hidden=bool(sheet.visibility)).hidden:
        return
    for number, row in enumerate(sheet.get_rows(), 1):
        collector.add_row(number, {column: value for column, cell in enumerate(row) if (value := _value(book, cell))})


def _value(book: Any, cell: Any) -> str:
    match cell.ctype:
        case xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code.get(cell.value, UNCALCULATED))
        case xlrd.XL_CELL_DATE if 1 <= cell.value < 2_900_000:
            return DateCell.of(xlrd.xldate_as_datetime(cell.value, book.datemode))
        case xlrd.XL_CELL_NUMBER | xlrd.XL_CELL_DATE:
            code = book.format_map[book.xf_list[cell.xf_index].format_key].format_str or ""
            return NumberCell.of(cell.value, len(code) if set(code) == {"0"} else 0)
    return str(cell.value)
