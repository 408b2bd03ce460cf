"""The engine and a served broker, given the same readings, events and answers."""

import json
from datetime import timedelta

import numpy as np
import pytest

from broker.clock import SteppedClock
from broker.engine import Engine
from broker.jobs.learn import learn
from broker.oadr2 import wire
from broker.ops.settlement import export
from broker.policy.metering.event_load import Grid
from broker.simulator.events import shed_event
from tests.support.rig import MORNING, QUARTER, eventually, site

CAPACITIES_KW = {"S001": 200, "S002": 300, "S003": 400, "S004": 500}
MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)


class Both:
    """Does each thing to the served broker and to the engine, and holds their dispatches to be the same."""

    def __init__(self, rig, schools):
        self.rig, self.schools = rig, dict(zip(CAPACITIES_KW, schools, strict=True))
        self.engine = Engine("taipower-schools", "shed", CAPACITIES_KW)
        self.dispatches, self.out = {}, set()
        self._random = np.random.default_rng(0)

    async def read(self, start, slots, shed_kw=0):
        load_kw = 4 * np.array([[kw] for kw in CAPACITIES_KW.values()]) * self._random.normal(1, 0.01, (4, slots))
        load_kw = (load_kw - np.reshape(shed_kw, (-1, 1))).round(1)
        kept, now = self.rig.context.settings.retention, self.rig.clock.now()
        await self.rig.store.telemetry.import_load(list(CAPACITIES_KW), Grid(start, QUARTER, slots), load_kw, kept, now)
        for site_id, row in zip(CAPACITIES_KW, load_kw, strict=True):
            self.engine.add_readings(site_id, start, QUARTER, row / 4)

    async def announce(self, event_id, start, kw):
        self.event_id, self.out = event_id, set()
        self.rig.utility.issue(shed_event(start, kw=kw))
        self.engine.add_event(event_id, start, HOUR, kw, self.rig.clock.now())
        return await self.compare()

    async def opt_out(self, site_id):
        self.out.add(site_id)
        await self.schools[site_id].answer(self.schools[site_id].event, wire.OptType.OPT_OUT)
        self.engine.answer(site_id, self.event_id, False, self.rig.clock.now())
        return await self.compare()

    async def advance_to(self, moment):
        async def idle():
            return not await self.rig.store.work.overdue(moment + timedelta.resolution)

        self.rig.advance_to(moment)
        await eventually(idle)
        return await self.compare()

    async def compare(self):
        """Returns the schools whose dispatches have changed."""
        now = self.rig.clock.now()
        changed = {site_id: intervals for (site_id, _), intervals in self.engine.advance(now).items()}
        self.dispatches |= changed
        for site_id, intervals in self.dispatches.items():
            expected = [(end - start, pytest.approx(kw, abs=0.02)) for start, end, kw in intervals]

            async def same(school=self.schools[site_id], start=intervals[0].start, expected=expected):
                await school.sync()
                assert school.event and school.event.start == start
                assert [(each.duration, each.value) for each in school.event.signals[0].intervals] == expected
                return True

            await eventually(same)
            self.engine.answer(site_id, self.event_id, site_id not in self.out, now)
        return set(changed)


async def test_the_engine_and_a_served_broker_dispatch_settle_and_learn_alike(make_rig):
    sites = [site(number, kw) for number, kw in enumerate(CAPACITIES_KW.values(), start=1)]
    rig = await make_rig(policy="taipower-schools", sites=sites, clock=SteppedClock(MORNING))
    both, start = Both(rig, await rig.schools()), rig.at("09:15")
    await both.read(rig.at("09:00", -35), 35 * 96)
    await learn(rig.context, "shed")
    assert len(await both.announce("E1", start, 600)) == 4
    assert both.engine.event_load("E1", start).noise_kw is not None, "the baseline is the learned one"
    assert await both.opt_out("S001") == {"S002", "S003", "S004"}

    corrections = 0
    await both.advance_to(start)
    await both.read(start - QUARTER, 1)
    for slot, part in enumerate((0.6, 0.9, 0.9, 0.9)):
        middle = start + QUARTER * (slot + 0.5)
        asked_kw = [next(kw for _, end, kw in both.dispatches[site_id] if end > middle) for site_id in CAPACITIES_KW]
        await both.advance_to(start + QUARTER * (slot + 1))
        await both.read(start + QUARTER * slot, 1, part * np.array(asked_kw) * [0, 1, 0.5, 1])
        corrections += len(await both.advance_to(start + QUARTER * (slot + 1) + 3 * MINUTE))
    assert corrections >= 3

    delivered_kwh = both.engine.settle("E1", rig.clock.now())

    async def settled_alike():
        rig.clock.advance(timedelta(seconds=1))
        (settlement,) = json.loads(await export(rig.context, by="event", format="json"))["settlements"]
        served_kwh = {line["site_id"]: line["delivered_kwh"] or 0 for line in settlement["schools"]}
        assert settlement["final"] and served_kwh == pytest.approx(delivered_kwh, abs=0.02)
        return True

    await eventually(settled_alike)

    await rig.restart()
    await both.advance_to(rig.at("09:00", 1))
    await both.read(start + HOUR, 91)
    await learn(rig.context, "shed")
    await both.announce("E2", rig.at("09:15", 1), 600)
    ramp, steady = both.dispatches["S004"]
    assert ramp.kw > steady.kw, "the lag was learned, and is made up for"
