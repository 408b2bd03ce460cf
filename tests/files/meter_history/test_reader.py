import csv
import gzip
import io
from datetime import datetime, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from broker.errors import BrokerError
from broker.files.meter_history import source, spool
from broker.files.meter_history.options import HistoryError, ReadOptions, parse_timezone
from broker.files.meter_history.reader import read_history
from broker.files.meter_history.source import MeterFile
from broker.policy.site import Site
from tests.support.reference import reference_dir

TAIPEI, LONDON, NEW_YORK = ZoneInfo("Asia/Taipei"), ZoneInfo("Europe/London"), ZoneInfo("America/New_York")
MIDNIGHT = datetime(2026, 5, 29, tzinfo=TAIPEI)
DAY = [(int(MIDNIGHT.timestamp()) + 3600 * hour, 3600, hour + 0.5) for hour in range(24)]


def school(site_id, name="", *meter_ids):
    return Site(site_id, name or site_id, site_id, "shed", 100, meter_ids=meter_ids)


SITES = [
    school("S1", "臺北國小", "01-23-4567-89-0"),
    school("S2", "中正國小"),
    school("S3", "中正國小"),
    school("S4", "Two meters", "M1", "M2"),
]


@pytest.fixture
def read(tmp_path):
    def read(*contents, sites=SITES, zone=TAIPEI, **options):
        files = []
        for number, content in enumerate(contents):
            path = content if isinstance(content, Path) else tmp_path / f"{number}.dat"
            if path is not content:
                path.write_bytes(content.encode() if isinstance(content, str) else content)
            files.append(MeterFile(path, "f"))
        with read_history(files, sites, lambda _: zone, ReadOptions(**options), 900) as history:
            found = {site.id: history.readings(site.id) for site in history.sites}
        return {
            site_id: list(zip(each.start_s.tolist(), each.length_s.tolist(), each.kwh.round(9).tolist(), strict=True))
            for site_id, each in found.items()
        }

    return read


def hourly(header, row):
    """The readings of DAY, where `row` may use {start}, {end} and {kwh}."""
    starts = [MIDNIGHT + timedelta(hours=hour) for hour in range(24)]
    rows = [
        row.format(start=at, end=at + timedelta(hours=1), kwh=at.hour + 0.5, hour=at.hour, next=at.hour + 1)
        for at in starts
    ]
    return "\n".join([header, *rows]) + "\n"


def day_row(header, heading, row):
    headings = ",".join(heading.format(hour=hour, next=hour + 1, wrapped=(hour + 1) % 24) for hour in range(24))
    return f"{header},{headings}\n{row}," + ",".join(str(hour + 0.5) for hour in range(24))


PLAIN = hourly("site_id,start,kwh", "S1,{start:%Y-%m-%d %H:%M},{kwh}")
CHINESE = hourly("電號,日期,時間,用電量(度)", "1234567890,115/05/29,{next:02}:00,{kwh}")


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        gzip.compress(PLAIN.encode()),
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", "\r"),
        "Usage report\n\nDate,2026-06-01\n" + PLAIN + "\nTotal,,288\n",
        PLAIN + PLAIN,
        "\n".join(PLAIN.split()[:1] + PLAIN.splitlines()[:0:-1]),
        PLAIN.replace(",", ";").replace(".", ","),
        CHINESE,
        CHINESE.encode("cp950"),
        hourly("學校名稱,時段,平均需量(kW)", "台北國小,民國115年5月29日 {hour}:00~{next}:00,{kwh}"),
        hourly("電號：0123456789-0\n單位：kWh\n日期,時段,用電量", "1150529,{hour:02}:00-{next:02}:00,{kwh}"),
        hourly("site_id,end,Wh", "S1,{end:%Y-%m-%dT%H:%M:%S%z},{hour}500"),
        hourly("site_id,timestamp,kwh", "S1,{end:%m/%d/%Y %I:%M %p},{kwh}"),
        hourly("site_id,timestamp,kwh", "S1,{start:%Y%m%d%H%M},{kwh}"),
        hourly("site_id,date,time,kwh", "S1,29.05.2026,{end:%H:%M},{kwh}"),
        hourly("site_id,date,hour,kwh,kW,kVArh", "S1,29-May-26,{next},{kwh},7,8"),
        hourly("Meter,DATE,START TIME,END TIME,USAGE,UNITS", "S1,2026-05-29,{hour}:00,{hour}:59,{kwh},kWh"),
        hourly("start,S1 (kWh),Total", "{start:%Y/%m/%d %H:%M}:07,{kwh},1"),
        hourly("site_id,interval,Date,kwh", "S1,15,{start},{kwh}"),
        hourly("start,S1 k_wh,total", "{start},{kwh} kWh,"),
        day_row("site_id,date,unit", "{hour}:00", "S1,2026-05-29,kWh"),
        day_row("site_id,date,unit", "{next:02}:00", "S1,2026-05-29,kW"),
        day_row("site_id,date,unit", "{wrapped:02}:00", "S1,2026-05-29,kWh"),
        day_row("site_id,date", "kWh_{next}", "S1,29/05/2026"),
        day_row("學校代碼,日期,單位", "{hour:02}:00~{next:02}:00", "S1,115.5.29,度"),
    ],
    ids=range(26),
)
def test_one_day_is_read_the_same_however_it_is_written(read, content):
    assert read(content) == {"S1": DAY}


def test_a_workbook_keeps_its_times_of_day_and_may_have_a_sheet_for_each_school(read):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.title = "S1"
    book.active.append(["start", "kWh"])
    for hour in range(24):
        book.active.append([MIDNIGHT.replace(hour=hour, tzinfo=None), hour + 0.5])
    wide = book.create_sheet("minutes")
    wide.append(["site_id", "date", "unit", *(time(*divmod(minute, 60)) for minute in range(1440))])
    wide.append(["S2", MIDNIGHT.date(), "kW", *[60] * 1440])
    book.save(saved)
    assert read(saved.getvalue()) == {"S1": DAY, "S2": [(DAY[0][0] + 60 * n, 60, 1) for n in range(1440)]}


@pytest.mark.parametrize(
    ("content", "option", "settled"),
    [
        (PLAIN.replace("kwh", "value"), "unit", "kWh"),
        (hourly("start,kwh", "{start},{kwh}"), "site", "S1"),
        (PLAIN.replace("S1", "X9"), "site", "S1"),
        (PLAIN + "X9,2026-05-29 00:00,1", "skip_unknown", True),
        (PLAIN.replace("2026-05-29", "29/05/26"), "dates", "dmy"),
        (PLAIN.replace("start", "time") + "S1,2026-05-30 00:00,", "stamps", "start"),
        (hourly("site_id,start,A (kWh),B (kWh)", "S1,{start},9,{kwh}"), "column", "b (kwh)"),
        (PLAIN + "S1,2026-05-30 00:00,2OO", "skip_bad_rows", True),
    ],
    ids=range(8),
)
def test_what_is_in_doubt_is_refused_with_the_option_that_settles_it(read, content, option, settled):
    with pytest.raises(HistoryError, match="--" + option.replace("_", "-")) as refusal:
        read(content)
    assert refusal.value.option == option
    assert read(content, **{option: settled}) == {"S1": DAY}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (PLAIN.replace("2026-05-29", "05/06/2026"), "--dates"),
        (PLAIN.replace("S1", "中正國小"), "could be S2 or S3"),
        (PLAIN.replace("S1", "M1"), "lacking: M2"),
        ("site_id,start,kwh\nS1,2026-05-29 10:00,1", "--step"),
        ("site_id,start,kwh\nS1,2026-05-29,1\nS1,2026-05-30,1", "1440 minutes apart"),
        ("site_id;start;Wh\nS1;2026-05-29 10:00;1.234\nS1;2026-05-29 10:15;1.456", "--decimal"),
        (hourly("site_id,start,cumulative kWh", "S1,{start},{kwh}"), "--column"),
        (hourly("start,S2 kWh,s2 kWh,臺北國小 kWh,S1 kWh", "{start},1,1,1,1"), "all mean S"),
        (PLAIN.replace("S1,2026-05-29 03", '"S1,2026-05-29 03'), "row 5: a cell never ends"),
        (gzip.compress(PLAIN.encode())[:-9], "cut short"),
        ("site_id,start,kwh\n", "no readings"),
        ("", "no table"),
        (b"site_id,start,kwh\n\xe9cole,2026-05-29 10:00,1", "line 2: .*--encoding"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><feed/>', "not a Green Button feed"),
    ],
    ids=range(14),
)
def test_a_refusal_says_why(read, content, words):
    with pytest.raises(BrokerError, match=words):
        read(content)


def test_every_bad_row_is_listed_by_its_number(read):
    extra = ["", "S1,2026-05-29 00:00,7", "S1,2026-02-30 00:00,1", ",2026-05-30 01:00,1", "S1,2026-05-30 02:00,1,5"]
    with pytest.raises(HistoryError) as refusal:
        read(PLAIN + "\n".join([*extra, "S1,2026-05-30 03:00,inf"]))
    assert [line.params["row"] for line in refusal.value.causes[1:]] == [27, 28, 29, 30, 31]


def test_a_file_that_unpacks_past_the_limit_is_refused_before_it_is_read(read, monkeypatch):
    with pytest.raises(HistoryError, match="200 times"):
        read(gzip.compress(bytes(2**22)) * 1000)
    monkeypatch.setattr(source, "MAX_BYTES", 2**20)
    with pytest.raises(HistoryError, match="limit of 1 MB"):
        read(gzip.compress(bytes(2**20)) + gzip.compress(b"!"))


def test_a_schools_meters_add_up_only_where_all_have_a_reading(read):
    assert read(PLAIN.replace("S1", "M1"), PLAIN.replace("S1", "m2").replace(",0.5", ",")) == {
        "S4": [(start, length, 2 * kwh) for start, length, kwh in DAY[1:]]
    }


def test_a_school_whose_column_is_blank_has_no_readings(read):
    assert read(hourly("start,S1,S2", "{start},{kwh},"), unit="kWh") == {"S1": DAY, "S2": []}


def test_where_files_overlap_the_later_counts(read):
    later = "site_id,start,end,kwh\nS1,2026-05-29 00:00,2026-05-29 00:30,9"
    assert read(PLAIN, later) == {"S1": [(DAY[0][0], 1800, 9), *DAY[1:]]}


def test_a_gap_is_not_a_longer_interval_but_a_meter_may_change_its_step(read, monkeypatch):
    monkeypatch.setattr(spool, "_RUN_RECORDS", 10)
    quarters = [DAY[0][0] + 86_400 + 900 * n for n in range(96) if n not in (70, 72, 74)]
    content = PLAIN + "".join(f"S1,{at},1\n" for at in quarters)
    assert read(content) == {"S1": DAY + [(at, 900, 1) for at in quarters]}


def test_a_sparse_export_has_the_brokers_step(read):
    content = (
        "site_id,start,kwh,quality\nS1,2026-05-29T00:00:00+08:00,1,measured\nS1,2026-05-29T01:00:00+08:00,2,measured"
    )
    assert read(content) == {"S1": [(DAY[0][0], 900, 1), (DAY[1][0], 900, 2)]}


@pytest.mark.parametrize("zone", [LONDON, NEW_YORK])
@pytest.mark.parametrize("hours", [23, 25])
@pytest.mark.parametrize("step_s", [900, 3600])
@pytest.mark.parametrize("form", ["start", "end", "end by the old clock", "both", "numbered"])
def test_days_of_23_and_25_hours(read, zone, hours, step_s, form):
    days = {(LONDON, 23): (3, 29), (LONDON, 25): (10, 25), (NEW_YORK, 23): (3, 8), (NEW_YORK, 25): (11, 1)}
    midnight = datetime(2026, *days[zone, hours], tzinfo=zone)
    truth = [(int(midnight.timestamp()) + n * step_s, step_s, n + 1) for n in range(hours * 3600 // step_s)]

    def wall(at, later_s=0):
        return datetime.fromtimestamp(at, zone).replace(tzinfo=None) + timedelta(seconds=later_s)

    if form == "numbered":
        content = "date," + ",".join(f"kWh {n + 1}" for n in range(25 * 3600 // step_s))
        content += f"\n{midnight.date()}," + ",".join(str(kwh) for *_, kwh in truth)
    else:
        times = {
            "start": lambda at: wall(at),
            "end": lambda at: wall(at + step_s),
            "end by the old clock": lambda at: wall(at, step_s),
            "both": lambda at: f"{wall(at)},{wall(at + step_s)}",
        }[form]
        heading = "start,end" if form == "both" else form.split()[0]
        content = f"{heading},kwh\n" + "".join(f"{times(at)},{kwh}\n" for at, _, kwh in truth)
    assert read(content, zone=zone, site="S1") == {"S1": truth}


def test_a_time_that_the_clocks_skipped_asks_for_the_zone(read):
    content = PLAIN.replace("05-29", "03-29")
    with pytest.raises(HistoryError, match=r"row 3: .*--timezone"):
        read(content, zone=LONDON)
    assert len(read(content, zone=LONDON, timezone=parse_timezone("+00:00"))["S1"]) == 24


def test_green_button_follows_its_links_and_takes_off_what_was_fed_back(read):
    def entry(link, content, *related):
        links = "".join(f'<link rel="related" href="{each}"/>' for each in related)
        return f'<entry><link rel="self" href="{link}"/>{links}<content>{content}</content></entry>'

    def channel(point, name, values, uom=72, direction=1):
        readings = "".join(
            f"<IntervalReading><timePeriod><duration>3600</duration><start>{start}</start></timePeriod>"
            f"<value>{value}</value></IntervalReading>"
            for (start, *_), value in zip(DAY, values, strict=False)
        )
        kind = (
            f"<uom>{uom}</uom><flowDirection>{direction}</flowDirection><powerOfTenMultiplier>1</powerOfTenMultiplier>"
        )
        return (
            entry(
                f"/UsagePoint/{point}/MeterReading/{name}/IntervalBlock/1", f"<IntervalBlock>{readings}</IntervalBlock>"
            )
            + entry(f"/UsagePoint/{point}/MeterReading/{name}", "<MeterReading/>", f"/ReadingType/{name}")
            + entry(f"/ReadingType/{name}", f"<ReadingType>{kind}</ReadingType>")
        )

    points = "".join(entry(f"/UsagePoint/{point}", "<UsagePoint/>") for point in ("1234567890", "9"))
    channels = channel(1234567890, "in", [500, 100]) + channel(1234567890, "out", [200], direction=19)
    feed = f"<feed>{channels}{channel(9, 'gas', [7], uom=169)}{points}</feed>"
    assert read(feed) == {"S1": [(DAY[0][0], 3600, 3), (DAY[1][0], 3600, 1)]}


@pytest.fixture
def meters():
    return reference_dir() / "meters"


def test_suppliers_exports(read, meters):
    def cells(name):
        return list(csv.reader((meters / "as-received" / name).read_text().splitlines()))

    def half_hours(day, values):
        midnight = int(datetime(2019, *day, tzinfo=LONDON).timestamp())
        return [(midnight + 1800 * n, 1800, float(value)) for n, value in enumerate(values)]

    rows = cells(name := "day-rows-named-by-end.csv")[1:]
    expected = {row[0]: half_hours((11, 13), row[7:55]) for row in rows}
    for sites in (
        [school(r[0], r[2]) for r in rows],
        [school(r[0], "", r[55]) for r in rows],
        [school(r[0]) for r in rows],
    ):
        assert read(meters / "as-received" / name, sites=sites, zone=LONDON) == expected

    _, one, two = cells(name := "day-rows-numbered.csv")
    found = read(meters / "as-received" / name, sites=[school("A", "", one[1])], zone=LONDON, dates="dmy")
    assert found == {"A": half_hours((12, 10), one[3:51] + two[3:51])}

    rows = cells(name := "one-row-a-reading.csv")[2:]
    found = read(meters / "as-received" / name, sites=[school("A", "", rows[0][0])], zone=LONDON)
    assert found == {"A": half_hours((11, 4), [row[2] for row in rows])}

    day = read(meters / "as-received" / "green-button.xml", site="S2")["S2"]
    assert (len(day), day[0]) == (24, (1570086000, 3600, 1.0673))


@pytest.mark.parametrize("name", ["us-schools.csv.gz", "uk-schools.csv.gz"])
def test_measured_load(read, meters, name):
    with gzip.open(meters / name, "rt") as file:
        header, *rows = csv.reader(line for _, line in zip(range(25_000), file, strict=False))
    if name.startswith("us"):
        at = [int(datetime.fromisoformat(row[0]).replace(tzinfo=NEW_YORK).timestamp()) for row in rows]
        expected = {header[1]: [(start, 300, float(row[1])) for start, row in zip(at, rows, strict=True) if row[1]]}
        header, rows, options = header[:2], [row[:2] for row in rows], {"unit": "kWh"}
    else:
        expected, options = {row[0]: [] for row in rows}, {}
        for site_id, start, kwh in rows:
            expected[site_id].append((int(datetime.fromisoformat(start).timestamp()), 3600, float(kwh)))
    content = "\n".join(map(",".join, [header, *rows]))
    found = read(content, sites=list(map(school, expected)), zone=NEW_YORK, **options)
    assert found.keys() == expected.keys()
    assert all(np.allclose(found[each], expected[each], rtol=0) for each in expected)
