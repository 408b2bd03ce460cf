"""A workbook is read as its author saw it, and an oversized one is refused."""

import io
import zipfile
from datetime import date

import openpyxl
import pytest

from broker.files.sites.roster import RosterError, read_roster
from broker.files.spreadsheets.sheet import SizeLimits
from broker.policy.site import Site

HEADER = ["site_id", "name", "ven_id", "program", "capacity_kw", "excluded_dates", "retired"]
ROW = ["S1", "大安國小", "V1", "shed", 10]
SHEET = "xl/worksheets/sheet1.xml"


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def saved(book, old=b"", new=b""):
    plain, edited = io.BytesIO(), io.BytesIO()
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(edited, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new, name == SHEET))
    return edited.getvalue()


def read(data):
    return read_roster(data, "sites.xlsx")


def test_typed_cells_are_read_as_they_are_shown():
    book = workbook(
        notes=[["Read me"]], sites=[["Title"], [], HEADER, [7, "a", 12, "shed", 1.234, date(2026, 5, 29), True]]
    )
    book["sites"]["A4"].number_format = "000"
    assert read(saved(book)) == (
        Site("007", "a", "12", "shed", 1.234, excluded_dates=(date(2026, 5, 29),), retired=True),
    )


def test_shared_and_rich_text_is_read_without_its_phonetic_guide():
    plain = saved(workbook(sites=[HEADER, ROW]), b'"inlineStr"><is><t>shed</t></is>', b'"s"><v>1</v>')
    link = b'<Relationship Id="s" Type="x/sharedStrings" Target="/xl/strings.xml"/></Relationships>'
    rich = "<r><t>中山</t></r><r><rPr><b/></rPr><t>國中</t></r><rPh><t>ㄓㄨㄥ</t></rPh>"
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(plain)) as source, zipfile.ZipFile(out, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"</Relationships>", link))
        target.writestr("xl/strings.xml", f"<sst><si><t>other</t></si><si>{rich}</si></sst>")
    assert read(out.getvalue())[0].program == "中山國中"


def test_a_formula_is_read_by_its_saved_result_and_refused_without_one():
    book = workbook(sites=[HEADER, [*ROW[:4], "=2*3"]])
    assert read(saved(book, b"</f><v></v>", b"</f><v>6</v>"))[0].capacity_kw == 6
    with pytest.raises(RosterError, match=r"row 2: capacity_kw .* never calculated"):
        read(saved(book))


def test_an_id_too_long_for_a_spreadsheet_number_is_refused():
    with pytest.raises(RosterError, match="rounded this ID"):
        read(saved(workbook(sites=[HEADER, [12345678901234567890, *ROW[1:]]])))


def test_two_rosters_in_one_workbook_are_refused_until_one_is_hidden():
    book = workbook(north=[HEADER, ROW], south=[HEADER, ["S2", *ROW[1:]]])
    with pytest.raises(RosterError, match='"north" and "south"'):
        read(saved(book))
    book["south"].sheet_state = "hidden"
    assert [site.id for site in read(saved(book))] == ["S1"]


def test_a_stray_cell_in_the_far_corner_is_ignored():
    book = workbook(sites=[HEADER, ROW])
    corner = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    assert len(read(saved(book, b"</sheetData>", corner))) == 1


@pytest.mark.parametrize(
    ("filler", "count"), [(b" ", SizeLimits().unpacked_bytes), (b"<c/>", 10**6)], ids=["bytes", "cells"]
)
def test_an_archive_that_unpacks_too_large_is_refused(filler, count):
    with pytest.raises(RosterError, match="unpacks to more than"):
        read(saved(workbook(sites=[HEADER, ROW]), b"</row>", filler * count + b"</row>"))


def test_a_dtd_is_refused():
    with pytest.raises(RosterError, match="damaged"):
        read(saved(workbook(sites=[HEADER, ROW]), b"<worksheet", b'<!DOCTYPE w [<!ENTITY a "b">]><worksheet'))
