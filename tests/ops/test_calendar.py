"""Days declared, and the policy reloaded, while the broker runs."""

from dataclasses import replace
from datetime import date, timedelta

from broker.cli.serving.assembly import running
from broker.files.configuration import load_configuration
from broker.simulator.events import shed_event
from tests.ops.console.browsing import MARKUP, confirm, fill, press, shows
from tests.support.admin import PAID, Admin, as_user, played_shed
from tests.support.rig import eventually, free_address, site
from tests.support.upstream import IN, OUT

COUNTIES = [site(1, 200, group="north"), site(2, 600, group="north"), site(3, 1200, group="south")]
IN_TERM = [PAID[0] | {"school_days": {}}]


async def until(read, expected):
    async def check():
        assert await read() == expected
        return True

    await eventually(check)


async def test_dispatches_the_answer_and_the_utilitys_opts_follow_a_typhoon_and_its_withdrawal(make_rig):
    rig = await make_rig(policy=IN_TERM, sites=COUNTIES)
    api, _ = Admin(rig), await rig.schools()
    event = rig.utility.issue(shed_event(rig.at("10:00", 1), kw=400))
    (key,) = await eventually(lambda: api.items("events", "event_key"))

    async def standing():
        rows = (await api.get(f"events/{key}/sites"))["items"]
        shares = {row["site_id"]: row["values"][-1] for row in rows if row["standing"] in ("waiting", "taking_part")}
        answer = rig.utility.answer_to(event)
        return (
            shares,
            answer and answer.opt_type,
            [each.start for opt in rig.utility.opts.values() for each in opt.windows],
        )

    everyone = ({"S001": 40, "S002": 120, "S003": 240}, IN, [])
    await until(standing, everyone)
    typhoon = {"kind": "closed", "first_day": "2027-06-16"}
    await api("POST", "calendar", typhoon | {"groups": ["south"]})
    await until(standing, ({"S001": 100, "S002": 300}, IN, []))
    assert await api.items(f"events/{key}/sites", "reason", q="S003") == ["no_school"]
    await api("POST", "calendar", typhoon)
    await until(standing, ({}, OUT, [rig.at("00:00", 1)]))
    await api("DELETE", "calendar/2027-06-16")
    await api("DELETE", "calendar/2027-06-16", group="south")
    await until(standing, everyone)

    await api("POST", "calendar", {"kind": "open", "first_day": "2027-06-19", "groups": ["north"]})
    await rig.restart()
    saturday = {"program": "shed", "drill": False, "start": "2027-06-19T10:00"}
    preview = await api("POST", "events/preview", saturday | {"intervals": [{"duration": "PT1H", "value": 400}]})
    assert preview["schools"] == 2


async def test_a_day_declared_afterwards_leaves_the_baselines_of_its_group(make_rig):
    rig = await make_rig(policy=IN_TERM, sites=COUNTIES)
    api, key = Admin(rig), await played_shed(rig)

    async def delivered():
        return {row["site_id"]: row["delivered_kwh"] for row in (await api.get(f"events/{key}/sites"))["items"]}

    await api("POST", "calendar", {"kind": "closed", "first_day": "2027-06-14", "groups": ["south"]})
    await until(delivered, {"S001": None, "S002": 300, "S003": None})  # Yesterday was its only day with readings.
    await api("DELETE", "calendar/2027-06-14", group="south")
    await until(delivered, {"S001": None, "S002": 300, "S003": 100})


async def test_a_bad_declaration_is_refused_and_a_county_declares_only_for_itself(make_rig):
    rig = await make_rig(sites=COUNTIES)
    api, county = Admin(rig), await as_user(rig, "operator", "north")
    typhoon = {"kind": "closed", "first_day": "116/6/16"}
    for bad in (
        {"groups": ["nroth"]},
        {"groups": [""]},
        {"first_day": "2072-06-16"},
        {"first_day": "2027-02-30"},
        {"last_day": "2027-06-15"},
        {"last_day": "2028-06-15"},
        {"note": "\ud800"},
    ):
        assert (await api.refusal(422, "POST", "calendar", typhoon | bad))[0] in bad
    await api.refusal(404, "DELETE", "calendar/2027-06-16")
    await api("POST", "calendar", typhoon)
    for groups in ([], ["south"], ["north", "south"]):
        await county.refusal(403, "POST", "calendar", typhoon | {"groups": groups})
    await county.refusal(403, "DELETE", "calendar/2027-06-16")
    await county("POST", "calendar", typhoon | {"groups": ["north"], "last_day": "2027-06-17", "note": "颱風"})
    assert await county.items("calendar", "group") == ["north", None, "north"]
    entry = (await api.get("audit"))["items"][0]
    assert (entry["user"], entry["subject"]) == ("operator north", "2027-06-16..2027-06-17")
    assert entry["detail"] == "no school for north; 颱風"


async def test_a_changed_policy_reaches_every_process_and_a_bad_one_is_refused(make_rig):
    rig = await make_rig(policy=PAID, process=True)
    api, file = Admin(rig), rig.files.folder / "policy.yaml"
    await rig.schools()
    event = rig.utility.issue(shed_event(rig.clock.now().replace(microsecond=0) + timedelta(days=1), kw=400))
    await eventually(lambda: rig.utility.answer_to(event).opt_type is IN if rig.utility.answer_to(event) else None)
    before = await api.get("policy")

    file.write_text(file.read_text().replace("strategy", "stratgy"))

    async def refusal():
        return (await api.get("overview"))["policy_refusal"]

    assert "stratgy" in (await eventually(refusal))["text"]
    assert await rig.metric("policy_refused") == 1
    rig.files.write(rig.settings, [PAID[0] | {"id": "shde"}], rig.sites)
    assert "still has schools" in (await api.refusal(422, "POST", "policy/reload"))[1]
    assert (await api.get("policy"))["digest"] == before["digest"]
    assert await api.items("programs", "program") == ["shed"]

    rig.files.write(rig.settings, [PAID[0] | {"longest_event": "PT5M"}], rig.sites)
    await eventually(lambda: rig.utility.answer_to(event).opt_type is OUT)  # The worker, in a child process, says so.
    assert not await refusal()
    trail = (await api.get("audit"))["items"]
    assert [entry["action"] for entry in trail[:3]] == ["policy.reload", "policy.refuse", "policy.refuse"]
    assert trail[0]["detail"] == "shed: longest_event"


async def test_a_second_replica_follows_the_calendar_and_the_policy_and_the_reload_is_audited_once(make_rig):
    rig = await make_rig(policy=PAID)
    configuration = load_configuration(rig.files.config)
    ops = configuration.settings.ops.model_copy(update={"listen": free_address()})
    settings = rig.context.settings.model_copy(update={"ops": ops})
    async with running(replace(configuration, settings=settings), roles=(), clock=rig.clock) as second:
        await Admin(rig)("POST", "calendar", {"kind": "closed", "first_day": "2027-06-16"})
        rig.files.write(rig.settings, [PAID[0] | {"rate_per_kwh": 12}], rig.sites)
        for programs in (rig.context.programs, second.context.programs):
            await eventually(lambda programs=programs: programs["shed"].rate_per_kwh == 12)
            assert "without school" in programs["shed"].why_closed(date(2027, 6, 16))
    assert (await Admin(rig).items("audit", "action")).count("policy.reload") == 1


async def test_the_console_declares_and_withdraws_a_day(make_rig, open_console):
    page = await open_console(await make_rig(sites=COUNTIES), "calendar")
    await press(page, "Declare a day")
    await fill(page, note=MARKUP)
    await page.get_by_label("south").check()
    await confirm(page, "Save")
    await shows(page, "15 June 2027", MARKUP, "No school", "south")
    await confirm(page, "Withdraw", opener="Withdraw")
    await shows(page, "No day is declared.")
