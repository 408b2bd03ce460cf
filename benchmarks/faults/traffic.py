"""The peers' day: schools report, answer and opt out, while the utility issues, modifies and cancels events."""

import asyncio
import contextlib
import itertools
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from benchmarks.faults.deployment import Deployment
from benchmarks.faults.ledger import Delivery, Ledger, gaps, ignored_opt_outs
from benchmarks.faults.processes import until
from broker.errors import BrokerError
from broker.oadr2 import wire
from broker.simulator.codec import UnexpectedReply
from broker.simulator.events import shed_event
from broker.simulator.school import School
from broker.transport.exchange import TransportError

INTERVAL = timedelta(seconds=10)
POLL_EVERY_S = 3
EVENTS_AT_ONCE = 2
LONGEST_WAIT_S = 120

_EVENT = timedelta(minutes=30)
_DECLINING = 0.02
_REPEATING = 0.02
_HURRIED = 0.25


@dataclass
class Story:
    """An event of the utility's, and the schools that will have no part in it."""

    event: wire.EiEvent
    declining: set[str]
    leaving: set[str] = field(default_factory=set)
    opted_out: set[str] = field(default_factory=set)


class Traffic:
    def __init__(self, deployment: Deployment) -> None:
        self.ledger = Ledger()
        self._deployment, self._utility, self._chance = deployment, deployment.utility, deployment.chance
        self._schools = deployment.schools()
        self._stories: dict[datetime, Story] = {}
        self._opting_out: dict[str, Story] = {}
        self._ending = False
        self._last_reading_ends = datetime.max.replace(tzinfo=UTC)
        first = deployment.clock.now().replace(microsecond=0) + timedelta(days=1)
        self._starts = (first + 2 * number * _EVENT for number in itertools.count())

    async def start(self) -> None:
        await until(lambda: self._utility.offers)
        request = self._utility.request_report(granularity=INTERVAL)
        await until(lambda: self._utility.confirmed(request))
        for school in self._schools:
            school.decide = lambda event, ven_id=school.ven_id: self._decide(ven_id, event)
            await school.step()
        self._lives = [self._deployment.in_background(self._live(school)) for school in self._schools]
        self._tellers = [self._deployment.in_background(self._tell_stories()) for _ in range(EVENTS_AT_ONCE)]

    async def finish(self) -> Ledger:
        """Gives everything that is under way time to arrive, and closes the ledger."""
        self._ending, self._last_reading_ends = True, self._deployment.clock.now()
        await asyncio.gather(*self._tellers)
        with contextlib.suppress(TimeoutError):
            await until(self._all_reported, LONGEST_WAIT_S, every_s=0.5)
        for life in self._lives:
            life.result() if life.done() else life.cancel()
        for school in self._schools:
            for opt_id in list(school.acknowledged.opts):
                self.ledger.opt_outs[opt_id] = await _is_known(school, opt_id)
        self.ledger.registrations[self._utility.ven_id] = len(self._utility.registrations)
        for message in self._utility.received_of(wire.CreatedEvent):
            for answer in message.event_responses:
                self.ledger.sightings[answer.event_id].append((answer.modification_number, "answered"))
        return self.ledger

    def _all_reported(self) -> bool:
        values = self._utility.values()
        self.ledger.reported_wh = {start: round(kwh * 1000) for start, kwh in values.items() if kwh is not None}
        waiting = self._opting_out or any(self._unsent(school) for school in self._schools)
        return not waiting and not any(self.ledger.differences_wh().values())

    def _unsent(self, school: School) -> list[tuple[datetime, timedelta, float]]:
        readings = school.metering.read(lambda *_: self._chance.randrange(1500, 2500) / 1000)
        return [reading for reading in readings if reading[0] + INTERVAL <= self._last_reading_ends]

    async def _live(self, school: School) -> None:
        while True:
            await asyncio.sleep(POLL_EVERY_S * self._chance.uniform(0.5, 1.5))
            for _ in range(3):  # Another replica may be alive.
                try:
                    with contextlib.suppress(BrokerError):
                        await self._step(school)
                        break
                finally:
                    self._note_received(school)

    async def _step(self, school: School) -> None:
        if story := self._opting_out.get(school.ven_id):
            await school.opt_out(story.event.start, _EVENT)
            story.opted_out.add(school.ven_id)
            del self._opting_out[school.ven_id]
        await school.step()
        for start, duration, kwh in self._unsent(school):
            await school.report(start, duration, kwh)
            self.ledger.acknowledged_wh[start][school.ven_id] = round(kwh * 1000)
            if self._chance.random() < _REPEATING:
                await school.report(start, duration, kwh)

    def _note_received(self, school: School) -> None:
        self.ledger.registrations[school.ven_id] += len(school.received_of(wire.CreatedPartyRegistration))
        for distribution in school.received_of(wire.DistributeEvent):
            for event in distribution.events:
                seen, sighting = self.ledger.sightings[event.event_id], (event.modification_number, _share_kw(event))
                if seen[-1:] != [sighting]:
                    seen.append(sighting)
        school.received.clear()

    def _decide(self, ven_id: wire.VenId, event: wire.EiEvent) -> wire.OptType:
        story = self._stories.get(event.start)
        return wire.OptType.OPT_OUT if story and ven_id in story.declining else wire.OptType.OPT_IN

    async def _tell_stories(self) -> None:
        while not self._ending:
            start = next(self._starts)
            declining: set[str] = {school.ven_id for school in self._schools if self._chance.random() < _DECLINING}
            story = self._stories[start] = Story(self._utility.issue(self._shed(start)), declining)
            await self._deliver(story, self._chance.random() < _HURRIED)
            self._have_some_opt_out(story)
            story.event = self._utility.modify(story.event, signals=self._shed(start).signals)
            await self._deliver(story)
            story.event = self._utility.cancel(story.event)
            await self._deliver(story)
            del self._stories[start]

    def _shed(self, start: datetime) -> wire.EiEvent:
        return shed_event(start, len(self._schools) * self._chance.randrange(30, 90), _EVENT)

    def _have_some_opt_out(self, story: Story) -> None:
        """A schedule replaces its school's last, so only a school that has none in force is chosen."""
        taken = {ven_id for each in self._stories.values() for ven_id in each.leaving} | self._opting_out.keys()
        story.leaving = set(self._chance.sample([each.ven_id for each in self._schools if each.ven_id not in taken], 4))
        self._opting_out |= dict.fromkeys(story.leaving, story)

    async def _deliver(self, story: Story, hurried: bool = False) -> None:
        """A revision is left alone until it has arrived, or the next would hide its loss. A few are overtaken."""
        if hurried:
            await asyncio.sleep(self._chance.uniform(0, 2))
            return
        started_s = time.monotonic()

        def arrived() -> bool:
            delivery = self._delivery(story)
            return story.opted_out == story.leaving and not gaps(delivery) and not ignored_opt_outs(delivery)

        with contextlib.suppress(TimeoutError):
            await until(arrived, LONGEST_WAIT_S, every_s=0.5)
        self.ledger.deliveries.append(self._delivery(story, time.monotonic() - started_s))

    def _delivery(self, story: Story, took_s: float = 0) -> Delivery:
        shares_kw: dict[str, float]
        event, shares_kw = story.event, {}
        for school in self._schools:
            for held in school.events.values():
                if held.start == event.start and (kw := _share_kw(held)) and _counts(school, held, event):
                    shares_kw[school.ven_id] = shares_kw.get(school.ven_id, 0) + kw
        target_kw, answer = _share_kw(event), self._utility.answer_to(event)
        expected = {school.ven_id for school in self._schools if target_kw} - story.declining - story.opted_out
        answered = bool(answer and answer.opt_type is wire.OptType.OPT_IN)
        name = f"{event.event_id}/{event.modification_number}"
        return Delivery(name, target_kw, shares_kw, expected, set(story.opted_out), answered, took_s)


def _share_kw(event: wire.EiEvent) -> float:
    return 0 if event.status is wire.EventStatus.CANCELLED else event.signals[0].intervals[0].value


def _counts(school: School, held: wire.EiEvent, event: wire.EiEvent) -> bool:
    """Toward a target, only a share that was accepted. Against a cancellation, any."""
    answer = school.acknowledged.answers.get(held.event_id)
    said = answer and (answer.modification_number, answer.opt_type)
    return said == (held.modification_number, wire.OptType.OPT_IN) or not _share_kw(event)


async def _is_known(school: School, opt_id: wire.OptId) -> bool:
    """Rule 208: the cancellation of an optID that the VTN does not have is refused."""

    async def cancelled() -> bool | None:
        with contextlib.suppress(TransportError):
            await school.cancel_opt(opt_id)
            return True

    try:
        return await until(cancelled, LONGEST_WAIT_S, every_s=0.5)
    except UnexpectedReply:
        return False
