"""Exported text never becomes a formula, and numbers stay numbers."""

import io
from datetime import date

import openpyxl

from broker.files.spreadsheets.table import write_table

ROW = ["=1+1", "-2+3", "@SUM(A1)", " +1", "#N/A", "007", "a\x00b", -1.5, 3, None, float("nan"), date(2026, 5, 29)]


def test_csv_guards_text_but_not_negative_numbers():
    written = write_table(["=h"], [ROW], "csv").decode()
    assert written == "\ufeff'=h\r\n'=1+1,'-2+3,'@SUM(A1),' +1,#N/A,007,a\ufffdb,-1.5,3,,,2026-05-29\r\n"


def test_xlsx_holds_only_text_and_numbers():
    _, cells = openpyxl.load_workbook(io.BytesIO(write_table(["h"], [ROW], "xlsx"))).active.rows
    assert [cell.value for cell in cells] == [*ROW[:6], "a\ufffdb", -1.5, 3, None, None, "2026-05-29"]
    assert "".join(cell.data_type for cell in cells) == "sssssssnnnns"
