"""An event in which one school of three has no readings: what is known is shown, and so is how much is not."""

from playwright.async_api import expect

from tests.support.admin import Admin
from tests.support.rig import eventually
from tests.support.settled import PAID, accepted, flat_week, write_load


async def test_the_api_and_the_console_say_what_is_known_and_how_much_is_not(make_rig, open_console):
    rig = await make_rig(policy=PAID)
    await flat_week(rig, rig.at("09:00"))
    await accepted(rig, await rig.schools(), rig.at("10:00"), 1000)
    rig.advance_to("11:05")
    await write_load(rig, rig.at("09:00"), 4, {"S001": 2000, "S002": 2000})
    await write_load(rig, rig.at("10:00"), 4, {"S001": 1900, "S002": 1700})
    api = Admin(rig)
    (key,) = await api.items("events", "event_key")

    async def settled():
        event = await api("GET", f"events/{key}")
        return event["totals"] and event["totals"]["delivered_kwh"] == 400 and event

    event = await eventually(settled)
    assert (event["totals"]["unknown"], event["totals"]["unknown_asked_kwh"]) == (1, 600)
    assert (event["load"]["measured_kw"][4:], event["load"]["coverage"][4:]) == ([5600] * 4, [0.6667] * 4)
    assert await api.items(f"events/{key}/sites", "standing") == ["unmeasured", "taking_part", "taking_part"]

    page = await open_console(rig, f"events/{key}")
    await expect(page.locator("main")).to_contain_text("Delivered 40% of target; 60% unknown")
    await expect(page.locator(".tiles")).to_contain_text("Not measured 1")
    await expect(page.locator("path.line.measured")).to_have_count(1)
