"""Either side loses all that it knew, at random points in its conversation. Nobody steps in."""

import asyncio
import random
import shutil
from contextlib import suppress

import pytest

from broker.errors import BrokerError
from broker.oadr2 import wire
from broker.policy.metering.event_load import Grid
from broker.policy.timeline import EPOCH
from broker.services.metering.silence import SilenceWatch
from broker.simulator.events import temperature_event
from broker.simulator.school import School
from broker.transport.exchange import TransportError
from tests.support.rig import QUARTER, eventually, values_of
from tests.support.settled import quiet
from tests.support.vtn import HOUR, relayed

ROUNDS = 5
MOST_PERIODS = 12
"""Twice the silence after which a school is asked again, once for readings and once for metadata, and some slack."""


class CutLink:
    """Dies after so many more messages. The last may arrive, and lose only its answer."""

    def __init__(self, link, dice):
        self.link, self.dice, self.left = link, dice, None

    async def send(self, service, body):
        if self.left is None:
            return await self.link.send(service, body)
        self.left -= 1
        if self.left >= 0:
            return await self.link.send(service, body)
        if self.left == -1 and self.dice.random() < 0.5:
            await self.link.send(service, body)
        raise TransportError("cut")


class Ven:
    """A school that, like many real ones, takes no hint from an error: it does only what it is asked."""

    def __init__(self, ven_id, link, clock):
        self.ven_id, self.link, self.clock = ven_id, link, clock
        self.restart(joins=True)

    def restart(self, *, joins, registration_id=None):
        self.school = School(self.ven_id, self.link, self.clock)
        self.school.registration_id, self.joins = registration_id, joins

    async def step(self):
        school = self.school
        with suppress(BrokerError):
            if self.joins:
                await school.join()
                self.joins = False
        with suppress(BrokerError):
            asked = len(school.received_of(wire.RequestReregistration))
            try:
                await school.sync()
            finally:
                if len(school.received_of(wire.RequestReregistration)) > asked:
                    await school.register()  # With whatever ID it holds, and with no new offer.
        with suppress(BrokerError):
            await school.report(last_quarter(self.clock), QUARTER, 10)


def last_quarter(clock):
    now = clock.now()
    return now - (now - EPOCH) % QUARTER - QUARTER


async def wipe_broker(rig, ven, dice):
    await rig.stop()
    await asyncio.to_thread(shutil.rmtree, rig.context.settings.data_dir)
    await rig.start()


async def restart_school(rig, ven, dice):
    ven.restart(joins=True, registration_id=dice.choice([None, ven.school.registration_id]))


async def restart_school_to_poll_only(rig, ven, dice):
    ven.restart(joins=False, registration_id=dice.choice([None, ven.school.registration_id]))


async def forget_requests(rig, ven, dice):
    ven.school.metering.requests.clear()


WIPES = [wipe_broker, restart_school, restart_school_to_poll_only, forget_requests]


async def is_served(rig, ven, celsius):
    """Whether the broker has the school's latest reading and its optIn, and the school has the event."""
    load_kw = await rig.store.telemetry.load_kw(["S001"], Grid(last_quarter(rig.clock), QUARTER, 1))
    answers = [each.answer for each in await rig.store.dispatches.of_site("S001")]
    event = ven.school.event
    answered = any(answer and answer.opt_in for answer in answers)
    return load_kw.tolist() == [[40]] and answered and event and values_of(event) == [celsius]


@pytest.mark.parametrize("seed", [1, 2, 3])
async def test_events_and_readings_resume_whichever_side_is_wiped(make_rig, seed):
    dice = random.Random(seed)
    rig = await make_rig(sites=relayed(1), settings={"telemetry": {"silent_periods": None}})
    link = CutLink((await rig.school(join=False)).link, dice)
    ven = Ven("VEN_S001", link, rig.clock)
    rig.utility.issue(temperature_event(rig.at("09:30"), 27, 48 * HOUR))
    for _ in range(ROUNDS):
        wipes = dice.sample(WIPES, 2)
        for wipe in wipes:  # The second strikes while the first is being mended.
            link.left = dice.randrange(8)
            await ven.step()
            await wipe(rig, ven, dice)
        link.left = None
        await eventually(rig.store.events.open)
        await quiet(rig)
        watch = SilenceWatch(rig.context)  # The broker's own looks at the clock too seldom for these leaps.
        for _ in range(MOST_PERIODS):
            rig.clock.advance(QUARTER)
            await watch.check()
            await ven.step()
            await quiet(rig)
            await ven.step()
            if await is_served(rig, ven, 27):
                break
        else:
            pytest.fail(f"not served {MOST_PERIODS} periods after {[wipe.__name__ for wipe in wipes]}")
