import ast
import json
from fnmatch import fnmatchcase
from pathlib import Path

import pytest

import broker
from broker.clock import SteppedClock
from broker.migrations import connect
from broker.policy.metering.event_load import Grid
from broker.settings import Redis
from broker.simulator.events import shed_event
from broker.store.admin import embedded, format
from broker.store.admin.backup import restore
from broker.store.records.journal import UTILITY
from broker.store.redis.table import Table, encode
from tests.oadr2.support.subscribing import quiet, report_all, reports
from tests.store.fixtures.make import fixture_of
from tests.support.admin import PAID, Admin
from tests.support.retention import documented, undocumented
from tests.support.rig import QUARTER, values_of
from tests.support.upstream import answered
from tests.support.vtn import is_idle

FORMATS = range(1, format.FORMAT + 1)
NOT_BACKED_UP = (
    "oadr:lease:*",
    "oadr:work:queued:*",
    "oadr:work:urgent",
    "oadr:resting:*",
    "oadr:staged:*",
    "oadr:nothing",
    "oadr:rate-limit:*",
    "oadr:log-ins:*",
    "rq:*",
)


@pytest.fixture
async def restored(make_rig, request):
    """A rig that has yet to start, on a store restored from the fixture."""
    assert fixture_of(request.param).exists(), "each format needs a fixture: run python -m tests.store.fixtures.make"
    rig = await make_rig(start=False, policy=PAID, settings={"upstream": None})
    rig.clock = SteppedClock(rig.at("11:30"), running=True)
    async with embedded.running(Redis(), rig.files.folder / "data") as config:
        await restore(config, fixture_of(request.param), lambda _: None, replace=False)
        async with connect(config) as rig.store:
            rig.settings["redis"] = {"url": config.url.get_secret_value()}
            yield rig
            await rig.stop()


async def tables_of(store):
    parts = [part for part in vars(store).values() if hasattr(part, "__dict__")]
    tables = [each for part in parts for each in vars(part).values() if isinstance(each, Table)]
    for event_key in await store.events.table.all():
        dispatches, settlements = store.dispatches, store.settlements
        makers = dispatches.of_event, dispatches.answers, store.events.exclusions, settlements.rows
        tables += [make(event_key) for make in (*makers, settlements.baselines)]
    return tables + [store.outbox.of(site.id) for site in await store.sites.all()]


def keeps(written, stored):
    """A record may gain fields, but one that is no longer read is data lost."""
    if isinstance(stored, dict):
        return all(name in written and keeps(written[name], value) for name, value in stored.items())
    if isinstance(stored, list):
        return len(written) == len(stored) and (all(map(keeps, written, stored)) or set(written) == set(stored))
    return written == stored


@pytest.mark.parametrize("restored", FORMATS, indirect=True)
async def test_every_record_of_every_format_is_read_whole(restored):
    store, at = restored.store, restored.at
    assert await format.stored(store.db) == format.FORMAT
    for table in await tables_of(store):
        for name, value in (await table.all()).items():
            stored = await store.db.call("HGET", table.key, name)
            assert keeps(json.loads(encode(value)), json.loads(stored)), f"{table.key} {name}: {stored}"

    hour = Grid(at("10:00"), QUARTER, 4)
    assert (await store.telemetry.load_kw(["S002"], hour)).tolist() == [[1700] * 4]
    assert (await store.telemetry.portfolio(None, hour)).kwh.tolist() == [1400] * 4
    assert len(await store.audit.latest(0, 100)) >= 2
    assert await store.journal.of("S001")
    assert await store.journal.of(UTILITY)
    assert (await store.reports.next_wakeup())[0]
    assert await store.work.overdue(at("00:00", 2))


@pytest.mark.parametrize("restored", FORMATS, indirect=True)
async def test_a_broker_carries_on_from_every_format(restored):
    rig, admin = restored, Admin(restored)
    *_, held = sorted(await rig.store.dispatches.of_site("S003"), key=lambda held: held.dispatch.start)
    await rig.start()
    (coming,) = await (await rig.school("S003", join=False)).request_events()
    assert (coming.start, values_of(coming)) == (rig.at("14:00", 1), [held.dispatch.steps[0].value])
    assert await (await rig.school("S001", join=False)).request_events() == ()
    totals = await admin.items("events", "totals")
    assert 400 in [each and each["delivered_kwh"] for each in totals]

    school = await rig.school("S002")
    await school.report(rig.at("10:00"), QUARTER, 400)
    assert (await rig.store.telemetry.load_kw(["S002"], Grid(rig.at("10:00"), QUARTER, 2))).tolist() == [[1600, 1700]]


async def test_a_record_that_lacks_a_later_field_is_still_moved_on(rig):
    async def make_older(table, field):
        for name, value in (await table.all()).items():
            fields = json.loads(encode(value))
            del fields[field]
            await rig.store.db.call("HSET", table.key, name, json.dumps(fields))

    schools = await rig.schools()
    request = await rig.request_report()
    event = rig.utility.issue(shed_event(rig.at("10:00"), kw=1000))
    await answered(rig, event)
    await quiet(rig)
    await make_older(rig.store.reports.requests, "samples")
    for row in rig.sites:
        await make_older(rig.store.outbox.of(row["site_id"]), "tries")

    assert [await is_idle(schools[0]) for _ in range(4)] == [False, False, False, True]
    await schools[1].sync()
    assert await is_idle(schools[1])
    for count, start in enumerate(("09:00", "09:15"), 1):
        await report_all(rig, schools, start, 1)
        assert (await reports(rig, request, count))[-1].start == rig.at(start)


@pytest.mark.parametrize("restored", [format.FORMAT], indirect=True)
async def test_the_newest_fixture_holds_every_kind_of_key_in_the_manual_and_no_other(restored):
    keys = [name.decode() for name in await restored.store.db.call("KEYS", "*")]
    assert undocumented(keys) == []
    absent = [pattern for pattern in documented() if not any(fnmatchcase(name, pattern) for name in keys)]
    assert set(absent) <= set(NOT_BACKED_UP)


def test_every_key_that_the_code_names_has_its_retention_in_the_manual():
    named = []
    for file in Path(broker.__file__).parent.rglob("*.py"):
        for call in (node for node in ast.walk(ast.parse(file.read_bytes())) if isinstance(node, ast.Call)):
            parts = [part.value if isinstance(part, ast.Constant) else "?" for part in call.args]
            is_name = parts and str(parts[0])[:1].isalpha()  # Not a variable, or a pattern to search by.
            if is_name and (name := ast.unparse(call.func)) in ("key", "page.key"):
                named.append(":".join(["oadr", *parts, *["?"] * (name == "page.key")]))
    assert len(named) > 50
    assert undocumented(named) == []
    assert undocumented(["oadr:something-new"]) == ["oadr:something-new"]
