"""A programme's names, and the signal and range of its drills, under the shipped policies."""

from playwright.async_api import expect

from tests.ops.console.browsing import press, shows
from tests.ops.test_events import hour_of
from tests.support.admin import Admin
from tests.support.rig import site, values_of


async def test_a_drill_before_any_utility_event_sends_the_plans_signal_within_its_range(make_rig):
    rig = await make_rig(policy="taipower-schools", sites=[site(1, program="temperature")])
    school, api = await rig.school(), Admin(rig)
    key = (await api("POST", "events", hour_of(27, program="temperature", start="2027-06-15T10:00")))["event_key"]
    event = await rig.dispatch(school)
    assert (event.signals[0].name, event.signals[0].type) == ("LOAD_CONTROL", "x-loadControlSetpoint")
    assert values_of(event) == [27]

    too_hot = ("intervals", '62 °C is out of range: programme "temperature" takes 20 to 32 °C')
    assert await api.refusal(422, "POST", "events", hour_of(62, program="temperature")) == too_hot
    assert await api.refusal(422, "PUT", f"events/{key}", hour_of(62)) == too_hot
    assert "takes 0 or 1" in (await api.refusal(422, "POST", "events/preview", hour_of(0.5, program="cycle")))[1]
    for value, signal in [(20, None), (32, None), (2, {"name": "SIMPLE", "type": "level"})]:
        await api("POST", "events/preview", hour_of(value, program="temperature", signal=signal))


async def test_a_price_is_in_the_policys_currency(make_rig):
    api = Admin(await make_rig(policy="peak-pricing", sites=[site(1, program="prices")]))
    prices = (await api.get("programs"))["items"][1]
    assert prices["signal"] == {"name": "ELECTRICITY_PRICE", "type": "price", "currency": "USD"}
    assert prices["range"] == {"unit": "USD/kWh", "min": -1, "max": 10, "values": None}


async def test_the_console_names_a_programme_in_its_language_and_shows_the_range(make_rig, open_console):
    rig = await make_rig(policy="taipower-schools", sites=[site(1, program="temperature")])
    assert (await Admin(rig).items("programs", "name"))[0] == {"en": "Agreed shed", "zh-TW": "約定卸載"}
    page = await open_console(rig, "schools", locale="zh-TW")
    await shows(page, "溫度控制", within="tbody")
    await press(page, "English")
    await shows(page, "Temperature", within="tbody")
    await page.get_by_role("link", name="Overview").click()
    await press(page, "Start a drill")
    await page.locator("dialog [name=program]").select_option(label="Temperature")
    value = page.get_by_label("(20–32 °C)")
    await expect(value).to_have_attribute("max", "32")
    await page.locator("dialog [name=signal]").select_option("SIMPLE level")
    await expect(value).to_have_count(0)
    await expect(page.get_by_label("Minutes")).to_have_value("30")
