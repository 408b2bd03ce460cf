"""A roster gives the same sites however it was saved, or a message naming each bad row."""

import csv
import io
from dataclasses import asdict, replace
from datetime import date

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.files.sites.roster import RosterError, read_roster, site_from_fields, write_roster
from broker.policy.programs.policy import Programs
from broker.policy.programs.program import Program
from broker.policy.site import Site

PRINT = "0A:1B:2C:3D:4E:5F:60:71:82:93"
OTHER_PRINT = "11:22:33:44:55:66:77:88:99:AA"
HEADER = "site_id,name,ven_id,program,capacity_kw"
CLEAN = f"{HEADER},fingerprint,group\n007,大安國小,VEN_1,shed,1200.5,{PRINT},taipei\nS2,許厝國中,VEN_2,cycle,80,,\n"
SITES = (
    Site("007", "大安國小", "VEN_1", "shed", 1200.5, (PRINT,), "taipei"),
    Site("S2", "許厝國中", "VEN_2", "cycle", 80),
)
SHED = Programs([Program(id="shed", strategy="split")])
FIELDS = {"site_id": "S1", "name": "School", "ven_id": "V1", "program": "shed", "capacity_kw": "10"}


def read(content, **options):
    return read_roster(content.encode() if isinstance(content, str) else content, "sites.csv", **options)


def refusal(content, **options):
    with pytest.raises(RosterError) as raised:
        read(content, **options)
    return raised.value


def roster(*rows, delimiter=","):
    out = io.StringIO()
    writer = csv.DictWriter(out, FIELDS | rows[0], delimiter=delimiter)
    writer.writeheader()
    writer.writerows(FIELDS | {"site_id": f"S{n}", "ven_id": f"V{n}"} | row for n, row in enumerate(rows))
    return out.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp950"])
def test_every_usual_encoding_gives_the_same_sites(encoding):
    assert read(CLEAN.encode(encoding)) == SITES


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("École Émile", "cp1252"), ("Ávila", "cp1252"), ("大安小学", "gbk"), ("さくら小学校", "cp932")],
)
def test_another_code_page_is_refused_until_it_is_named(name, encoding):
    data = roster({"name": name}).encode(encoding)
    assert "line 2: the text encoding is not" in str(refusal(data))
    assert read(data, encoding=encoding)[0].name == name


SPELLINGS = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace("1200.5", "1.200,5"),
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "spaced thousands and a unit": CLEAN.replace("1200.5", "1\u202f200.5 kW"),
    "full width": CLEAN.replace("1200.5", "１２００．５").replace("007", "００７"),
    "padding": CLEAN.replace(",", "\u3000, "),
    "header case": CLEAN.replace(HEADER, "Site ID, NAME ,VEN-ID,Programme,Capacity (kW)"),
    "chinese header": CLEAN.replace(
        f"{HEADER},fingerprint,group", "學校代碼,學校名稱,VEN ID,方案,抑低容量（瓩）,憑證指紋,群組"
    ),
    "title and blank rows": "115 學年度名冊, name\n\n,,,\n" + CLEAN.replace("\n", "\n,,,,\n\n"),
    "extra columns": "".join(f"{n or 'ID'},{line},x\n" for n, line in enumerate(CLEAN.splitlines())),
    "reversed columns": "".join(",".join(line.split(",")[::-1]) + "\n" for line in CLEAN.splitlines()),
    "total, comment and repeated header": CLEAN + "合計,,,,1280.5\n# checked in May\n" + CLEAN.splitlines()[0],
    "guarded ID": CLEAN.replace("007", '="007"'),
    "bare fingerprint": CLEAN.replace(PRINT, PRINT.replace(":", "").lower()),
    "spaced fingerprint": CLEAN.replace(PRINT, PRINT.replace(":", " ")),
    "whole SHA-256": CLEAN.replace(PRINT, "FF:" * 22 + PRINT),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_usual_spelling_gives_the_same_sites(spelling):
    assert read(SPELLINGS[spelling]) == SITES


def test_optional_columns_are_read():
    row = {
        "fingerprint": PRINT,
        "Fingerprint 2": OTHER_PRINT,
        "xmpp_address": "School@XMPP.example/ems",
        "push_url": "https://ems.example/oadr",
        "profile": "2.0A",
        "signatures": "Required",
        "excluded_dates": "2026/5/29、115/6/1; 2026-06-02 00:00:00",
        "retired": "是",
    }
    (site,) = read(roster(row))
    assert site.fingerprints == (PRINT, OTHER_PRINT)
    assert (site.xmpp_addresses, site.push_url) == (("school@xmpp.example",), "https://ems.example/oadr")
    assert (site.profile, site.signatures, site.retired) == ("2.0a", "required", True)
    assert site.excluded_dates == (date(2026, 5, 29), date(2026, 6, 1), date(2026, 6, 2))


@pytest.mark.parametrize(
    ("delimiter", "column", "values"),
    [
        (",", ["1,200", "1.250"], [1200, 1.25]),
        (",", ["1,200", "7,5"], [1.2, 7.5]),
        (";", ["1.200", "7,5"], [1200, 7.5]),
        ("\t", ["1,200", "7.5"], [1200, 7.5]),
        (";", ["0,125", "1234,567", "1 200"], [0.125, 1234.567, 1200]),
    ],
)
def test_the_rest_of_the_file_settles_the_decimal_mark(delimiter, column, values):
    sites = read(roster(*({"capacity_kw": cell} for cell in column), delimiter=delimiter))
    assert [site.capacity_kw for site in sites] == values


@pytest.mark.parametrize(("delimiter", "column"), [(";", ["1.200"]), ("\t", ["1,200"]), (",", ["1,200", "1,5", "2.5"])])
def test_an_ambiguous_number_is_not_guessed(delimiter, column):
    error = refusal(roster(*({"capacity_kw": cell} for cell in column), delimiter=delimiter))
    assert f'row 2: capacity_kw is "{column[0]}"; that could be 1.2 or 1200' in str(error)


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        *[
            ("capacity_kw", cell)
            for cell in ("", "-5", "nan", "inf", "1e999", "2000000", "1,2,3", "20²", "1_0", "5 MW")
        ],
        *[("site_id", cell) for cell in ("", "x" * 129, "a\x00b", "a\u200bb", "1.23457E+11", "#N/A")],
        *[("name", cell) for cell in ("two\nlines", "\x1b[31m", "a\u202eb", "大\ufffd國小")],
        ("program", "shde"),
        ("fingerprint", PRINT[:-3]),
        ("xmpp_address", "school"),
        *[("push_url", cell) for cell in ("ftp://ems.example", "http://[", "https://me:hunter2@ems.example")],
        ("profile", "3.0"),
        *[("excluded_dates", cell) for cell in ("2026/2/30", "5/6/2026", "soon")],
        ("retired", "maybe"),
    ],
)
def test_a_bad_cell_is_refused_alike_in_a_file_and_in_fields(column, cell):
    error = refusal(roster({column: cell}), programs=SHED)
    assert [(problem.row, problem.column) for problem in error.problems] == [(2, column)]
    assert str(error).isprintable()
    assert "hunter2" not in str(error)
    with pytest.raises(RosterError) as raised:
        site_from_fields(FIELDS | {column: cell}, programs=SHED)
    assert raised.value.problems == (replace(error.problems[0], row=None),)


def test_every_bad_row_is_listed_under_its_spreadsheet_number():
    error = refusal(f"Title\n\n{HEADER}\nA,a,V1,shed,2OO\n\nA,b,V2,shde,1\nC,c,V3,shed,1\n", programs=SHED)
    assert str(error).splitlines() == [
        'sites.csv row 4: capacity_kw is "2OO"; expected a number',
        'sites.csv row 6: site_id "A" is already in row 4; each site needs its own',
        'sites.csv row 6: program is "shde", which no policy defines; did you mean shed?',
    ]


@pytest.mark.parametrize(
    ("column", "first", "second"),
    [
        ("ven_id", "V", "V "),
        ("fingerprint", f"{OTHER_PRINT} {PRINT}", PRINT.replace(":", "").lower()),
        ("xmpp_address", "a@x.example", "A@x.example/ems"),
    ],
)
def test_two_sites_cannot_share_an_identity(column, first, second):
    (problem,) = refusal(roster({column: first}, {column: second})).problems
    assert (problem.row, problem.column) == (3, column)


def test_a_programme_may_be_capitalised():
    assert read(roster({"program": "Shed"}), programs=SHED)[0].program == "shed"


def test_a_retired_site_may_name_a_programme_that_is_gone():
    assert read(roster({"program": "old", "retired": "yes"}), programs=SHED)[0].retired


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "found no header row"),
        ("S1,School,V1,shed,10\n", "found no header row"),
        ("site_id,name,ven_id,program,MW\n", "row 1: the header has no capacity_kw column"),
        (f"{HEADER},name\n", "both mean name"),
        (f"{HEADER},fingerprnt\n", "did you mean fingerprint?"),
        (f"{HEADER}\nS1,School,V1,shed,1,200\n", "row 2: has more cells than the header"),
        (f"{HEADER},group\nS1,School,V1,shed,1,200,\n", "row 2: has more cells than the header"),
        (f'{HEADER},note\nS1,a,V1,shed,1,"open\nS2,b,V2,shed,1,\n', "row 2: a cell never ends"),
        (b"\xd0\xcf\x11\xe0", "has a password"),
        (b"PK\x03\x04", "damaged"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(content, cause):
    assert cause in str(refusal(content))


def test_fields_may_be_json_values_under_attribute_names():
    site = replace(SITES[0], capacity_kw=1.125, excluded_dates=(date(2026, 5, 29),), retired=True)
    assert site_from_fields(asdict(site) | {"excluded_dates": ["115/5/29"]}) == site


def test_fields_of_the_wrong_name_or_type_are_each_named_once():
    with pytest.raises(RosterError) as raised:
        site_from_fields(FIELDS | {"name": {}, "capacity_kw": True, "grup": "x", "fingerprints": ["0A"]})
    assert [problem.column for problem in raised.value.problems] == ["name", "capacity_kw", "grup", "fingerprints"]


_TEXT = st.text("=+-@'\",;# 0.x_大", min_size=1, max_size=6).map(str.strip).filter(bool)
_SITE = st.builds(
    Site,
    id=_TEXT,
    name=_TEXT | st.just("_x0041_"),
    ven_id=_TEXT,
    program=_TEXT,
    capacity_kw=st.integers(0, 10**9).map(lambda watts: watts / 1000),
    fingerprints=st.sampled_from([(), (PRINT, OTHER_PRINT)]),
    excluded_dates=st.sampled_from([(), (date(2026, 5, 29), date(2026, 6, 1))]),
    retired=st.booleans(),
)


@pytest.mark.parametrize("format", ["csv", "xlsx"])
@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(site=_SITE)
def test_an_exported_roster_reads_back_the_same(format, site):
    assert read(write_roster([SITES[1], site], format)) == (SITES[1], site)
