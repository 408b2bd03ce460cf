"""Schools that cannot take an event as the utility wrote it."""

from dataclasses import replace

import pytest

from broker.oadr2 import wire
from broker.simulator.events import shed_event, temperature_event
from tests.support.rig import TOKEN, eventually, site, values_of
from tests.support.vtn import answer, asked_for, code, is_idle, relayed, save_sites

PAIR = [site(1, 1000), site(2, 1000)]
ERROR = wire.EiResponse(460, "only SIMPLE is supported")


async def get(rig, path):
    url = f"http://{rig.ops_address}/api/v1/{path}"
    async with rig.http.get(url, headers={"Authorization": f"Bearer {TOKEN}"}, auto_decompress=True) as response:
        return await response.json()


async def distribution(school):
    async def arrived():
        return isinstance(reply := await school.poll(), wire.DistributeEvent) and reply

    return await eventually(arrived)


REFUSALS = {
    "oadrResponse": lambda school, sent: wire.Response(replace(ERROR, request_id=sent.request_id), school.ven_id),
    "oadrResponse with no ID": lambda school, sent: wire.Response(ERROR, school.ven_id),
    "oadrCreatedEvent": lambda school, sent: wire.CreatedEvent(
        replace(ERROR, request_id=sent.request_id), school.ven_id, ()
    ),
    "eventResponse": lambda school, sent: answer(school, sent.events[0], code=460, description=ERROR.description),
}


@pytest.mark.parametrize("form", REFUSALS)
async def test_error_in_answer_to_an_event_is_shown_and_moves_the_share(make_rig, form):
    rig = await make_rig(sites=PAIR)
    school, other = await rig.schools()
    rig.utility.issue(shed_event(rig.at("10:00"), kw=500))
    assert await code(school, REFUSALS[form](school, await distribution(school))) == 200
    await asked_for(rig, other, 500)

    (record,) = await rig.store.events.open()
    shown = (await get(rig, f"events/{record.key}/sites"))["items"][0]
    assert (shown["site_id"], shown["standing"], shown["error"]) == ("S001", "dropped", "460 only SIMPLE is supported")


async def test_refused_cancellation_is_not_repeated_and_the_error_is_among_the_messages(make_rig):
    rig = await make_rig(sites=PAIR)
    school, _ = await rig.schools()
    issued = rig.utility.issue(shed_event(rig.at("10:00"), kw=500))
    await rig.dispatch(school)
    rig.utility.cancel(issued)
    await school.send(REFUSALS["oadrResponse"](school, await distribution(school)))
    assert await is_idle(school)
    assert "460 only SIMPLE is supported" in [
        each["error"] for each in (await get(rig, "sites/S001/messages"))["items"]
    ]


async def test_error_about_another_message_or_an_earlier_version_refuses_no_event(make_rig):
    rig = await make_rig(sites=relayed(1))
    school = await rig.school()
    issued = rig.utility.issue(temperature_event(rig.at("10:00")))
    first = await distribution(school)
    rig.utility.modify(issued, priority=1)

    async def modified():
        return (await distribution(school)).events[0].modification_number

    await eventually(modified)
    for request_id in (first.request_id, school.received_of(wire.RegisterReport)[0].request_id):
        await school.send(wire.Response(replace(ERROR, request_id=request_id), school.ven_id))
    assert [each.answer for each in await rig.store.dispatches.of_site("S001")] == [None]


async def test_roster_can_ask_for_simple_levels_for_a_2b_school(make_rig):
    rig = await make_rig(sites=[site(number, 1000) for number in (1, 2, 3, 4)])
    await save_sites(rig, replace(await rig.store.sites.table.get("S004"), signals="simple"))
    schools = await rig.schools()
    rig.utility.issue(shed_event(rig.at("10:00"), kw=2400))
    events = [await rig.dispatch(school) for school in schools]
    assert [values_of(event) for event in events] == [[600], [600], [600], [2]]
    assert [(signal.name, signal.type, signal.unit) for signal in events[-1].signals] == [("SIMPLE", "level", None)]
