"""Schools, the roster and opt-outs, through the API."""

from urllib.parse import quote

from broker.oadr2 import wire
from broker.simulator.events import shed_event
from tests.support.admin import Admin
from tests.support.rig import PROGRAMS, QUARTER, eventually, site, values_of

HEADER = "site_id,name,ven_id,program,capacity_kw\n"
ROSTER = f"{HEADER}S001,第1國小,VEN_S001,shed,250\nS002,第2國小,VEN_S002,shed,600\nS004,臺東國小,V4,cycle,80\n".encode()


async def test_schools_are_searched_filtered_sorted_and_paged(make_rig):
    rig = await make_rig(sites=[site(1, 300, name="臺北國小"), site(2, 100, group="north"), site(3, 200, "cycle")])
    api = Admin(rig)
    await rig.school("S002")
    for query, expected in [
        ({"q": "台北 ｓ００１"}, ["S001"]),
        ({"link": "online"}, ["S002"]),
        ({"link": "unregistered", "program": "shed"}, ["S001"]),
        ({"group": "north"}, ["S002"]),
        ({"sort": "capacity_kw", "descending": True, "offset": 1, "limit": 1}, ["S003"]),
    ]:
        assert await api.items("sites", "site_id", **query) == expected


async def test_a_school_is_added_edited_retired_and_brought_back_with_an_audit_trail(api):
    odd = "北/07 #?%"
    address = f"sites/{quote(odd, safe='')}"
    await api("POST", "sites", site(4) | {"site_id": odd}, status=201)
    assert (await api.refusal(409, "POST", "sites", site(5) | {"site_id": odd}))[0] == "site_id"
    assert "belongs to" in (await api.refusal(409, "PATCH", address, {"ven_id": "VEN_S001"}))[1]
    assert (await api.refusal(422, "PATCH", address, {"capacity_kw": "2OO"}))[0] == "capacity_kw"
    assert (await api.refusal(422, "PATCH", address, {"site_id": "S9"}))[0] == "site_id"
    edited = await api("PATCH", address, {"capacity_kw": 75.5, "excluded_dates": ["116/6/21"]})
    assert (edited["name"], edited["capacity_kw"], edited["excluded_dates"]) == ("第4國小", 75.5, ["2027-06-21"])
    assert (await api("DELETE", address))["link"] == "retired"
    assert await api.items("sites", "site_id", link="retired") == [odd]
    assert (await api.get(f"{address}/messages"))["total"] == 0
    assert (await api("PATCH", address, {"retired": False}))["link"] == "unregistered"
    assert await api.items("audit", "action") == ["site.edit", "site.retire", "site.edit", "site.add", "roster.import"]
    assert (await api.items("audit", "detail"))[2].startswith("capacity_kw: 200 → 75.5")


async def test_the_plan_lock_holds_unless_overridden(make_rig):
    api = Admin(await make_rig(policy=[PROGRAMS[0] | {"plan_lock": "05-01..10-31"}, *PROGRAMS[1:]]))
    field, cause = await api.refusal(409, "PATCH", "sites/S001", {"program": "cycle"})
    assert field == "program"
    assert cause.endswith("during its season (05-01..10-31); override_plan_lock allows it")
    moved = (await api.get("roster")).replace(b",shed,", b",cycle,")
    errors = (await api("POST", "roster/preview", moved, status=409))["errors"]
    assert [(each["field"], each["cause"][:4]) for each in errors] == [("program", f"S00{n}") for n in (1, 2, 3)]
    assert (await api("POST", "roster/preview", moved, override_plan_lock=True))["changed"] == 3
    assert (await api("PATCH", "sites/S001", {"program": "cycle"}, override_plan_lock=True))["program"] == "cycle"


async def test_an_import_applies_exactly_what_was_previewed(api):
    preview = await api("POST", "roster/preview", ROSTER, retire_missing=True)
    changes = [(each["site_id"], each["kind"]) for each in preview["changes"]["items"]]
    assert changes == [("S003", "retired"), ("S001", "changed"), ("S004", "added")]
    assert preview["shut_out"] == 0  # The file has no column of fingerprints, so they stay.
    blanked = f"{HEADER.strip()},fingerprint\nS001,a,VEN_S001,shed,200,\n".encode()
    assert (await api("POST", "roster/preview", blanked))["shut_out"] == 1
    await api.refusal(409, "POST", "roster", ROSTER, confirm=preview["confirm"])
    await api("POST", "sites", site(5))
    await api.refusal(409, "POST", "roster", ROSTER, confirm=preview["confirm"], retire_missing=True)
    assert await api.items("sites", "site_id") == ["S001", "S002", "S003", "S005"]
    confirm = (await api("POST", "roster/preview", ROSTER, retire_missing=True))["confirm"]
    counts = await api("POST", "roster", ROSTER, confirm=confirm, retire_missing=True)
    assert not any(counts.pop("ignored").values())
    assert counts == {"added": 1, "changed": 1, "retired": 2, "unchanged": 1}
    assert await api.items("sites", "capacity_kw") == [250, 600, 80]
    for format in ("csv", "xlsx"):
        assert (await api("POST", "roster/preview", await api.get("roster", format=format)))["unchanged"] == 5


async def test_a_bad_roster_lists_every_bad_row(api):
    answer = await api("POST", "roster/preview", f"{HEADER}A,a,VA,shed,2OO\nB,b,VB,shedd,5\n".encode(), status=422)
    assert [(each["row"], each["field"]) for each in answer["errors"]] == [(2, "capacity_kw"), (3, "program")]


async def test_a_school_is_asked_to_re_register_and_then_to_unregister(rig, api):
    await api.refusal(409, "POST", "sites/S001/re-register")
    school = await rig.school()
    await api("POST", "sites/S001/re-register")
    await school.sync()
    assert len(school.received_of(wire.RequestReregistration)) == 1
    await api("POST", "sites/S001/unregister")
    await school.sync()
    assert (await api.get("sites/S001"))["link"] == "unregistered"


async def test_a_schools_readings_and_raw_messages_are_shown(rig, api):
    school = await rig.school()
    await school.report(rig.at("08:00"), QUARTER, 10, 20)
    load = (await api.get("sites/S001/readings"))["load"]
    assert (load["start"], load["measured_kw"][31:35]) == ("2027-06-14T16:00:00Z", [None, 40, 80, None])
    assert not any((await api.get("sites/S001/readings", day="116/6/14"))["load"]["measured_kw"])
    assert "oadrUpdateReport" in (await api.items("sites/S001/messages", "received"))[0]

    async def in_the_overview():
        assert (await api.get("overview"))["load"]["measured_kw"][31:35] == [None, 40, 80, None]
        return True

    await eventually(in_the_overview)
    shed = (await api.get("overview"))["programs"][0]
    assert (shed["schools"]["online"], shed["available_kw"], shed["capacity_kw"]) == (1, 200, 2000)


async def test_opt_outs_add_up_move_a_share_and_can_be_withdrawn(rig, api):
    _, second, _ = await rig.schools()
    rig.utility.issue(shed_event(rig.at("10:00"), kw=900))
    today = await api("POST", "opt-outs", {"first_day": "2027-06-15", "from_time": "10:30"}, site_id="S001")
    await api("POST", "opt-outs", {"first_day": "116/6/21", "last_day": "116/6/22"}, site_id="S001")
    assert await api.items("opt-outs", "end", site_id="S001") == ["2027-06-15T16:00:00Z", "2027-06-22T16:00:00Z"]
    await rig.dispatch(second, lambda event: values_of(event) == [300])
    await api("DELETE", f"opt-outs/{today['opt_id']}", site_id="S001")
    assert await api.items("opt-outs", "start", site_id="S001") == ["2027-06-20T16:00:00Z"]
    for status, field, body, subject in [
        (404, "site_id", {"first_day": "2027-06-16"}, {"site_id": "S009"}),
        (422, "site_id", {"first_day": "2027-06-16"}, {}),
        (422, "first_day", {"first_day": "2027-06-14"}, {"site_id": "S001"}),
        (422, "first_day", {"first_day": "2027-02-30"}, {"site_id": "S001"}),
        (422, "last_day", {"first_day": "2027-06-17", "last_day": "2027-06-16"}, {"site_id": "S001"}),
        (409, "first_day", {"first_day": "2027-06-21", "last_day": "2027-06-22"}, {"site_id": "S001"}),
    ]:
        assert (await api.refusal(status, "POST", "opt-outs", body, **subject))[0] == field


async def test_a_programmes_opt_out_reaches_the_utility_and_so_does_its_withdrawal(rig, api):
    opt = await api("POST", "opt-outs", {"first_day": "2027-06-16"}, program="shed")
    (told,) = (await eventually(lambda: rig.utility.opts)).values()
    assert [window.start for window in told.windows] == [rig.at("00:00", 1)]
    assert await api.items("opt-outs", "source", site_id="S001") == ["program"]
    await api("DELETE", f"opt-outs/{opt['opt_id']}", program="shed")
    await eventually(lambda: not rig.utility.opts)
