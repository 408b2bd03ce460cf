import pytest

from broker.files.sites.roster import RosterError, read_roster, read_roster_file, site_from_fields, write_roster
from tests.support import installation

HEADER = "site_id,name,ven_id,program,capacity_kw"


def read(headings, cells, ven_id="V1"):
    (site,) = read_roster(f"{HEADER},{headings}\nS1,大安國小,{ven_id},shed,200,{cells}\n".encode(), "sites.csv")
    return site


@pytest.mark.parametrize(
    ("cell", "email"),
    [
        ("Office@School.Example", "Office@school.example"),
        ("ｏｆｆｉｃｅ＠school.example", "office@school.example"),
        ("mailto:a@school.example", "a@school.example"),
        ('"總務處 <a@school.example>; ""Office, main"" <b@school.example>"', "a@school.example, b@school.example"),
        ('"a@school.example\nb@school.example、a@school.example"', "a@school.example, b@school.example"),
        ("a@bücher.example", "a@xn--bcher-kva.example"),
        ("無", ""),
        ("N/A", ""),
    ],
)
def test_addresses_are_read_as_people_write_them(cell, email):
    assert read("E-mail", cell).email == email


@pytest.mark.parametrize(
    "cell",
    ["office", "a@school", "a@@b.example", "a b@c.example", "a..b@c.example", "a@b.example.", "a@10.0.0.1", "<a@b.tw"],
)
def test_bad_address_is_refused_with_its_row(cell):
    with pytest.raises(RosterError, match=r"sites\.csv row 2: email is .*; expected an address like"):
        read("email", cell)


def test_address_cannot_carry_a_header():
    with pytest.raises(RosterError, match="email"):
        read("email", '"a@b.example\r\nBcc: c@d.example"')


def test_several_columns_of_names_and_numbers_are_all_kept():
    site = read("聯絡人,承辦人,電話,手機,語言", "總務主任,事務組長,（02）0000-0000 轉 12,0900 000 000,中文")
    assert site.contact == "總務主任 / 事務組長"
    assert site.phone == "(02)0000-0000 轉 12 / 0900 000 000"
    assert site.language == "zh-TW"


def test_contract_column_is_not_a_misspelt_contact():
    assert read("Contract", "C-17").contact == ""


def test_only_a_manual_school_may_have_no_ven_id():
    site = read("profile", "手動", ven_id="")
    assert (site.profile, site.ven_id) == ("manual", "S1")
    fields = {"site_id": "S1", "name": "大安國小", "program": "shed", "capacity_kw": 200, "profile": "manual"}
    assert site_from_fields(fields) == site
    with pytest.raises(RosterError, match="ven_id is empty"):
        read("profile", "2.0b", ven_id="")


@pytest.mark.parametrize("format", ["csv", "xlsx"])
def test_export_reads_back(format):
    site = read("contact,email,phone,language,profile", "=Office,a@b.example c@d.example,+886 2 0000 0000,en,manual")
    assert read_roster(write_roster([site], format), "roster") == (site,)


@pytest.mark.parametrize(
    ("headings", "cells", "unread"),
    [
        ("email,phone", "ask the office,02-1234", {"email"}),
        ("language,signals", "French,many", {"language", "signals"}),
        ("language,language", "en,en", {"language"}),
        ("emaill,phone", "a@school.example,02-1234", {"email"}),
    ],
)
def test_what_the_first_release_ignored_is_refused_in_an_import_and_tolerated_at_a_start(headings, cells, unread):
    data = f"{HEADER},{headings}\nS1,大安國小,V1,shed,200,{cells}\n".encode()
    with pytest.raises(RosterError):
        read_roster(data, "sites.csv")
    assert read_roster_file(data, "sites.csv", tolerant=True).unread == {"S1": unread}
    with pytest.raises(RosterError, match="capacity_kw"):
        read_roster_file(data.replace(b"200", b"2OO"), "sites.csv", tolerant=True)


async def test_a_broker_starts_with_a_bad_address_and_keeps_the_last_good_one(make_rig, caplog):
    rig = await make_rig(sites=[installation.site(1, email="a@school.example")])
    rig.sites = [installation.site(1, 75, email="ask the office"), installation.site(2, email="see above")]
    await rig.restart()
    stored = [(each.capacity_kw, each.email) for each in await rig.store.sites.all()]
    assert (stored[0], stored[1][1]) == ((75, "a@school.example"), "")
    assert any("row 2" in line and "was not read" in line for line in caplog.messages)
