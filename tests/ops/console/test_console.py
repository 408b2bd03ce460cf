"""The console in headless Chromium, used as an operator would."""

import re
from datetime import timedelta
from pathlib import Path
from typing import get_args

from playwright.async_api import expect

from broker import ops
from broker.files.sites.columns import COLUMNS
from broker.oadr2 import wire
from broker.ops.api.event_sites import Standing
from broker.ops.api.events import State
from broker.ops.api.system.utility import UtilityState
from broker.policy.decision import DecisionCause
from broker.policy.dispatching.dispatch import Reason
from broker.policy.event import Meaning
from broker.policy.settlement.delivery import Outcome
from broker.simulator.events import shed_event
from broker.store.access.audit import AuditAction
from broker.store.queue.work import DEAD_LETTER_AFTER, Failure, Kind
from broker.store.records.registrations import Connectivity
from tests.ops.console.browsing import MARKUP, confirm, downloaded, fill, press, shows
from tests.support.admin import BOTH_TOKENS, PAID, READ_ONLY_TOKEN, Admin, played_shed
from tests.support.rig import TOKEN, eventually, site, values_of

OPS = Path(ops.__file__).parent


async def test_logging_in_and_out_in_either_language_and_role(make_rig, open_console):
    rig = await make_rig(settings=BOTH_TOKENS)
    page = await open_console(rig, "schools", token=READ_ONLY_TOKEN, locale="zh-TW")
    await shows(page, "第1國小", "未註冊")
    assert "token" not in page.url
    await press(page, "English")
    await shows(page, "Read-only", "09:0", "Asia/Taipei", within="header")
    await expect(page.get_by_role("button", name="Add a school")).to_have_count(0)
    await press(page, "Log out")
    await expect(page.get_by_label("User name")).to_be_focused()
    await page.keyboard.press("Tab")
    await page.keyboard.type("wrong\n")
    await shows(page, "the token is wrong")
    await page.get_by_label("Token").fill(TOKEN)
    await page.keyboard.press("Enter")
    await shows(page, "Add a school")

    await rig.stop()
    await shows(page, "not live", within="header")
    await rig.start()
    await expect(page.get_by_role("alert")).to_have_count(0)

    phrases, vocabulary = await page.evaluate(
        "import('./console/language.js').then(({ PHRASES, VOCABULARY }) => [PHRASES, VOCABULARY])"
    )
    scripts = "".join(path.read_text() for path in (OPS / "console").rglob("*.js"))
    assert set(re.findall(r'\bt\(\s*"([^"]+)"', scripts)) == phrases.keys()
    codes = {
        "reason": Reason,
        "cause": DecisionCause,
        "link": Connectivity,
        "outcome": Outcome,
        "standing": Standing,
        "job": Kind,
    }
    for kind, members in (codes | {"state": State, "utility": UtilityState, "meaning": Meaning}).items():
        assert vocabulary[kind].keys() == {member.value for member in members}
    assert vocabulary["action"].keys() == set(get_args(AuditAction))
    assert vocabulary["field"].keys() >= {column.name for column in COLUMNS}


async def test_keeping_the_roster(rig, open_console):
    page = await open_console(rig, "schools")
    await page.get_by_label("Search schools").press_sequentially("S00")
    school = await rig.school("S002")
    await expect(page.get_by_role("row", name="S002")).to_contain_text("Online")
    await page.keyboard.type("2")  # The live update left the text and the caret where they were.
    await expect(page.locator("tbody tr")).to_have_count(1)

    await page.get_by_role("link", name="第2國小").click()
    await confirm(page, "Ask to re-register", "Ask to re-register")
    await school.sync()
    assert school.received_of(wire.RequestReregistration)
    await press(page, "Record an opt-out")
    await fill(page, first_day="2027-06-21")
    await confirm(page, "Save")
    await shows(page, "Mon 21 Jun, all day")
    await confirm(page, "Withdraw", "Withdraw")
    await shows(page, "No opt-outs ahead")
    await confirm(page, "Cancel registration", "Cancel registration")
    await school.sync()
    await confirm(page, "Retire", "Retire")
    await confirm(page, "Bring back", "Bring back")
    await shows(page, "Not registered")

    await page.get_by_role("link", name="Schools").click()
    await press(page, "Add a school")
    await fill(page, site_id="北/07?", name="新學校", ven_id="V7", capacity_kw="2OO")
    await press(page, "Save")
    await expect(page.locator("[name=capacity_kw]")).to_have_attribute("aria-invalid", "true")
    await fill(page, capacity_kw="200")
    await confirm(page, "Save")
    await press(page, "Edit")
    await fill(page, capacity_kw="75")
    await confirm(page, "Save")
    await shows(page, "新學校", "75 kW")

    async def choose(capacity_kw):
        rows = "".join(f"N{n:02},新{n}國小,VN{n},shed,{capacity_kw}\n" for n in range(30))
        content = f"學校代碼,學校名稱,ven_id,方案,容量\n{rows}".encode("cp950")
        await page.locator("[name=file]").set_input_files({"name": "a.csv", "mimeType": "text/csv", "buffer": content})
        await press(page, "Preview")

    await page.get_by_role("link", name="Schools").click()
    await press(page, "Import a roster")
    await choose("x")
    await shows(page, "Row 2", "Row 31", within="dialog")
    await choose(50)
    await press(page.get_by_role("dialog"), "Next")
    await shows(page, "新29國小", within="dialog")
    await confirm(page, "Import")
    await press(page, "Next")
    await shows(page, "26–34 of 34")
    assert (await downloaded(page, "Export")).startswith(b"PK")


async def test_running_events_and_the_link(rig, open_console):
    school, *_ = await rig.schools()
    page = await open_console(rig)
    await press(page, "Start a drill")
    await fill(page, start="2027-06-15T10:00", site_ids="S009")
    await page.get_by_label("Load to shed").fill("1000")
    await press(page, "Preview")
    await shows(page, ': "S009" is not on the roster', within="dialog")
    await fill(page, site_ids="")
    await press(page, "Preview")
    await expect(page.get_by_role("row", name="S002")).to_contain_text("300 kW")
    await confirm(page, "Send to schools")
    assert (await rig.dispatch(school)).start == rig.at("10:00")
    await expect(page.get_by_role("row", name="S001")).to_contain_text("Taking part")
    await page.get_by_role("link", name="第1國小").click()
    await expect(page.get_by_role("row", name="15 Jun 10:00")).to_contain_text("Taking part")
    await page.go_back()
    await press(page, "Modify", "Preview")
    await press(page, "Add an interval")  # A change calls for a new preview.
    await page.get_by_label("Load to shed").last.fill("500")
    await confirm(page, "Send to schools", "Preview")
    await rig.dispatch(school, lambda event: values_of(event) == [100, 50])
    await confirm(page, "Cancel this event", "Cancel this event")
    await rig.dispatch(school, lambda event: event.status is wire.EventStatus.CANCELLED)

    event = rig.utility.issue(shed_event(rig.at("13:00"), kw=2500))
    await page.get_by_role("link", name="Overview").click()
    await page.get_by_role("link", name="500 kW short of target", exact=True).click()
    await confirm(page, "Decline this event", "Decline this event")
    await eventually(lambda: (answer := rig.utility.answer_to(event)) and answer.opt_type is wire.OptType.OPT_OUT)

    await page.get_by_role("link", name="Programmes").click()
    await page.get_by_role("button", name="Opt the programme out").first.click()
    await fill(page, first_day="2027-06-16")
    await confirm(page, "Save")
    await eventually(lambda: any(opt.windows for opt in rig.utility.opts.values()))

    async with rig.store.transaction() as tx:
        rig.store.work.failures.put(tx, "settle:x", Failure(DEAD_LETTER_AFTER, rig.at("23:00"), "KeyError()"))
    await page.get_by_role("link", name="System").click()
    await confirm(page, "Retry", "Retry")
    await confirm(page, "Leave the utility", "Leave the utility")
    await eventually(lambda: not rig.utility.registration_id)
    await confirm(page, "Rejoin the utility", "Rejoin the utility")
    await shows(page, "No job is failing", "Declined an event", "Rejoined the utility")


async def test_results_are_shown_and_text_from_outside_stays_text(make_rig, open_console):
    rig = await make_rig(policy=PAID, sites=[site(1), site(2, 600, name="=1+1"), site(3, 1200, name=MARKUP)])
    key = await played_shed(rig)
    await rig.post("EiEvent", wire.RequestEvent(MARKUP, "VEN_S003"))
    await rig.post("EiRegisterParty", wire.CancelPartyRegistration("r", MARKUP, "VEN_S003"))
    rig.utility.issue(shed_event(rig.at("14:00"), duration=timedelta(0), event_id=MARKUP, target=wire.Target()))
    await Admin(rig)("PATCH", "sites/S003", {"group": MARKUP})
    page = await open_console(rig)
    for place, texts in {
        "": [MARKUP, "Delivered 44% of target"],
        "events": [MARKUP, "Refused with code 462"],
        "schools": [MARKUP],
        "schools/S003": [f"registrationID {MARKUP}", "452 Invalid ID", "1 / 8"],
        "system": [MARKUP],
        f"events/{key}": [MARKUP, "Fell short", "Opted out of this event", "10:00–11:00", "5,100"],
        "settlement": [MARKUP, "4,000.00"],
    }.items():
        await page.goto(f"http://{rig.ops_address}/#/{place}")
        await expect(page.locator("nav [aria-current]")).to_have_attribute("href", f"#/{place.split('/')[0]}")
        await shows(page, *texts)
        await expect(page.locator("main img")).to_have_count(0)
    await press(page, "Download settlement")
    await page.get_by_label("Format").select_option("csv")
    assert b",S002,'=1+1," in await downloaded(page, "Download")
