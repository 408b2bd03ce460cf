"""Reports, vens and resources."""

import json
from datetime import timedelta

import pytest

from tests.oadr3.support.schools import interval, report_on, rest_school
from tests.support.rig import QUARTER, eventually

NO_UTILITY = {"upstream": None}


async def kwh(rig, site_id):
    stored = await rig.store.readings.intervals(site_id, rig.at("00:00").timestamp(), rig.at("23:00").timestamp())
    return [(each.kwh, each.quality) for each in stored]


async def test_reports_belong_to_the_token_are_bounded_and_expire(make_rig3):
    rig = await make_rig3(NO_UTILITY | {"limits": {"reports": 3}})
    old, new = await rest_school(rig, "S001"), await rest_school(rig, "S002")
    standing = await new.standing_event()
    posted = []
    for number in range(4):
        report = report_on(standing, interval(rig.at("08:00") + number * QUARTER, "USAGE", 10 + number))
        posted.append(await new.call("POST", "/reports", report | {"clientID": "VEN_S001", "clientName": "VEN_S001"}))
    assert {each["clientID"] for each in posted} == {"VEN_S002"}
    assert await new.get(f"/reports?programID=shed&eventID={standing['id']}") == posted[1:]
    assert await new.get("/reports?clientName=other") == await old.get("/reports?clientName=VEN_S001") == []
    path = f"/reports/{posted[3]['id']}"
    for method in ("GET", "PUT", "DELETE"):
        await old.call(method, path, report, 404)

    changed = await new.call("PUT", path, report_on(standing, interval(rig.at("08:45"), "USAGE", 14)))
    assert await new.get(path) == changed == await new.call("DELETE", path)
    await new.get(path, 404)
    assert await kwh(rig, "S002") == [(pytest.approx(each), "measured") for each in (10, 11, 12, 14)]
    assert await kwh(rig, "S001") == []

    rig.clock.advance(timedelta(hours=2))
    assert await new.get("/reports") == []
    assert await rig.store.db.call("TTL", "oadr:objects:reports:S002") > 0


async def test_a_bad_report_is_refused_with_the_field_and_the_cause_and_spoils_no_good_reading(make_rig3):
    rig = await make_rig3(NO_UTILITY | {"limits": {"body_bytes": 200_000, "intervals": 100}})
    school = await rest_school(rig, "S001")
    standing = await school.standing_event()
    good = interval(rig.at("08:00"), "USAGE", 10)
    compact = good | {"payloads": [{"type": "USAGE", "values": [1] * 101}]}
    for body, status, words in [
        (b'{"eventID": ', 400, "line 1"),
        (b"[" * 5000, 400, "16"),
        (b" " * 200_001, 413, "200000"),
        ({"eventID": standing["id"], "resources": []}, 400, "clientName"),
        (report_on(standing, interval(rig.at("08:00"), "USAGE", "ten")), 400, "intervals[0].payloads[0].values[0]"),
        (report_on(standing, interval(None, "USAGE", 1) | {"id": 7}), 400, "intervals[0]"),
        (report_on(standing, interval(None, "USAGE", 1)), 400, "USAGE"),
        (report_on(standing, compact), 400, "100"),
        (report_on(standing, good, interval(rig.at("08:00", days=400), "USAGE", 1)), 400, "refused: 1"),
    ]:
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        assert words in (await school.call("POST", "/reports", status=status, data=data))["detail"]
    assert await kwh(rig, "S001") == [(10, "measured")]
    assert await school.get("/reports") == []

    # Read by leniency, and written back as 3.0.1 must be.
    compact = interval(rig.at("08:15"), "USAGE", 0, "PT30M") | {"payloads": [{"type": "USAGE", "values": [11, 12]}]}
    descriptors = {"payloadDescriptors": [{"payloadType": "SETPOINT", "units": "CELCIUS"}]}
    reply = await school.call("POST", "/reports", report_on(standing, compact) | descriptors)
    assert len(reply["resources"][0]["intervals"]) == 2
    assert [value for value, _ in await kwh(rig, "S001")] == [10, 11, 12]
    await eventually(lambda: rig.metric("repairs_total", face="downstream", repair="unit_spelling"))


@pytest.mark.parametrize(("site_id", "other_id"), [("S001", "S002"), ("S002", "S001")])
async def test_a_school_claims_its_ven_and_keeps_resources_under_it(make_rig3, site_id, other_id):
    rig = await make_rig3(NO_UTILITY)
    school, other = await rest_school(rig, site_id), await rest_school(rig, other_id)
    other.version = school.version
    (before,) = await school.get("/vens")
    claim = {"objectType": "VEN_VEN_REQUEST", "venName": "gateway", "targets": [{"type": "GROUP", "values": ["x", 7]}]}
    ven = await school.call("POST", "/vens", claim)
    assert (ven["id"], ven["venName"], ven["targets"]) == (before["id"], "gateway", before["targets"])
    await school.call("POST", "/vens", claim, 409)
    assert await school.get("/vens?venName=gateway") == [ven]
    assert len(await school.get("/events?targetType=VEN_NAME&targetValues=gateway&targets=gateway")) == 1
    assert await other.get("/vens?venName=gateway") == []
    for method in ("GET", "PUT", "DELETE"):
        await other.call(method, f"/vens/{ven['id']}", claim, 404)

    path = f"/vens/{ven['id']}/resources" if school.version == "3.0.1" else "/resources"
    hall, gym = [
        await school.call("POST", path, {"resourceName": name, "venID": ven["id"]}) for name in ("hall", "gym")
    ]
    await school.call("POST", path, {"resourceName": "gym"}, 409)
    await school.call("PUT", f"{path}/{hall['id']}", {"resourceName": "gym"}, 409)
    await school.call("POST", path, {"resourceName": "pool", "venID": f"VEN_{other_id}"}, 404)
    await other.get(f"{path}/{gym['id']}", 404)
    assert (await school.get(path), await school.get(f"{path}?resourceName=gym")) == ([hall, gym], [gym])

    standing = await school.standing_event()
    report = report_on(standing, interval(rig.at("08:00"), "USAGE", 10), resource="hall")
    report["resources"] += report_on(standing, interval(rig.at("08:00"), "USAGE", 5), resource="gym")["resources"]
    await school.call("POST", "/reports", report)
    await school.call("DELETE", f"{path}/{gym['id']}")
    await school.call("POST", "/reports", report_on(standing, interval(rig.at("08:15"), "USAGE", 11), resource="hall"))
    assert await kwh(rig, site_id) == [(15, "measured"), (11, "measured")]

    await school.call("DELETE", f"/vens/{ven['id']}")
    assert (await school.get("/vens"), await school.get(path)) == ([before], [])


async def test_deleting_the_ven_forgets_resources_that_were_only_reported(make_rig3):
    rig = await make_rig3(NO_UTILITY)
    school = await rest_school(rig, "S002")
    standing = await school.standing_event()
    for start, name in (("08:00", "meter"), ("08:15", "renamed")):
        await school.call("POST", "/reports", report_on(standing, interval(rig.at(start), "USAGE", 10), resource=name))
        await school.call("DELETE", "/vens/VEN_S002")
    assert await kwh(rig, "S002") == [(10, "measured")] * 2


async def test_faster_readings_are_asked_for_during_events_and_add_up(make_rig3):
    rig = await make_rig3(NO_UTILITY)
    school = await rest_school(rig, "S002")
    standing = await school.standing_event()
    steps = {each["type"]: each["values"] for each in standing["intervals"][0]["payloads"]}
    assert steps == {"READING_INTERVAL_SECONDS": [900], "EVENT_READING_INTERVAL_SECONDS": [300]}
    fast = [interval(rig.at(start), "USAGE", 4, "PT5M") for start in ("08:15", "08:20", "08:25")]
    for each in (interval(rig.at("08:00"), "USAGE", 10), *fast):
        await school.call("POST", "/reports", report_on(standing, each))
    assert await kwh(rig, "S002") == [(10, "measured"), (12, "measured")]


async def test_a_report_that_says_when_it_was_made_shows_a_wrong_clock(make_rig3):
    rig = await make_rig3(NO_UTILITY)
    school = await rest_school(rig, "S002")
    standing = await school.standing_event()
    for moment in ("09:00", "09:15", "09:30"):
        rig.advance_to(moment)
        its_time = rig.at(moment) - timedelta(hours=8)
        report = report_on(standing, interval(its_time - QUARTER, "USAGE", 10))
        await school.call("POST", "/reports", report | {"createdDateTime": its_time.isoformat()})
    stored = await rig.store.readings.intervals("S002", rig.at("09:00").timestamp(), rig.at("09:30").timestamp())
    assert [each.kwh for each in stored] == [10, 10]


@pytest.mark.parametrize("site_id", ["S001", "S002"])
async def test_extreme_values_are_taken_or_refused_and_never_spoil_the_list(make_rig3, site_id):
    rig = await make_rig3(NO_UTILITY)
    school = await rest_school(rig, site_id)
    standing = await school.standing_event()
    starts = ["0001-01-01T00:00:00Z", "0001-01-01T00:00:01+14:00", "1969-12-31T00:00:00Z", "9999-12-31T23:59:59-12:00"]
    periods = [{"start": start, "duration": "PT15M"} for start in starts]
    periods += [{"start": "2027-06-15T00:00:00Z", "duration": each} for each in ("P9999Y", "-PT1H", "PT0S", "P364D")]
    periods += [{"duration": "PT15M"}, {"start": "9999-12-31T23:50:00Z", "duration": "PT1M"}]
    cases = [(period, [1]) for period in periods]
    usual = {"start": "2027-06-15T00:00:00Z", "duration": "PT15M"}
    cases += [(usual, values) for values in ([], [10**300], [-1.7e308], [True], [None], [{"x": 1, "y": 2}], ["\0"])]
    for payload_type in ("USAGE", "READING", "PRIVATE"):
        for period, values in cases:
            row = {"id": 0, "intervalPeriod": period, "payloads": [{"type": payload_type, "values": values}]}
            assert (await school.request("POST", "/reports", report_on(standing, row))).status in (201, 400), row
    for school.version in ("3.0.1", "3.1"):
        assert await school.get("/reports")


async def test_mean_power_stands_in_for_energy_that_has_not_come(make_rig3):
    rig = await make_rig3(NO_UTILITY)
    school = await rest_school(rig, "S002")
    standing = await school.standing_event()
    for start, payload_type, value in [
        ("08:00", "USAGE", 10),
        ("08:00", "DEMAND", 60),
        ("08:15", "DEMAND", 60),
        ("08:15", "USAGE", 11),
        ("08:30", "DEMAND", 48),
    ]:
        await school.call("POST", "/reports", report_on(standing, interval(rig.at(start), payload_type, value)))
    assert [value for value, _ in await kwh(rig, "S002")] == [10, 11, 12]
