"""A roster is read as an office words it, and whatever is not read is named."""

from datetime import date
from pathlib import Path

import pytest

from broker.files.policies import load_policies
from broker.files.sites.roster import RosterError, read_roster, read_roster_file, write_roster
from broker.policy.programs.policy import Programs
from broker.policy.programs.program import Program

TAIPOWER = load_policies(["taipower-schools"], Path())
HEADER = "學校代碼,學校名稱,VEN代碼,方案,抑低容量"
ROW = "A1,大安國小,V1,shed,100"


def read(text, programs=TAIPOWER):
    return read_roster_file(text.encode(), "sites.csv", programs=programs)


def dates_of(cell):
    return read_roster(f'{HEADER},排除日期\n{ROW},"{cell}"\n'.encode(), "sites.csv")[0].excluded_dates


@pytest.mark.parametrize(
    "heading",
    ["不參加日期", "不參加日", "停課日期", "不参加日期", "不參加日期（民國）", "Opt-out dates", "Blackout dates 2"],
)
def test_the_usual_headings_for_days_off_are_known(heading):
    (site,) = read_roster(f"{HEADER},{heading}\n{ROW},116/5/28\n".encode(), "sites.csv")
    assert site.excluded_dates == (date(2027, 5, 28),)


def test_a_vague_heading_counts_only_without_a_better_one():
    assert read(f"{HEADER.replace('方案', '方案名稱')}\n{ROW}\n").sites[0].program == "shed"
    both = read(f"{HEADER},方案名稱\n{ROW},其他\n")
    assert (both.sites[0].program, both.ignored.columns) == ("shed", ("方案名稱",))


@pytest.mark.parametrize(
    ("written", "program"),
    [
        ("約定卸載", "shed"),
        ("卸載量約定型方案", "shed"),
        ("Agreed Shed", "shed"),
        ("空調循環控制型", "cycle"),
        ("ｘ－ｔｐｃ－０２", "cycle"),
        ("溫度控制型方案", "temperature"),
        ("x-TPC-03", "temperature"),
    ],
)
def test_a_programme_goes_by_its_names_and_its_mrid(written, program):
    assert read(f"{HEADER}\n{ROW.replace('shed', written)}\n").sites[0].program == program


def test_a_name_that_two_programmes_share_is_not_guessed():
    twins = Programs(Program(id=area, strategy="relay", match={"mrid": "x-1", "group_id": area}) for area in "ns")
    with pytest.raises(RosterError, match='row 2: program is "x-1", which could be n or s'):
        read(f"{HEADER}\n{ROW.replace('shed', 'x-1')}\n", twins)


@pytest.mark.parametrize(
    "cell",
    [
        *(f"116/5/31{mark}116/6/2" for mark in ("~", " ～ ", "-", " - ", "–", "..", "至", " to ")),
        "2027-05-31-2027-06-02",
        "116/5/31~6/2",
        "民國116年5月31日至6月2日",
        "116/5/31、116/6/1-2",
        "2027-05-31..2027-06-01, 2027-06-01..2027-06-02",
    ],
)
def test_a_range_of_dates_includes_both_ends(cell):
    assert dates_of(cell) == (date(2027, 5, 31), date(2027, 6, 1), date(2027, 6, 2))


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("116/6/3~116/6/1", "ends before it starts"),
        ("116/6/1~126/6/3", "expected at most 732 days"),
        ("116/6/1~", "is not a date"),
        ("116/6/1~6/31", "is not a date"),
        ("2027-06-01-03", "is not a date"),
    ],
)
def test_a_mistaken_range_is_refused(cell, cause):
    with pytest.raises(RosterError, match=cause):
        dates_of(cell)


def test_the_longest_range_survives_an_export():
    sites = read_roster(f"{HEADER},排除日期\n{ROW},2027-01-01..2029-01-01\n".encode(), "sites.csv")
    assert read_roster(write_roster(sites, "csv"), "export") == sites


def test_ignored_columns_and_rows_are_named():
    file = read(f"名冊\n\n{HEADER},縣市,,,地址\n{ROW},臺北市,,備註,\n,,,,\n# 五月\n合計,,,,100\n")
    assert file.ignored.warnings("sites.csv") == [
        'sites.csv: ignored the columns "縣市", "地址"',
        "sites.csv: ignored the columns with no heading: H",
        "sites.csv: ignored the rows that list no school: 1, 6, 7",
    ]


def test_cells_beyond_the_last_column_that_is_read_are_named():
    far = "," * 300
    assert read(f"{HEADER}{far}排除日期\n{ROW}{far}116/6/1\n").ignored.unnamed_columns == ("IW…",)


def test_a_roster_that_is_read_whole_has_no_warning():
    assert read(f"{HEADER},,\n\n{ROW},,\n{HEADER},,\n").ignored.warnings("sites.csv") == []
