"""Every page of the console, on a telephone and at a desk, in both languages, with something wrong to show on each."""

from pathlib import Path

from playwright.async_api import expect

from broker.oadr2 import wire
from broker.peer import Peer, RefusalCause
from broker.simulator.events import cycle_event, temperature_event
from broker.store.queue.work import DEAD_LETTER_AFTER, Failure
from tests.support.admin import PAID, PASSWORD, Admin, add_user, played_shed
from tests.support.rig import PROGRAMS, eventually, free_address, site
from tests.support.upstream import answered

FAULTS = Path(__file__).with_name("page_faults.js").read_text()
WIDTHS = (390, 1280)
LONG_NAME = "新北市立板橋區江翠國民小學附設實驗教育分校"
NAMES = {
    "shed": ("Agreed shed", "約定卸載"),
    "cycle": ("Cycling", "循環控制"),
    "temperature": ("Temperature", "溫度控制"),
}
CELSIUS = {"name": "LOAD_CONTROL", "type": "x-loadControlSetpoint", "unit": "°C"}
# Returns once the console has drawn the place anew, which takes the marker away.
SHOW = """async (place) => {
  history.replaceState(null, "", place);
  const marker = document.querySelector("main").appendChild(document.createElement("hr"));
  dispatchEvent(new Event("refresh"));
  while (marker.isConnected) await new Promise(requestAnimationFrame);
}"""
SPOIL = """(content) => {
  const line = (text, style) => {
    const element = Object.assign(document.createElement("p"), { textContent: text });
    element.style.cssText = style;
    return element;
  };
  content.replaceChildren(
    line("no_such_code KeyError", "margin-left: 600px; white-space: nowrap"),
    line("10:00"),
    line("10:15", "margin-top: -36px"),
    line("逾時未回覆", "width: 1em"),
  );
}"""


async def troubled_day(make_rig):
    """Returns the rig, and the places that the top bar does not list."""
    policy = [
        PAID[0] | {"periods": [{"name": "may-june", "months": [5, 6]}]},
        PROGRAMS[1],
        PROGRAMS[2] | {"signal": CELSIUS},
    ]
    policy = [each | {"name": dict(zip(("en", "zh-TW"), NAMES[each["id"]], strict=True))} for each in policy]
    sites = [
        site(1),
        site(2, 600, group="花蓮縣"),
        site(3, 1200, name=LONG_NAME, email="general.affairs@school.example"),
    ]
    mail = {"email": {"url": f"smtp://{free_address()}", "sender": "dr@example.org"}, "language": "zh-TW"}
    rig = await make_rig(policy=policy, sites=sites, settings={"notify": mail})
    admin, key = Admin(rig), await played_shed(rig)
    for number, program in enumerate(("cycle", "temperature"), 4):
        await admin("POST", "sites", site(number, program=program, profile="manual"))
    for event in (cycle_event(rig.at("12:00")), temperature_event(rig.at("12:30"))):
        await answered(rig, rig.utility.issue(event))
    await admin("POST", "calendar", {"kind": "closed", "first_day": "2027-06-21", "groups": ["花蓮縣"], "note": "颱風"})
    await admin("POST", "opt-outs", {"first_day": "2027-06-22"}, site_id="S003")
    await admin("POST", "periods/close", {"program": "shed", "period": "2027-may-june", "early": True})
    await rig.post("EiRegisterParty", wire.CancelPartyRegistration("r", "REG-0", "VEN_S003"))
    rig.store.refusals.note("downstream", RefusalCause.HANDSHAKE, Peer(address="192.0.2.1"), "SSLError: bad record")
    async with rig.store.transaction() as tx:
        rig.store.work.failures.put(tx, "settle:X1", Failure(DEAD_LETTER_AFTER, rig.at("23:00"), "KeyError('x')"))
    await add_user(rig, "林主任", "admin")
    await add_user(rig, "花蓮縣教育處", "viewer", "花蓮縣")
    await rig.restart({"upstream": {"url": f"http://{free_address()}/OpenADR2/Simple/2.0b"}})

    async def link_fails():
        return (await admin.get("utility"))["troubles"]

    await eventually(link_fails)
    coming = (await admin.items("events", "event_key"))[0]
    return rig, [f"#/events/{key}", f"#/events/{coming}", "#/schools/S003", "#/meters/S003", "#/onboarding"]


async def test_every_page_fits_and_is_worded(make_rig, open_console):
    rig, items = await troubled_day(make_rig)
    page, faults, seen = await open_console(rig, token=None), [], {}

    async def inspect(language, place):
        for width in WIDTHS:
            await page.set_viewport_size({"width": width, "height": 800})
            await page.evaluate(SHOW, place)
            faults.extend(f"{language} {place} at {width}: {fault}" for fault in await page.evaluate(FAULTS))
        text = seen[f"{language} {place}"] = await page.locator("main").inner_text()
        assert await page.locator("main h1").count() == 1, text

    await page.locator("[name=user]").fill("林主任")
    await page.locator("[name=password]").fill(PASSWORD)
    await page.keyboard.press("Enter")
    await expect(page.locator("nav [aria-current]")).to_be_visible()
    tabs = await page.locator("nav a").evaluate_all("(all) => all.map((tab) => tab.getAttribute('href'))")
    assert {"#/", "#/users", "#/system"} <= set(tabs)
    for language, other in (("en", "中文"), ("zh-TW", "English")):
        for place in (*tabs, *items):
            await inspect(language, place)
        await page.get_by_role("button", name=other).click()
    assert not faults, "\n".join(faults)

    assert "26 °C" in seen["en #/events"]
    assert "May–June 2027" in seen["en #/schools/S003"]
    assert "2027年5月–6月" in seen["zh-TW #/programs"]
    assert "連線遭拒" in seen["zh-TW #/system"]
    assert "Did its part 1 · Fell short 1" in seen[f"en {items[0]}"]
    await page.evaluate(SHOW, f"{items[0]}?q=S002")
    await expect(page.locator(".tiles")).to_contain_text(
        "Did its part 1 · Fell short 1"
    )  # The search narrows only the list.

    await page.set_viewport_size({"width": WIDTHS[0], "height": 800})
    await page.locator("button.menu").click()
    assert await page.locator("nav a:visible").count() == len(tabs)
    await page.locator("nav").get_by_role("link", name="Events").click()
    await page.get_by_role("button", name="Start a drill").click()
    await page.get_by_label("Load to shed").fill("500")
    await page.get_by_role("button", name="Preview").click()
    await expect(page.locator("dialog tbody tr").first).to_be_visible()
    assert await page.evaluate(FAULTS) == []

    await page.locator("dialog .content").evaluate(SPOIL)
    found = {fault.split(":")[0] for fault in await page.evaluate(FAULTS)}
    assert found == {"overflows", "off the screen", "overprinted", "squeezed", "raw", "untranslated"}
