"""Programs and events, and what a school's fetch or report says of an event."""

from datetime import timedelta

from broker.simulator.events import shed_event
from tests.oadr3.support.schools import interval, report_on, rest_school, shed_kw
from tests.support.admin import Admin
from tests.support.rig import PROGRAMS, eventually, site, values_of


async def answers(rig):
    """Each school's answer to the one open event, as (modification, opt_in)."""
    (record,) = await rig.store.events.open()
    latest = await rig.store.dispatches.latest(record.key)
    return {name: answer and (answer.modification, answer.opt_in) for name, (_, answer) in latest.items()}


async def dispatched(rig, count):
    async def all_there():
        return await rig.store.events.open() and len(await answers(rig)) == count

    await eventually(all_there)


async def test_a_school_sees_only_its_own_and_may_filter_and_page_but_not_write(make_rig3):
    rig = await make_rig3()
    old, new = await rest_school(rig, "S001"), await rest_school(rig, "S002")
    rig.utility.issue(shed_event(rig.at("10:00", days=1), kw=400))
    rig.utility.issue(shed_event(rig.at("23:00"), kw=200, duration=timedelta(hours=10)))  # over midnight in UTC
    await old.dispatch(100)
    await old.dispatch(50)
    await new.dispatch(300)
    await new.dispatch(150)
    rig.advance_to(rig.at("08:30", days=1))

    listed = await old.get("/events")
    assert [shed_kw(each) for each in listed] == [[50], [100], []]
    assert {each["objectType"] for each in listed} == {"EVENT"}
    assert all(each["targets"] == [{"type": "VEN_NAME", "values": ["VEN_S001"]}] for each in listed)
    assert listed[-1]["reportDescriptors"][0]["payloadType"] == "USAGE"
    assert await old.get("/events?skip=1&limit=1") == listed[1:2]
    assert await old.get("/events?limit=0") == await old.get("/events?skip=3") == []
    assert await old.get("/events?targetType=GROUP&targetValues=south&targetValues=north&dateStart=x") == listed
    assert await old.get("/events?targetType=VEN_NAME&targetValues=VEN_S002") == []
    assert await old.get("/events?programID=cycle") == await new.get("/events?targets=VEN_S001") == []
    assert len(await new.get("/events?programID=shed&targets=other,VEN_S002&active=true")) == 3
    for event in listed:
        assert await old.get(f"/events/{event['id']}") == event
        await new.get(f"/events/{event['id']}", 404)
        await new.call("POST", "/reports", report_on(event, interval(None, "OPERATING_STATE", "IDLE_OPTED_OUT")), 404)
    for query in ("limit=51", "skip=-1", "limit=x", "active=maybe"):
        assert query.partition("=")[0] in (await new.get(f"/events?{query}", 400))["detail"]

    for school in (old, new):
        assert [each["programName"] for each in await school.get("/programs")] == ["shed"]
        assert (await school.get("/programs/shed"))["id"] == "shed"
        await school.get("/programs/cycle", 404)
        await school.call("POST", "/events", listed[0], 403)
        await school.call("DELETE", f"/events/{listed[0]['id']}", status=403)
        await school.call("PUT", "/programs/shed", {"programName": "mine"}, 403)
        await school.call("PATCH", "/events", {}, 405)
        await school.get("/nothing", 404)


async def test_to_fetch_is_to_accept_and_a_school_that_does_not_loses_its_share(make_rig3):
    rig = await make_rig3()
    prompt, late = await rest_school(rig, "S002"), await rest_school(rig, "S001")
    event = rig.utility.issue(shed_event(rig.at("11:00"), kw=400))
    await dispatched(rig, 2)
    await late.get("/events?skip=1")
    await late.get("/programs")
    first = await prompt.dispatch(300)
    assert await answers(rig) == {"S001": None, "S002": (0, True)}
    (record,) = await rig.store.events.open()
    shown = (await Admin(rig).get(f"events/{record.key}/sites"))["items"]
    assert [each["site_id"] for each in shown if each["fetched"]] == ["S002"]

    rig.advance_to("09:30")
    second = await prompt.dispatch(400)
    assert (second["id"], second["createdDateTime"]) == (first["id"], first["createdDateTime"])
    assert second["modificationDateTime"] > first["modificationDateTime"]
    assert (await answers(rig))["S002"] == (1, True)
    assert not await rig.store.outbox.of("S002").all()

    await prompt.call("POST", "/reports", report_on(second, interval(None, "OPERATING_STATE", "NORMAL")))
    rig.utility.cancel(event)

    async def gone():
        return not await prompt.dispatches()

    await eventually(gone)
    await prompt.get(f"/events/{first['id']}", 404)
    assert not await rig.store.outbox.of("S002").all()
    assert [each.kind for each in await rig.store.journal.of("S002")].count("GET /events") == 3  # no idle poll


async def test_an_opted_out_state_withdraws_the_school_and_no_fetch_undoes_that(make_rig3):
    rig = await make_rig3()
    old, new, other = await rest_school(rig, "S001"), await rest_school(rig, "S002"), await rig.school("S003")
    rig.utility.issue(shed_event(rig.at("09:30"), kw=1000))
    event = await old.dispatch(100)
    await new.dispatch(300)

    await old.call("POST", "/reports", report_on(event, interval(None, "OPERATING_STATE", "RUNNING_OPTED_OUT")))
    await old.get("/events")
    await rig.dispatch(other, lambda event: values_of(event)[0] > 600)
    assert (await answers(rig))["S001"][1] is False

    standing = await new.standing_event()
    await new.call(
        "POST", "/reports", report_on(standing, interval(rig.at("08:00"), "OPERATING_STATE", "IDLE_OPTED_OUT"))
    )
    assert (await answers(rig))["S002"][1] is True
    timeless = interval(None, "OPERATING_STATE", "IDLE_OPTED_OUT") | {"id": 7}
    await new.call("POST", "/reports", report_on(standing, timeless))
    await rig.dispatch(other, lambda event: values_of(event) == [1000])


async def test_a_programme_may_demand_a_report_in_place_of_a_fetch(make_rig3):
    policy = [PROGRAMS[0] | {"openadr3": {"schools": {"acknowledgement": "SHED_ACK"}}}]
    rig = await make_rig3(policy=policy, sites=[site(1, profile="3.0.1"), site(2, profile="3.1", signals="simple")])
    old, new = await rest_school(rig, "S001"), await rest_school(rig, "S002")
    rig.utility.issue(shed_event(rig.at("10:00"), kw=200))
    event, levels = await old.dispatch(100), await new.dispatch()
    assert event["reportDescriptors"][0]["payloadType"] == "SHED_ACK"
    assert repr(levels["intervals"][0]["payloads"]) == "[{'type': 'SIMPLE', 'values': [2]}]"
    assert await answers(rig) == {"S001": None, "S002": None}

    await old.call("POST", "/reports", report_on(event, interval(None, "SHED_ACK", True) | {"id": 99}))
    assert await answers(rig) == {"S001": (0, True), "S002": None}
    await new.call("POST", "/reports", report_on(levels, interval(None, "SHED_ACK", False)))
    await old.dispatch(200)
