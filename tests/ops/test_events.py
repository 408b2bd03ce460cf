"""Events, settlements and upkeep, through the API."""

from datetime import timedelta

from broker.oadr2 import wire
from broker.policy.dispatching.dispatch import Answer, Dispatch
from broker.policy.timeline import HOUR, Step
from broker.simulator.events import MARKET_CONTEXT, shed_event, temperature_event
from broker.store.access import audit
from broker.store.queue.work import DEAD_LETTER_AFTER, Failure
from broker.store.records.dispatches import AckState, SiteDispatch
from tests.support.admin import PAID, Admin, played_shed
from tests.support.rig import eventually, site, values_of


def hour_of(value, **fields):
    return {"intervals": [{"duration": "PT1H", "value": value}]} | fields


DRILL = hour_of(1000, program="shed", start="2027-06-15T10:00")


def is_cancelled(event):
    return event.status is wire.EventStatus.CANCELLED


async def test_a_drill_is_split_as_previewed_then_modified_and_cancelled(rig, api):
    schools = await rig.schools()
    preview = await api("POST", "events/preview", DRILL)
    assert [share["values"] for share in preview["shares"]["items"]] == [[100], [300], [600]]
    assert (await api.get("events"))["total"] == 0
    address = f"events/{(await api('POST', 'events', DRILL, status=201))['event_key']}"
    sent = [await rig.dispatch(school) for school in schools]
    assert [values_of(each) for each in sent] == [[100], [300], [600]]
    assert sent[0].is_test and sent[0].start == rig.at("10:00")

    assert (await api("POST", f"{address}/preview", hour_of(2500)))["shortfall_kw"] == 500
    await api("PUT", address, hour_of(500, start="2027-06-15T10:30"))
    await rig.dispatch(schools[0], lambda event: values_of(event) == [50] and event.start == rig.at("10:30"))
    await api.refusal(409, "POST", f"{address}/decline")
    assert (await api("POST", f"{address}/cancel"))["state"] == "cancelled"
    await rig.dispatch(schools[0], is_cancelled)
    await api.refusal(409, "PUT", address, hour_of(500))
    assert await api.items("audit", "action") == ["event.cancel", "event.modify", "event.start", "roster.import"]
    assert not rig.utility.answers


async def test_modifying_a_running_event_leaves_its_past_alone(rig, api):
    school = await rig.school("S003")
    address = f"events/{(await api('POST', 'events', DRILL))['event_key']}"
    await rig.dispatch(school)
    rig.advance_to("10:20")
    assert (await api.refusal(422, "PUT", address, hour_of(1, start="2027-06-15T10:30")))[0] == "start"
    assert (await api.refusal(422, "PUT", address, {"intervals": [{"duration": 60, "value": 1}]}))[0] == "intervals"
    intervals = (await api("PUT", address, hour_of(400)))["intervals"]
    assert intervals == [{"duration": "PT20M", "value": 1000}, {"duration": "PT40M", "value": 400}]
    await rig.dispatch(school, lambda event: values_of(event) == [1000, 400])


async def test_a_running_drill_gives_way_to_a_real_event(rig, api):
    school = await rig.school("S003")
    await api("POST", "events", hour_of(100, program="shed"))
    drill = await rig.dispatch(school)
    event = rig.utility.issue(shed_event(rig.at("09:30"), kw=1000))
    assert (await eventually(lambda: rig.utility.answer_to(event))).opt_type is wire.OptType.OPT_IN
    await school.sync()
    assert is_cancelled(school.events.pop(drill.event_id)) and values_of(school.event) == [1000]
    assert (await api.refusal(409, "POST", "events", DRILL))[0] == "start"
    entry = (await api.get("audit"))["items"][0]
    assert (entry["via"], entry["action"], entry["detail"]) == ("broker", "event.give_way", event.event_id)


async def test_a_drill_need_not_give_way_to_an_event_that_the_policy_declines(make_rig):
    rig = await make_rig(policy=[PAID[0] | {"months": [9]}])
    school, api = await rig.school("S003"), Admin(rig)
    key = (await api("POST", "events", DRILL))["event_key"]
    await rig.dispatch(school)
    event = rig.utility.issue(shed_event(rig.at("10:00")))
    assert (await eventually(lambda: rig.utility.answer_to(event))).opt_type is wire.OptType.OPT_OUT
    assert (await api("PUT", f"events/{key}", hour_of(500)))["state"] == "coming"


async def test_a_drill_for_chosen_schools_reaches_only_them(rig, api):
    schools = await rig.schools()
    drill = DRILL | hour_of(150, site_ids=["S001"])
    assert (await api("POST", "events/preview", drill))["shares"]["total"] == 1
    key = (await api("POST", "events", drill))["event_key"]
    assert values_of(await rig.dispatch(schools[0])) == [150]
    assert await api.items(f"events/{key}/sites", "site_id") == ["S001"]


async def test_a_local_event_sends_the_signal_that_the_programmes_schools_know(make_rig):
    rig = await make_rig(sites=[site(1, program="temperature")])
    school, api = await rig.school(), Admin(rig)
    rig.utility.issue(temperature_event(rig.at("10:00")))
    await rig.dispatch(school)
    await api("POST", "events", hour_of(27, program="temperature", start="2027-06-15T14:00", drill=False))
    event = await rig.dispatch(school, lambda event: values_of(event) == [27])
    assert (event.signals[0].name, event.market_context, event.is_test) == ("LOAD_CONTROL", MARKET_CONTEXT, False)
    price = {"name": "ELECTRICITY_PRICE", "type": "price"}
    await api("POST", "events", hour_of(-0.5, program="temperature", start="2027-06-15T16:00", signal=price))
    await rig.dispatch(school, lambda event: values_of(event) == [-0.5])


async def test_a_mistaken_event_is_refused_on_entry(api):
    for field, mistake in [
        ("program", {"program": "shedd"}),
        ("signal.type", {"signal": {"name": "LOAD_DISPATCH", "type": "setpont"}}),
        ("signal.type", {"signal": {"name": "SIMPLE", "type": "price"}}),
        ("signal.name", {"signal": {"name": "SIMPEL", "type": "level"}}),
        ("signal", hour_of(1, signal={"name": "SIMPLE", "type": "level"})),
        ("signal", {"program": "cycle", "signal": {"name": "ELECTRICITY_PRICE", "type": "price", "currency": "QQQ"}}),
        ("site_ids", {"site_ids": ["S009"]}),
        ("site_ids", {"site_ids": ["S001"], "program": "cycle"}),
        ("start", {"start": "2027-06-15T08:00"}),
        ("start", {"start": "0001-01-01T00:00"}),
        ("start", {"start": "9999-12-31T23:59-12:00"}),
        ("intervals", hour_of(-5)),
        ("intervals", hour_of(1e12)),
        ("intervals", hour_of(1e300)),
        ("intervals", hour_of(7, program="cycle")),
        ("intervals", {"intervals": []}),
        ("intervals", {"intervals": [{"duration": "PT0S", "value": 1}]}),
        ("intervals.0.value", hour_of("NaN")),
        ("dril", {"dril": False}),
    ]:
        assert (await api.refusal(422, "POST", "events", DRILL | mistake))[0] == field, mistake
    assert (await api.get("events"))["total"] == 0


async def test_declining_the_utilitys_event_tells_it_and_releases_the_schools(rig, api):
    school, event = await rig.school(), rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    await rig.dispatch(school)
    (key,) = await api.items("events", "event_key", state="coming")
    assert await api.items(f"events/{key}/sites", "reason", standing="left_out") == ["unregistered"] * 2
    await api.refusal(409, "POST", f"events/{key}/cancel")
    assert (await api("POST", f"events/{key}/decline"))["state"] == "declined"
    await rig.dispatch(school, is_cancelled)
    await eventually(lambda: (answer := rig.utility.answer_to(event)) and answer.opt_type is wire.OptType.OPT_OUT)


async def test_an_event_shows_who_failed_and_what_each_school_is_owed(make_rig):
    rig = await make_rig(policy=PAID)
    api, key = Admin(rig), await played_shed(rig)
    load = (await api.get(f"events/{key}"))["load"]
    assert (load["baseline_kw"][-1], load["target_kw"][-1], load["measured_kw"][-1]) == (6000, 5100, 5600)
    schools = (await api.get(f"events/{key}/sites"))["items"]
    assert [(each["site_id"], each["standing"], each["reason"], each["delivered_kwh"]) for each in schools] == [
        ("S003", "short", "share_raised", 100),
        ("S001", "dropped", "declined", None),
        ("S002", "taking_part", "share_raised", 300),
    ]
    statement = await api.get("settlements", program="shed", period="2027")
    assert [line["payment"] for line in (*statement["items"], statement["portfolio"])] == [0, 3000, 1000, 4000]
    assert await api.items("sites/S002/events", "payment") == [3000]
    assert (await api.get("sites/S002"))["budget"]["hours_used"] == 1
    assert b"S002" in await api.get("settlements/download", event_key=key)
    for field in ("period", "program"):
        assert (await api.refusal(422, "GET", "settlements/download", **{field: "june\r\n"}))[0] == field


async def test_a_school_that_was_recruited_again_stands_by_its_latest_dispatch(make_rig):
    rig = await make_rig(roles=["downstream"])  # With no worker, the dispatches stay as they are written.
    api, store, now = Admin(rig), rig.store, rig.clock.now()
    drill = {"program": "shed", "intervals": [{"duration": "PT1H", "value": 100}]}
    key = (await api("POST", "events", drill))["event_key"]
    for site_id, serial in (("S001", 1), ("S001", 2), ("S002", 2), ("S002", 1), ("S003", 1)):
        dispatch = Dispatch(site_id, serial, 0, 0, now, (Step(HOUR, 10 * serial),), now, now)
        async with store.transaction() as tx:
            store.dispatches.save(tx, key, [dispatch])
        if (site_id, serial) != ("S001", 2):
            async with store.transaction() as tx:
                store.dispatches.answer(
                    tx, SiteDispatch(key, AckState.NONE, dispatch, None), Answer(serial, 0, serial == 2, now)
                )
    page = await api.get(f"events/{key}/sites", offset=1)
    assert [(each["site_id"], each["standing"], each["values"], each["answer"]) for each in page["items"]] == [
        ("S001", "waiting", [20], None),
        ("S002", "taking_part", [20], "optIn"),
    ]
    assert (page["total"], page["standings"]["dropped"]) == (3, 1)


async def test_the_broker_leaves_the_utility_and_rejoins(rig, api):
    async def state_is(state):
        return (await api.get("utility"))["state"] == state

    await eventually(lambda: state_is("connected"))
    await api("POST", "utility/leave")
    await eventually(lambda: state_is("left"))
    assert rig.utility.registration_id is None
    await api("POST", "utility/rejoin")
    await eventually(lambda: state_is("connected"))


async def test_a_job_that_was_set_aside_is_shown_and_can_be_retried(rig, api):
    failure = Failure(DEAD_LETTER_AFTER, rig.clock.now() + timedelta(hours=1), "ZeroDivisionError()")
    async with rig.store.transaction() as tx:
        rig.store.work.failures.put(tx, "settle:gone", failure)
    assert await api.items("jobs", "error") == ["ZeroDivisionError()"]
    done = await rig.metric("jobs_total", kind="settle", outcome="done")
    await api("POST", "jobs/settle:gone/retry")

    async def ran():
        return await rig.metric("jobs_total", kind="settle", outcome="done") > done

    await eventually(ran)
    assert (await api.get("overview"))["jobs_set_aside"] == 0
    await api.refusal(404, "POST", "jobs/nonsense/retry")


async def test_the_audit_trail_keeps_the_latest_entries(api, monkeypatch):
    monkeypatch.setattr(audit, "KEPT", 2)
    for number in (4, 5, 6):
        await api("POST", "sites", site(number))
    assert await api.items("audit", "subject") == ["S006", "S005"]
