from broker.policy.evidence import Grid
from broker.store.pages import Page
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
