"""An ods or xls workbook gives what its author saw, like an xlsx one."""

import io
from datetime import date

import pytest
import xlwt
from odf import office, opendocument, style, table, text

from broker.files.sites.roster import RosterError, read_roster, read_roster_file
from broker.policy.site import Site
from tests.files.test_workbook import HEADER, ROW, saved, workbook

PADDED, FAILED = object(), object()
"""The number 7 shown as 007, and a formula that gave #N/A."""


def ods_cell(value, **attributes):
    shown = str(value)
    if value is PADDED:
        shown, attributes = "007", {"valuetype": "float", "value": 7}
    elif value is FAILED:
        shown, attributes = "#N/A", {"valuetype": "string", "stringvalue": "", "formula": "of:=NA()"}
    elif isinstance(value, bool):
        shown, attributes = "WAHR", {"valuetype": "boolean", "booleanvalue": value}
    elif isinstance(value, date):
        shown, attributes = "29 May", {"valuetype": "date", "datevalue": value.isoformat()}
    elif not isinstance(value, str):
        shown, attributes = f"{value:.1f}", {"valuetype": "float", "value": value}
    cell = table.TableCell(**attributes)
    comment = office.Annotation()
    comment.addElement(text.P(text="a comment"))
    cell.addElement(comment)
    cell.addElement(text.P(text=shown))
    return cell


def ods(hidden=(), last_row_times=1, **sheets):
    book = opendocument.OpenDocumentSpreadsheet()
    invisible = style.Style(name="invisible", family="table")
    invisible.addElement(style.TableProperties(display="false"))
    book.automaticstyles.addElement(invisible)
    for title, rows in sheets.items():
        sheet = table.Table(name=title, **({"stylename": invisible} if title in hidden else {}))
        # LibreOffice pads a sheet to its full size with repeated blanks.
        for values, times in zip([*rows, []], [1] * (len(rows) - 1) + [last_row_times, 1_048_000], strict=True):
            row = table.TableRow(numberrowsrepeated=times)
            for value in values:
                row.addElement(ods_cell(value))
            row.addElement(table.TableCell(numbercolumnsrepeated=16_000))
            sheet.addElement(row)
        book.spreadsheet.addElement(sheet)
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def xls(hidden=(), **sheets):
    book = xlwt.Workbook()
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        sheet.visibility = int(title in hidden)
        for row, values in enumerate(rows):
            for column, value in enumerate(values):
                if value is FAILED:
                    sheet.row(row).set_cell_error(column, "#N/A!")
                else:
                    shown = "000" if value is PADDED else "yyyy/m/d" if isinstance(value, date) else "General"
                    sheet.write(row, column, 7 if value is PADDED else value, xlwt.easyxf(num_format_str=shown))
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def xlsx(hidden=(), **sheets):
    book = workbook(**sheets)
    for title in hidden:
        book[title].sheet_state = "hidden"
    return saved(book)


@pytest.mark.parametrize("save", [ods, xls])
def test_typed_cells_are_read_as_they_are_shown(save):
    data = save(sites=[["Title"], [], HEADER, [PADDED, "大安國小", 12, "shed", 1.234, date(2026, 5, 29), True]])
    assert read_roster(data, "sites") == (
        Site("007", "大安國小", "12", "shed", 1.234, excluded_dates=(date(2026, 5, 29),), retired=True),
    )


@pytest.mark.parametrize("save", [ods, xls])
def test_a_failed_formula_is_not_taken_for_an_empty_cell(save):
    with pytest.raises(RosterError, match='row 3: fingerprint is "#N/A"'):
        read_roster(save(sites=[[], [*HEADER[:5], "fingerprint"], [*ROW, FAILED]]), "sites")


@pytest.mark.parametrize("save", [ods, xls, xlsx])
def test_the_sheets_that_are_not_read_are_named(save):
    data = save(["old"], notes=[["Read me"]], sites=[HEADER, ROW], blank=[[]], old=[HEADER, ["S2", *ROW[1:]]])
    file = read_roster_file(data, "sites")
    assert [site.id for site in file.sites] == ["S1"]
    assert file.ignored.warnings("sites") == ['sites: ignored the sheets "notes", "old"']


@pytest.mark.parametrize("save", [ods, xls])
def test_a_workbook_that_is_cut_short_is_refused(save):
    with pytest.raises(RosterError, match="damaged"):
        read_roster(save(sites=[HEADER, ROW])[:1200], "sites")


def test_a_row_that_repeats_beyond_the_limit_is_refused():
    with pytest.raises(RosterError, match="too many cells"):
        read_roster(ods(last_row_times=10**9, sites=[HEADER, ROW]), "sites")
