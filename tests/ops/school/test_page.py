"""What a school sees and changes on its page."""

import io
import os
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from playwright.async_api import expect

from broker.oadr2 import wire
from broker.ops.school.chart import chart_of
from broker.policy.metering.event_load import Grid
from broker.services.school_page import results
from broker.simulator.events import shed_event
from tests.jobs.settlement.conftest import server, store  # noqa: F401
from tests.jobs.settlement.test_learn import IDS, books, learn, play  # noqa: F401
from tests.ops.school.school_page import Visitor, link_to
from tests.support.admin import PAID, Admin, played_shed
from tests.support.mail import PUBLIC_URL
from tests.support.rig import MORNING, QUARTER, eventually, site, values_of
from tests.support.settled import quiet

NAME = "<b>大安</b>&國小"
POLICY = [PAID[0] | {"currency": "TWD", "name": {"en": "Load shedding", "zh-TW": "約定抑低"}}]
SITES = [site(1, 200, email="1@a.example"), site(2, 600, email="2@a.example", name=NAME), site(3, 1200)]


async def audited(rig):
    entries = await rig.store.audit.latest(0, 100)
    return [(each.action, each.subject, each.user) for each in reversed(entries) if each.via == "school_page"]


async def test_leaving_cancels_an_automated_schools_dispatch_and_moves_its_share(make_rig, mailbox):
    rig = await make_rig(settings=mailbox.settings, sites=SITES, policy=POLICY)
    schools, visitor = await rig.schools(), Visitor(rig)
    assert "None is planned" in await visitor.log_in(mailbox, "2@a.example")
    rig.utility.issue(shed_event(rig.at("10:00"), kw=1110))
    for school in schools:
        await rig.dispatch(school)

    page = await visitor.open()
    for text in (NAME, "Tue 2027-06-15, 10:00–11:00", "reduce your load by 333 kW", "7 of 8 hours left"):
        assert text in page
    for secret in ("1110", "1,110", "666", "111 ", "第1國小", "第3國小", "S001", "S003"):
        assert secret not in page
    leave = visitor.form("Leave this event")
    assert "not taking part" in await visitor.open(*leave)
    await visitor.open(*leave)
    await rig.dispatch(schools[1], lambda event: event.status is wire.EventStatus.CANCELLED)
    await rig.dispatch(schools[2], lambda event: event.signals[0].intervals[0].value > 900)
    assert "8 of 8 hours left" in await visitor.open()
    assert await audited(rig) == [("dispatch.decline", "S002", "2@a.example")]
    rig.advance_to("11:01")
    assert "That event is over" in await visitor.open(*leave, status=422)


async def test_a_manual_school_accepts_what_it_was_shown_and_may_change_its_mind(make_rig, mailbox):
    manual = site(1, 200, email="1@a.example", profile="manual", fingerprint="")
    rig = await make_rig(settings=mailbox.settings, sites=[manual], policy=POLICY)
    visitor = Visitor(rig)
    await visitor.log_in(mailbox, "1@a.example")
    event = rig.utility.issue(shed_event(rig.at("10:00"), kw=100))

    async def answer():
        (held,) = await rig.store.dispatches.of_site("S001")
        return held.answer and held.answer.opt_in

    await eventually(lambda: rig.utility.answer_to(event))
    assert "We count on you" in await visitor.open()
    assert "has changed" in await visitor.press("We will take part", modification="1.99", status=422)
    assert await answer() is None
    assert "You have accepted" in await visitor.press("We will take part")
    assert await answer() is True
    assert "not taking part" in await visitor.press("Leave this event")
    assert await answer() is False
    await visitor.press("We will take part")
    assert await answer() is True
    assert [action for action, *_ in await audited(rig)] == ["dispatch.accept", "dispatch.decline", "dispatch.accept"]


async def test_days_off_are_booked_and_withdrawn_and_the_operators_stand(make_rig, mailbox):
    rig = await make_rig(settings=mailbox.settings, sites=SITES, policy=POLICY)
    api, visitor, schools = Admin(rig), Visitor(rig), await rig.schools()
    theirs = await api("POST", "opt-outs", {"first_day": "2027-06-25"}, site_id="S001")
    assert "Fri 2027-06-25 Booked by your aggregator" in await visitor.log_in(mailbox, "1@a.example")
    for first, last, cause in [
        ("", "", "choose a date"),
        ("2027-02-30", "", "choose a date"),
        ("2027-06-14", "", "has passed"),
        ("2027-06-17", "2027-06-16", "before the first"),
        ("2027-06-17", "2127-06-17", "a year ahead"),
    ]:
        assert cause in await visitor.press("Book days off", first_day=first, last_day=last, status=422)
        assert visitor.form("Book days off")[1]["first_day"] == first
    for _ in range(2):
        page = await visitor.press("Book days off", first_day="116/6/15", last_day="2027-06-16")
    assert page.count("Tue 2027-06-15 to Wed 2027-06-16") == 1
    assert await api.items("opt-outs", "source", site_id="S001") == ["school_page", "operator"]

    rig.utility.issue(shed_event(rig.at("10:00"), kw=1900))
    await rig.dispatch(schools[1])
    assert not await rig.store.dispatches.of_site("S001")
    assert "not yours" in await visitor.press("Withdraw", opt_id=theirs["opt_id"], status=422)
    await visitor.press("Withdraw")
    await rig.dispatch(schools[0])
    assert await api.items("opt-outs", "source", site_id="S001") == ["operator"]
    assert [action for action, *_ in await audited(rig)] == ["opt_out.record", "opt_out.withdraw"]


async def test_the_baseline_that_is_drawn_is_the_one_that_was_settled(books):  # noqa: F811
    await learn(books.context, "shed")
    await play(books)
    for each in await books.store.sites.all():
        (result,) = await results.past(books.context, each)
        for load in (await results.load_of(books.context, result), results.mean_load_of(result)):
            hours = load.grid.cover(result.window.start, result.window.end) * (load.grid.step / timedelta(hours=1))
            assert np.nansum(load.baseline_kw[0] * hours) == pytest.approx(result.row.baseline_kwh, abs=0.01)
            assert np.nansum(load.measured_kw[0] * hours) == pytest.approx(result.row.measured_kwh, abs=0.01)


def test_a_missing_reading_is_a_gap_in_the_line_and_not_a_zero():
    grid, zone = Grid(MORNING, QUARTER, 4), ZoneInfo("Asia/Taipei")
    chart = chart_of(grid, zone, [], np.array([-50, np.nan, 100, 50]))
    assert chart.measured == "M0.00 100.0H25.00M50.00 25.0H75.00V50.0H100.00"
    assert [tick.label for tick in chart.levels] == ["-50", "0", "50", "100", "150"]
    assert [tick.label for tick in chart.times] == ["09:00", "09:15", "09:30", "09:45", "10:00"]
    assert chart_of(grid, zone, [], np.full(4, np.nan)) is None


async def test_in_a_browser_at_both_widths_and_in_both_languages(make_rig, mailbox, open_console):
    rig = await make_rig(settings=mailbox.settings, sites=SITES, policy=POLICY)
    await played_shed(rig)
    school = await rig.school("S002", join=False)
    rig.utility.issue(shed_event(rig.at("14:00"), kw=1000))
    (share_kw,) = values_of(await rig.dispatch(school, lambda event: event.start == rig.at("14:00")))
    home = f"http://{rig.ops_address}"
    page = await open_console(rig, token=None, locale="zh-TW")

    async def looks_right(name, *texts):
        for text in texts:
            await expect(page.locator("main")).to_contain_text(text)
        for width in (1200, 390):
            await page.set_viewport_size({"width": width, "height": 800})
            assert await page.evaluate("document.documentElement.scrollWidth") <= width
            if folder := os.environ.get("OADR_SCREENSHOTS"):
                await page.screenshot(path=f"{folder}/{name}-{width}.png", full_page=True)

    await page.goto(f"{home}/school/")
    await looks_right("log-in", "不需要密碼")
    await page.get_by_label("電子郵件地址").fill("2@a.example")
    await page.get_by_role("button").click()
    await page.goto((await link_to(mailbox, "2@a.example")).replace(PUBLIC_URL, home))
    await page.get_by_role("button", name="進入學校專頁").click()
    await page.get_by_label("開始日期").fill("2027-06-21")
    await page.get_by_role("button", name="登記不參加").click()
    await looks_right("home-zh", NAME, f"降低用電 {round(share_kw, 1):g} kW", "2027-06-21（一）", "300 度")
    await page.get_by_role("link", name="300 度").click()
    await looks_right("result-zh", "約定抑低", "2,000 度", "1,700 度", "3,000.00")
    await expect(page.locator("path.baseline")).to_have_count(1)

    await page.get_by_role("link", name="English").click()
    await looks_right("result-en", "What you saved", "300 kWh")
    await page.get_by_role("link", name="Back").click()
    await page.get_by_text("We cannot take part").click()
    await looks_right("home-en", "Next event", "6 of 8 hours left")
    await page.get_by_role("button", name="Leave this event").click()
    await looks_right("left-en", "Your school has left the event.")

    rig.advance_to("15:30")
    await quiet(rig)
    await Admin(rig)("POST", "periods/close", {"program": "shed", "period": "2027", "early": True})
    await page.get_by_role("link", name="Demand response").click()
    await looks_right("closed-en", "Statements", "TWD 3,000")
    async with page.expect_download() as saved:
        await page.get_by_role("link", name="workbook").click()
    workbook = openpyxl.load_workbook(io.BytesIO((await (await saved.value).path()).read_bytes()))
    cells = " ".join(str(cell) for row in workbook.active.values for cell in row)
    await page.get_by_role("link", name="TWD 3,000").click()
    for text in (cells, await page.inner_text("body")):
        assert [NAME in text, "第3國小" in text] == [True, False]
