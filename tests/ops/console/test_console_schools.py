"""What the console shows of a school that is online but in trouble."""

from broker.oadr2 import wire
from broker.simulator.events import shed_event
from tests.ops.console.browsing import confirm, press, shows
from tests.support.rig import site
from tests.support.vtn import answer, listed


async def test_refusal_and_silence_are_shown_and_simple_levels_can_be_chosen(make_rig, open_console):
    rig = await make_rig(sites=[site(1, 1000)], settings={"telemetry": {"silent_periods": None}})
    school = await rig.school()
    rig.utility.issue(shed_event(rig.at("12:00"), kw=600))
    (event,) = await listed(school, 1)
    await school.send(answer(school, event, wire.OptType.OPT_OUT, code=460, description="only SIMPLE"))
    rig.advance_to("10:00")

    (record,) = await rig.store.events.open()
    page = await open_console(rig, f"events/{record.key}")
    await shows(page, "Answered with an error: 460 only SIMPLE")
    await page.get_by_role("link", name="第1國小").click()
    await shows(page, "The school sends no readings (latest: never).")
    await press(page, "Edit")
    await page.get_by_text("Connection settings").click()
    await page.locator("dialog [name=signals]").select_option("simple")
    await confirm(page, "Save")
    await shows(page, "SIMPLE levels")

    await press(page, "Edit")
    await page.locator("dialog [name=name]").fill("新校名")
    await confirm(page, "Save")
    await shows(page, "新校名")
    (edited,) = await rig.store.sites.all()
    assert edited.signals == "simple"
