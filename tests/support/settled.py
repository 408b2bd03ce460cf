"""A shed event played through a rig, with a week of flat load behind it."""

from datetime import timedelta

import numpy as np

from broker.policy.metering.event_load import Grid
from broker.simulator.events import shed_event
from tests.support.rig import PROGRAMS, QUARTER, eventually

BASELINE_KW = 2000
PAID = [PROGRAMS[0] | {"rate_per_kwh": 10, "required_activations": 2}, *PROGRAMS[1:]]


async def write_load(rig, start, slots, kw_by_site):
    load_kw = np.repeat([[kw] for kw in kw_by_site.values()], slots, axis=1).astype(float)
    grid, kept = Grid(start, QUARTER, slots), rig.context.settings.retention
    await rig.store.telemetry.import_load(list(kw_by_site), grid, load_kw, kept, rig.clock.now())


async def flat_week(rig, until):
    await write_load(rig, until - timedelta(days=7), 7 * 96, {row["site_id"]: BASELINE_KW for row in rig.sites})


async def accepted(rig, schools, start, kw=1000, **fields):
    """Issues a one-hour event, and waits until each school has answered it."""
    event = rig.utility.issue(shed_event(start, kw=kw, **fields))
    for school in schools:
        await rig.dispatch(school, lambda dispatch: dispatch.start == start)
    await eventually(lambda: rig.utility.answer_to(event))
    return event


async def quiet(rig):
    """Waits until no job is due or about to be."""

    async def idle():
        rig.clock.advance(timedelta(seconds=1))
        return not await rig.store.work.overdue(rig.clock.now() + timedelta(seconds=3))

    await eventually(idle)
