"""Real brokers in two tiers through a running event, in which one region's schools deliver half of what is asked."""

from datetime import timedelta
from functools import partial

import numpy as np
import pytest

from broker.policy.metering.event_load import Grid
from broker.policy.timeline import DAY
from broker.simulator.events import shed_event
from tests.support.rig import QUARTER, eventually, site
from tests.support.tiers import TOP_POLICY, region_under

MINUTE = timedelta(minutes=1)
SCHOOLS, CAPACITY_KW, LOAD_KW = 3, 100, 400
"""In each region."""
ALL_LOAD_KW = 2 * SCHOOLS * LOAD_KW
TARGET_KW = 400
"""Equal shares are 200 kW, and the weak region can give only 150."""
EFFORTS = {"S001": 0.5, "S002": 1}
TOP = TOP_POLICY["programs"][0] | {"answer_within": "PT30M"}  # Nobody polls while the clock jumps.
REGION = TOP | {"make_up_within": "PT30M", "baseline": {"method": "learned"}}


class Tiers:
    @classmethod
    async def start(cls, make_rig, meaning):
        self = cls()
        top_policy, policy = ([program | {"value_means": meaning}] for program in (TOP, REGION))
        regions = [site(number, SCHOOLS * CAPACITY_KW) for number in (1, 2)]
        seldom = {"poll_every": "PT0.5S"}  # Most of this test's CPU would go on polls.
        self.top = await make_rig(tls=True, policy=top_policy, sites=regions, settings={"upstream": seldom})
        options = {
            "policy": policy,
            "sites": [site(number + 1, CAPACITY_KW) for number in range(SCHOOLS)],
            "upstream": seldom | {"report_capacity_every": "PT1S"},
        }
        self.regions = {name: await region_under(self.top, make_rig, name, **options) for name in EFFORTS}
        self.schools = {name: await region.schools() for name, region in self.regions.items()}
        self.rigs = [self.top, *self.regions.values()]
        return self

    async def import_history(self):
        grid = Grid(self.top.at("09:00") - 14 * DAY, QUARTER, 14 * 96)
        for rig in self.rigs:
            ids, retention = [row["site_id"] for row in rig.sites], rig.context.settings.retention
            load_kw = np.full((len(ids), grid.slots), float(SCHOOLS * LOAD_KW if rig is self.top else LOAD_KW))
            await rig.store.telemetry.import_load(ids, grid, load_kw, retention, rig.clock.now())

    async def forecasts_reported(self):
        """A region's first forecast may be from before all its schools had joined."""
        for region in self.regions.values():
            async with region.store.transaction() as tx:
                region.store.forecasts.refresh(tx, "shed", region.clock.now())

        async def enough(name):
            spans = await self.top.store.telemetry.capacities.get(name) or ()
            return any(span.start <= self.top.at("10:00") < span.end and span.value > TARGET_KW / 2 for span in spans)

        for name in self.regions:
            await eventually(partial(enough, name))

    async def at_rest(self):
        """Waits until nothing is on its way between the tiers. Returns what the top and the regions have sent."""

        async def state():
            sent, now = await _dispatches(self.top), self.top.clock.now()
            for name, region in self.regions.items():
                assert (plans := await region.store.events.plans.all())
                (record,) = await region.store.events.open()
                assert name in sent
                assert record.modification_number == sent[name].modification
                assert plans[record.key].revision == record.event.revision
                spans = await self.top.store.telemetry.capacities.get(name) or ()
                assert plans[record.key].available_kw in [span.value for span in spans if span.end > record.event.start]
            for rig in self.rigs:
                assert not await rig.store.work.overdue(now)
            for schools in self.schools.values():
                for school in schools:
                    await school.sync()
            return [await _dispatches(rig) for rig in self.rigs]

        async def unchanged():
            return (found := await state()) == await state() and found

        return await eventually(unchanged)

    async def play(self, start, load_kw_for):
        """Returns the load of a quarter hour, once the utility has it. `load_kw_for` is a school's response."""
        self.top.advance_to(start + QUARTER)
        total_kw = 0
        for name, schools in self.schools.items():
            for school in schools:
                values = [_value_at(school.event, start + minute * MINUTE) for minute in range(15)]
                load_kw = np.mean([LOAD_KW if value is None else load_kw_for(value, EFFORTS[name]) for value in values])
                await school.report(start, QUARTER, float(load_kw) / 4)
                total_kw += load_kw
        await eventually(lambda: self.top.utility.values().get(start) == pytest.approx(total_kw / 4, abs=0.01))
        return total_kw


async def _dispatches(rig):
    records = await rig.store.events.open()
    latest = await rig.store.dispatches.latest(records[0].key) if records else {}
    return {site_id: dispatch for site_id, (dispatch, _) in latest.items()}


def _value_at(event, moment):
    start = event.start
    for interval in event.signals[0].intervals:
        if start <= moment < (start := start + interval.duration):
            return interval.value
    return None


def _reduced_kw(share_kw, effort):
    return LOAD_KW - effort * share_kw


def _limited_kw(ceiling_kw, effort):
    return LOAD_KW - effort * max(LOAD_KW - ceiling_kw, 0)


@pytest.mark.parametrize(
    ("meaning", "event_kw", "load_kw_for"),
    [("reduction", TARGET_KW, _reduced_kw), ("ceiling", ALL_LOAD_KW - TARGET_KW, _limited_kw)],
    ids=["reduction", "ceiling"],
)
async def test_delivery_converges_and_dispatches_settle(make_rig, meaning, event_kw, load_kw_for):
    tiers = await Tiers.start(make_rig, meaning)
    top, start = tiers.top, tiers.top.at("10:00")
    await tiers.import_history()
    await tiers.forecasts_reported()
    await top.request_report()
    top.utility.issue(shed_event(start, event_kw))
    await tiers.at_rest()
    await tiers.play(start - QUARTER, load_kw_for)

    delivered_kw = []
    for quarter in range(3):
        delivered_kw.append(ALL_LOAD_KW - await tiers.play(start + quarter * QUARTER, load_kw_for))
        top.clock.advance(3 * MINUTE)  # Late readings are waited for no longer.
        sent = await tiers.at_rest()
    top.clock.advance(2 * MINUTE)  # Both tiers look at the event again, with no new reading.
    assert await tiers.at_rest() == sent
    delivered_kw.append(ALL_LOAD_KW - await tiers.play(start + 3 * QUARTER, load_kw_for))

    assert delivered_kw[0] == pytest.approx(0.75 * TARGET_KW)
    assert delivered_kw[-1] == pytest.approx(TARGET_KW, rel=0.04)
    assert max(delivered_kw) < 1.06 * TARGET_KW
    weak_kw, strong_kw = ([change.share_kw for change in sent[0][name].changes] for name in EFFORTS)
    assert weak_kw == sorted(weak_kw, reverse=True)
    assert strong_kw == sorted(strong_kw)
    assert (weak_kw[0], weak_kw[-1]) == (200, pytest.approx(150, rel=0.1))
