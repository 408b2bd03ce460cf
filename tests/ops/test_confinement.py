"""A user who is confined to groups sees and changes only those groups' schools, in every route there is or will be."""

import io
import json
import re
import zipfile
from unittest.mock import ANY

import pytest

from broker.ops.permissions import permission_of
from broker.ops.web import openapi
from tests.support.admin import PAID, Admin, as_user, played_shed
from tests.support.rig import site

DESCRIPTION = openapi()
OPERATIONS = [
    (method.upper(), path.removeprefix("/api/v1/"), operation)
    for path, methods in DESCRIPTION["paths"].items()
    for method, operation in methods.items()
    if path != "/api/v1/session" or method == "get"
]
ROLES = ("viewer", "operator", "admin")
COUNTIES = [
    site(1, group="南縣", capacity_kw=200),
    site(2, group="北縣", capacity_kw=600),
    site(3, group="南縣", capacity_kw=1200),
]
# The other county's schools, and every sum that holds them: capacity, the target, delivery, payment and load.
TRACES = re.compile(
    r"S00[13]|第[13]國小|南縣|(?<![\w.:+-])(?<!step_s.: )(1200|1400|1800|900|400|4000|6000|5600)(\.0+)?(?![\w.:])"
)


def text_of(reply):
    if not isinstance(reply, bytes):
        return json.dumps(reply, ensure_ascii=False)
    if not zipfile.is_zipfile(io.BytesIO(reply)):
        return reply.decode(errors="replace")
    with zipfile.ZipFile(io.BytesIO(reply)) as archive:
        names = [name for name in archive.namelist() if not re.search("theme|styles|docProps", name)]
        return " ".join(re.sub(r"<[^>]*>", " ", text_of(archive.read(name))) for name in names)


def choices(schema):
    """The values that a parameter's schema lists."""
    schema = DESCRIPTION["components"]["schemas"][schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
    return schema.get("enum", []) + [value for each in schema.get("anyOf", ()) for value in choices(each)]


def requests_for(path, operation, known):
    """The path and query with what is required, and then with each value of each optional parameter in turn."""
    in_query = [each for each in operation.get("parameters", ()) if each["in"] == "query"]
    address = re.sub(r"{(\w+)}", lambda name: known.get(name[1], "x"), path)
    required = {each["name"]: known.get(each["name"], "x") for each in in_query if each["required"]}
    yield address, required
    for each in in_query:
        for value in [known[each["name"]]] if each["name"] in known else choices(each["schema"]):
            yield address, required | {each["name"]: value}


async def records_of(rig, site_ids):
    tables = (rig.store.sites.table, rig.store.registrations.table, rig.store.opts.for_sites)
    return [await table.many(site_ids) for table in tables]


@pytest.fixture
async def counties(make_rig):
    return await make_rig(policy=PAID, sites=COUNTIES)


async def test_no_route_shows_a_trace_of_another_group_or_lets_a_role_past_its_rights(counties):
    rig, key = counties, await played_shed(counties)
    days = dict.fromkeys(("day", "from", "to", "first_day", "last_day"), "2027-06-15")
    own = {"site_id": "S002", "event_key": key, "program": "shed", "q": "國小", "period": "2027-06"} | days
    for site_id in ("S001", "S003"):
        await Admin(rig)("POST", "opt-outs", {"first_day": "2027-06-21"}, site_id=site_id)
    await as_user(rig, "viewer", "南縣")
    await Admin(rig)("POST", "calendar", {"kind": "closed", "first_day": "2027-06-22", "groups": ["南縣"]})
    others = await records_of(rig, ["S001", "S003"])

    everyone, seen = await as_user(rig, "viewer"), set()
    for method, path, operation in OPERATIONS:
        for address, query in requests_for(path, operation, own) if method == "GET" else ():
            seen |= {
                found[0] for found in TRACES.finditer(text_of(await everyone(method, address, status=ANY, **query)))
            }
    assert {"S001", "第3國小", "南縣", "900.0", "400.0", "4000.0", "6000.0"} <= seen, "the search must be able to find"

    for role in ROLES:
        user = await as_user(rig, role, "北縣")
        for method, path, operation in sorted(OPERATIONS, key=lambda each: each[0] != "GET"):
            allowed = operation["x-confined"] and ROLES.index(role) >= ROLES.index(operation["x-role"])
            for address, query in requests_for(path, operation, own if method == "GET" else {"event_key": key}):
                reply = await user(method, address, None if method == "GET" else {}, status=ANY, **query)
                assert user.status < 500 and (allowed or user.status == 403), (role, method, address, query, reply)
                # A change that names no school may be for the whole portfolio, and so be refused after all.
                assert not (allowed and method == "GET" and user.status == 403), (role, address, query, reply)
                assert not TRACES.findall(text_of(reply)), (role, method, address, query, reply)
            if "site_id" in [each["name"] for each in operation.get("parameters", ())]:
                replies = []
                for site_id in ("S003", "S999"):
                    address = re.sub(
                        r"{(\w+)}", lambda name, it=site_id: (own | {"site_id": it}).get(name[1], "x"), path
                    )
                    query = {} if "{site_id}" in path else {"site_id": site_id}
                    reply = await user(method, address, {"name": "x"}, status=404 if allowed else 403, **query)
                    replies.append(text_of(reply).replace(site_id, ""))
                assert replies[0] == replies[1], "another group's school must look like one that does not exist"
    assert await records_of(rig, ["S001", "S003"]) == others

    county = await as_user(rig, "viewer", "北縣", "no such group")
    overview, event = await county.get("overview"), await county.get(f"events/{key}")
    assert [(each["capacity_kw"], each["schools"]["online"]) for each in overview["programs"]] == [(600, 1)]
    assert set(overview["load"]["measured_kw"]) == {None, 2000, 1700}
    assert (event["totals"]["delivered_kwh"], event["plan"]["schools"], event["intervals"]) == (300, 1, [])
    assert (await county.get("settlements", program="shed"))["portfolio"]["payment"] == 3000


async def test_each_role_is_refused_exactly_the_routes_above_it(rig):
    for role in ROLES:
        user = await as_user(rig, role)
        for method, path, operation in OPERATIONS:
            # An unknown parameter is refused just after the caller is checked, so nothing is done.
            await user(method, re.sub(r"{\w+}", "x", path), status=ANY, unknown=1)
            refused = ROLES.index(role) < ROLES.index(operation["x-role"])
            assert user.status == (403 if refused else 422), (role, method, path)
    viewers = {path for method, path, operation in OPERATIONS if method != "GET" and operation["x-role"] == "viewer"}
    assert viewers == {"session/password"}


def test_a_route_that_declares_nothing_is_closed_to_confined_users_and_changes_need_an_operator():
    read, change = (permission_of(lambda: None, method) for method in ("GET", "POST"))
    assert (read.role, read.confined, change.role, change.confined) == ("viewer", False, "operator", False)


async def test_a_county_changes_its_own_schools_and_cannot_reach_another_or_the_portfolio(counties):
    county, day = await as_user(counties, "operator", "北縣"), {"first_day": "2027-06-21"}
    await county("POST", "opt-outs", day, site_id="S002")
    await county("POST", "sites", site(4, group="北縣"))
    assert (await county.refusal(403, "POST", "opt-outs", day, program="shed"))[0] == "program"
    for group in ("南縣", ""):
        assert (await county.refusal(403, "PATCH", "sites/S002", {"group": group}))[0] == "group"
        assert (await county.refusal(403, "POST", "sites", site(5, group=group)))[0] == "group"
    await county.refusal(403, "POST", "sites", site(3, group="北縣"))
    _, cause = await county.refusal(409, "PATCH", "sites/S002", {"ven_id": COUNTIES[2]["ven_id"]})
    assert not TRACES.search(cause)

    def roster(*rows):
        return "\n".join([",".join(rows[0]), *(",".join(map(str, row.values())) for row in rows)]).encode()

    for foreign in (COUNTIES[2], COUNTIES[2] | {"group": "北縣"}):
        assert not TRACES.search((await county.refusal(403, "POST", "roster/preview", roster(foreign)))[1])
    preview = await county("POST", "roster/preview", roster(COUNTIES[1]), retire_missing=True)
    await county("POST", "roster", roster(COUNTIES[1]), retire_missing=True, confirm=preview["confirm"])
    assert await Admin(counties).items("sites", "site_id") == ["S001", "S002", "S003"]
    assert (await Admin(counties).items("audit", "user"))[:3] == ["operator 北縣"] * 3

    await Admin(counties)("PATCH", "sites/S002", {"group": "南縣"})
    assert await county.items("sites", "site_id") == []
