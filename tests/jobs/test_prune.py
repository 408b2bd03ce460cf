from datetime import timedelta

import numpy as np
import pytest

from broker import settings
from broker.policy.metering.event_load import Grid
from broker.simulator.events import shed_event
from broker.store import Unavailable, connect
from broker.store.admin import embedded
from broker.store.metering.pages import Page
from tests.support.rig import QUARTER, eventually

DAY_S = 86_400
KINDS = ("readings", "load", "totals")


def page_at(moment):
    return Page(900, int(moment.timestamp() // DAY_S))


async def days_left(rig, page):
    """By kind, counted from the end of the page, or None if it is gone."""
    since_end_s = rig.clock.now().timestamp() - (page.start_s + DAY_S)
    ttls = [await rig.store.db.call("TTL", page.key(kind)) for kind in KINDS]
    return [None if ttl == -2 else round((ttl + since_end_s) / DAY_S) for ttl in ttls]


async def becomes(rig, page, expected):
    async def reached():
        return await days_left(rig, page) == expected

    await eventually(reached)


async def reported(rig, days_ago):
    school, start = await rig.school(), rig.at("08:30", -days_ago)
    await school.report(start, QUARTER, 10)
    await becomes(rig, page_at(start), [7, 120, 120])
    return page_at(start)


async def test_a_change_of_retention_applies_to_readings_already_stored(rig):
    old, recent = await reported(rig, days_ago=5), await reported(rig, days_ago=0)

    await rig.restart({"retention": {"readings": "P200D", "corrections": "P30D"}})
    await becomes(rig, old, [30, 200, 200])

    await rig.restart({"retention": {"corrections": "P2D"}})
    await becomes(rig, old, [None, 200, 200])

    await rig.restart({"retention": {"readings": "P3D"}})
    await becomes(rig, old, [None, None, None])
    await becomes(rig, recent, [2, 3, 3])
    assert (await rig.store.telemetry.load_kw(["S001"], Grid(rig.at("08:30"), QUARTER, 1))).tolist() == [[40]]


@pytest.mark.parametrize("shortened", ["readings", "events"])
async def test_shortening_retention_frees_a_redis_that_is_already_full(make_rig, tmp_path, shortened):
    async with embedded.running(settings.Redis(), tmp_path / "own") as config, connect(config) as store:
        rig = await make_rig(settings={"redis": {"url": config.url.get_secret_value()}})
        event = rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
        await eventually(lambda: rig.utility.answer_to(event))
        (record,) = await store.events.open()
        grid, kept = Grid(rig.at("08:00"), QUARTER, 96), rig.context.settings.retention
        await store.telemetry.import_load(["S001"], grid, np.ones((1, 96)), kept, rig.clock.now())
        rig.utility.drop(event)
        rig.clock.advance(timedelta(days=10))

        async def closed():
            return not await store.events.open()

        await eventually(closed)
        await rig.stop()
        await store.db.call("CONFIG", "SET", "maxmemory", 1)
        with pytest.raises(Unavailable, match="full"):
            await store.check_writable()

        await rig.restart({"retention": {shortened: "P8D"}})

        async def freed():
            load = await store.db.call("EXISTS", page_at(grid.start).key("load"))
            held = {"readings": load, "events": await store.events.table.get(record.key)}
            return [name for name, found in held.items() if not found] == [shortened]

        await eventually(freed)
        await rig.stop()
