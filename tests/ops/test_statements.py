"""Closing a period and reading its statements, through the API, the commands and the console."""

import csv
import io
import json
from datetime import UTC, datetime
from decimal import Decimal

import lxml.html
import openpyxl
import pytest
from playwright.async_api import expect

from broker.clock import SteppedClock
from broker.policy.timeline import DAY, HOUR
from tests.ops.console.browsing import confirm, downloaded, press, shows
from tests.ops.test_confinement import TRACES, text_of
from tests.support import settled
from tests.support.admin import PAID, Admin, as_user, played_shed
from tests.support.command import oadr_broker
from tests.support.rig import eventually, site
from tests.support.settled import quiet, write_load

MARKUP = "<r><img src=x onerror=alert(1)></r>"
SITES = [
    site(1, group="南縣", capacity_kw=200),
    site(2, group="北縣", capacity_kw=600, name='=HYPERLINK("x")'),
    site(3, group="南縣", capacity_kw=1200, name=MARKUP, language="zh-TW"),
]
POLICY = [PAID[0] | {"currency": "twd"}]
YEAR = {"program": "shed", "period": "2027"}


def cells_of(workbook):
    cells = [cell for row in openpyxl.load_workbook(io.BytesIO(workbook)).active for cell in row]
    assert {cell.data_type for cell in cells} == {"s", "n"}
    return [cell.value for cell in cells if cell.value is not None]


def lines_of(data):
    return list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"))))


async def adjusted(rig):
    """A late reading shows that S002 shed 10 kWh more."""
    await write_load(rig, rig.at("10:00"), 1, {"S002": 1660})

    async def shown():
        rig.clock.advance(HOUR / 3600)
        return (await Admin(rig).get("periods/books", **YEAR))["later"]["open_amount"] == 100

    await eventually(shown)


@pytest.fixture
async def played(make_rig):
    rig = await make_rig(policy=POLICY, sites=SITES)
    await played_shed(rig)
    await quiet(rig)
    return rig


async def test_the_api_closes_a_period_and_gives_each_reader_their_own_papers(played):
    api, county = Admin(played), await as_user(played, "operator", "北縣")
    assert "has not ended" in (await api.refusal(409, "POST", "periods/close", YEAR))[1]
    assert (await api.refusal(422, "POST", "periods/close", YEAR | {"period": "june"}))[0] == "period"
    assert (await api.refusal(404, "GET", "statements/payments", period="2027"))[0] == "period"
    await county.refusal(403, "POST", "periods/close", YEAR | {"early": True})
    preview = await api("POST", "periods/close", YEAR | {"dry_run": True})
    assert (preview["closed"], preview["totals"]["total"], len(preview["refusals"])) == (False, 4000, 1)
    closings = [await api("POST", "periods/close", YEAR | {"early": True}) for _ in range(2)]
    assert [(each["changed"], each["totals"]) for each in closings] == [
        (True, preview["totals"]),
        (False, preview["totals"]),
    ]
    assert (await api.items("audit", "action")).count("period.close") == 1

    payments = await api.get("statements/payments", period="2027")
    figures = [(each["reference"], each["currency"], each["total"]) for each in lines_of(payments)]
    assert figures == [("0001-S001", "TWD", "0.0"), ("0001-S002", "TWD", "3000.0"), ("0001-S003", "TWD", "1000.0")]
    assert lines_of(payments)[1]["name"] == "'" + SITES[1]["name"]
    await adjusted(played)
    await api.refusal(422, "POST", "periods/reprice", YEAR | {"rate_per_kwh": -1})
    repriced = await api("POST", "periods/reprice", YEAR | {"rate_per_kwh": 11})
    assert (repriced["later"]["open_amount"], repriced["policy_rate_difference"]) == (510, -410)
    assert await api.get("statements/payments", period="2027") == payments

    cells = cells_of(await county.get("statements/school", site_id="S002", format="xlsx", **YEAR))
    assert cells[:2] == ["Statement", SITES[1]["name"]]
    assert cells[cells.index("Took part") + 1 :][:3] == [2000, 1700, 300]
    assert cells[cells.index("Total (TWD)") + 1] == 3000
    assert cells[cells.index("Later readings") + 1 :][:6] == [310, 310, 11, 3410, 3000, 410]
    assert cells_of(await api.get("statements/school", site_id="S003", format="xlsx", **YEAR))[1].strip() == MARKUP
    page = lxml.html.fromstring(await api.get("statements/school", site_id="S003", **YEAR))
    assert (page.get("lang"), page.findtext(".//h1"), page.findall(".//img")) == ("zh-TW", MARKUP, [])

    assert (await county.get("periods/books", **YEAR))["totals"]["total"] == 3000
    for format in ("html", "xlsx"):
        assert TRACES.search(text_of(await api.get("statements/summary", period="2027", format=format)))
        own = await county.get("statements/summary", period="2027", format=format)
        own = lxml.html.fromstring(own).body.text_content() if format == "html" else text_of(own)
        assert "0001-S002" in own and not TRACES.search(own) and "4,000" not in own
    await county.refusal(404, "GET", "statements/summary", period="2027", group="南縣")
    await county.refusal(403, "GET", "statements/payments", period="2027")


async def test_the_console_closes_a_period_and_opens_its_statements(played, open_console):
    page = await open_console(played, "settlement")
    await press(page, "Close the period", "Preview")
    await shows(page, "has not ended", "4,000.00 TWD", within="dialog")
    await confirm(page, "Close the period")
    await adjusted(played)
    await shows(page, "Closed on", "To be paid with the next period100.00", "Later adjustment")
    assert b"0001-S002" in await downloaded(page, "Download the payments")
    await press(page, "Correct the rate")
    await page.get_by_label("Rate per kWh").fill("11")
    await press(page, "Preview")
    await shows(page, "510.00", within="dialog")
    await confirm(page, "Correct the rate")
    await shows(page, "it would change by-410.00")

    await page.goto(f"http://{played.ops_address}/#/schools/S003")
    await shows(page, "Statements", "1,000.00 TWD")
    async with page.expect_popup() as opened:
        await page.get_by_role("link", name="Print", exact=True).click()
    statement = await opened.value
    await shows(statement, MARKUP, "應付總額（TWD）1,000.00", within="body")
    await expect(statement.locator("td.number").first).to_have_css("text-align", "right")


async def test_the_commands_close_list_reprice_and_write_with_no_broker_running(make_rig, tmp_path):
    start = datetime.now(UTC).replace(hour=2, minute=0, second=0, microsecond=0) - 2 * DAY
    sites = [
        site(1, 100, site_id="../a", group="../north"),
        site(2, 100, site_id="___A", group="../north"),
        site(3, 100),
    ]
    rig = await make_rig(policy=settled.PAID[:1], sites=sites, clock=SteppedClock(start - HOUR, running=True))
    await settled.flat_week(rig, start - HOUR)
    await settled.accepted(rig, await rig.schools(), start, kw=100)
    await write_load(rig, start, 4, {"../a": 1970, "___A": 1980})
    await rig.stop()
    period, folder = str(start.year), tmp_path / "out"

    async def run(*arguments, status=0):
        return await oadr_broker(*arguments, "--config", rig.files.config, status=status)

    closed = await run("periods", "close", period, "--early")
    assert "is closed: 3 statements, for 500.00" in closed.out and "1 delivery of shed is unknown" in closed.err
    await run("periods", "reprice", period, "--program", "shed", "--rate", "nan", status=1)
    await run("periods", "reprice", period, "--program", "shed", "--rate", "11")
    (listed,) = json.loads((await run("periods", "list", "--json")).out)
    assert (listed["totals"]["total"], listed["later"]["open_amount"]) == (500, 50)

    assert "Writing: 3 of 3 statements" in (await run("statements", period, "--output", folder)).err
    names = sorted(str(each.relative_to(folder)) for each in folder.rglob("*.html"))
    north = [f"___north/{name}.html" for name in ("0001-___A-2", "0001-___a", "summary")]
    assert names == [*north, "no-group/0001-S003.html", "no-group/summary.html"]
    assert sum(Decimal(each["total"]) for each in lines_of((folder / "payments.csv").read_bytes())) == 500
    assert "not an empty folder" in (await run("statements", period, "--output", folder, status=1)).err
