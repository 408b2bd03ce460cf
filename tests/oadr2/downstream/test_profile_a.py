"""2.0a schools, served beside 2.0b."""

from dataclasses import replace

from broker.oadr2 import wire
from broker.simulator.events import plain_event, shed_event, temperature_event
from tests.support.rig import eventually, site, values_of
from tests.support.vtn import ALONE, OUT, answer, asked_for, cancelled, code, relayed, rule


@rule(7, 9, 113, 506)
async def test_share_is_told_as_a_simple_level_and_an_opt_out_is_heeded(make_rig):
    rig = await make_rig(sites=[site(1, 1000), site(2, 1000)])
    old, new = await rig.school("S001", profile="2.0a"), await rig.school("S002")
    rig.utility.issue(shed_event(rig.at("10:00"), 1000))
    event = await rig.dispatch(old)
    (signal,) = event.signals
    assert (signal.name.upper(), signal.type, values_of(event), signal.current_value) == ("SIMPLE", "level", [2], 0)
    await asked_for(rig, new, 500)
    body = wire.encode(wire.RequestEvent("asked", old.ven_id), profile="2.0a")
    assert wire.decode((await rig.post("/OpenADR2/Simple/EiEvent", body)).body).profile == "2.0a"

    rig.advance_to("10:00")
    assert (await old.request_events())[0].signals[0].current_value == 2
    assert await code(old, answer(old, event, modification_number=1)) == 450
    await old.answer(event, OUT)
    await asked_for(rig, new, 1000)


@rule(7, 69)
async def test_utilitys_own_simple_signal_is_passed_on_alone_whatever_its_type(make_rig):
    rig = await make_rig(sites=relayed(1))
    school = await rig.school(profile="2.0a")
    event = temperature_event(rig.at("10:00"), 26)
    simple = plain_event(event.start, (3, 2), event.duration, type=wire.SignalType.PRICE)
    issued = rig.utility.issue(replace(event, signals=(*event.signals, *simple.signals)))
    got = await rig.dispatch(school)
    assert (len(got.signals), values_of(got)) == (1, [3, 2])
    rig.utility.cancel(issued)
    await cancelled(rig, school)
    assert await school.request_events() == ()


@rule(506)
async def test_push_school_needs_only_the_roster_and_is_told_each_step_and_the_end(make_rig):
    rig = await make_rig(start=False)
    school = await rig.school(profile="2.0a", join=False)
    rig.sites = relayed(1, profile="2.0a", push_url=await rig.serve(school.handle, "S001"))
    await rig.start()
    school.address, school.link = rig.sites[0]["push_url"], await rig.link(rig.url.removesuffix("/2.0b"), "S001")
    event = temperature_event(rig.at("10:00"))
    rig.utility.issue(replace(event, signals=plain_event(event.start, (1, 3), event.duration).signals))
    await rig.dispatch(school)
    for now, level in (("10:00", 1), ("11:00", 3)):
        rig.advance_to(now)
        await eventually(lambda level=level: school.event.signals[0].current_value == level)
    rig.advance_to("12:00")
    await eventually(lambda: school.received[-1].events == ())


async def test_only_a_request_for_events_turns_a_registered_school_into_a_2a_one(make_rig):
    rig = await make_rig(settings=ALONE)
    new, old = await rig.school(), await rig.school(profile="2.0a", join=False)
    assert await code(old, answer(old, temperature_event(rig.at("10:00")))) == 452
    assert (await rig.store.registrations.table.get("S001")).id == new.registration_id
    await old.request_events()
    assert (await rig.store.registrations.table.get("S001")).profile == "2.0a"
    assert await code(old, wire.RequestEvent("asked", "VEN_NOBODY")) == 452
