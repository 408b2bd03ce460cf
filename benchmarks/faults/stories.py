"""The utility's events in one programme, each followed from its issue until its cancellation or its end."""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from benchmarks.faults.cluster import Cluster
from benchmarks.faults.ledger import INTERVAL, Delivery, Ledger, findings
from benchmarks.faults.processes import until
from benchmarks.faults.schools import OpenAdr2Participant, Participant, share_kw
from broker.oadr2 import wire
from broker.policy.timeline import DAY, EPOCH, HOUR, MINUTE
from broker.simulator.events import shed_event

_LONG = 30 * MINUTE
"""Of an event that is to be cancelled. It outlasts every wait, so that its end cannot hide a lost cancellation."""
_SHORT = 5 * INTERVAL
_NOTICE = 2 * INTERVAL
_HURRIED = 0.25


@dataclass
class Story:
    event: wire.EiEvent
    schools: set[str]
    """Those that are to take part: they had joined when it was issued, and have not said no."""
    is_ahead: bool
    opted_out: set[str] = field(default_factory=set)

    @property
    def minute(self) -> datetime:
        """By this, mail is matched to it."""
        return self.event.start.replace(second=0)


class Teller:
    def __init__(self, cluster: Cluster, program: str, schools: Sequence[Participant], ledger: Ledger) -> None:
        self.program = program
        self.completed: list[Story] = []
        """The events that ran to their end, each with the schools that had accepted it before it began."""
        self._cluster, self._utility, self._chance, self._ledger = cluster, cluster.utility, cluster.chance, ledger
        self._all_schools = [school for school in schools if school.program == program]
        self._last_start = cluster.clock.now() - MINUTE

    async def event_ahead(self) -> None:
        """On a later day. Two schools send an opt-out schedule, and then it is modified and cancelled."""
        story = self._issue(max(self._last_start + HOUR, self._next_slot() + DAY), _LONG)
        await self._follow_or_overtake(story)
        able = [
            each for each in self._schools if isinstance(each, OpenAdr2Participant) and each.site_id in story.schools
        ]
        for school in (leaving := self._chance.sample(able, 2)):
            school.leaving = wire.TimeSpan(story.event.start, _LONG)
        self._modify(story, _LONG + MINUTE)
        await until(lambda: not any(school.leaving for school in leaving))
        story.opted_out = {school.site_id for school in leaving}
        story.schools -= story.opted_out
        await self._follow(story)
        await self._cancel(story)

    async def event_cancelled(self) -> None:
        """It begins at once, and is modified and then cancelled while it runs."""
        story = self._issue(self._next_start(), _LONG)
        await self._follow_or_overtake(story)
        await self._sleep_until(story.event.start + 3 * INTERVAL)
        self._modify(story, _LONG + MINUTE)
        await self._follow(story)
        await self._cancel(story)

    async def event_completed(self) -> None:
        """It runs to its end, with a new target for its last interval, and is then settled."""
        story = self._issue(self._next_start(_NOTICE), _SHORT)
        await self._sleep_until(story.event.start)
        story.schools &= self._delivery(story).shares_kw.keys()
        await self._sleep_until(story.event.start + _SHORT - INTERVAL)
        self._modify(story, _SHORT)
        await self._sleep_until(story.event.start + _SHORT)
        self.completed.append(story)

    @property
    def _schools(self) -> list[Participant]:
        return [school for school in self._all_schools if school.joined]

    def _issue(self, start: datetime, duration: timedelta) -> Story:
        """In an event that is to be cancelled, one school declines."""
        self._last_start, taking_part = start, self._schools
        if duration == _LONG:
            taking_part.pop(self._chance.randrange(len(taking_part))).declines.add(start)
        event = self._utility.issue(self._shed(start, duration))
        return Story(event, {school.site_id for school in taking_part}, is_ahead=start > self._next_slot() + HOUR)

    def _modify(self, story: Story, duration: timedelta) -> None:
        self._count_corrections(story)
        signals = self._shed(story.event.start, duration).signals
        story.event = self._utility.modify(story.event, duration=duration, signals=signals)

    async def _cancel(self, story: Story) -> None:
        story.event = self._utility.cancel(story.event)
        await self._follow(story)

    def _shed(self, start: datetime, duration: timedelta) -> wire.EiEvent:
        kw = len(self._schools) * self._chance.randrange(60, 90)
        return shed_event(start, kw, duration, target=wire.Target(end_device_assets=(self.program,)))

    async def _follow_or_overtake(self, story: Story) -> None:
        """A revision is left alone until it has arrived, or the next would hide its loss. A few are overtaken."""
        await (asyncio.sleep(self._chance.uniform(0, 2)) if self._chance.random() < _HURRIED else self._follow(story))

    async def _follow(self, story: Story) -> None:
        started_s = time.monotonic()
        with contextlib.suppress(TimeoutError):
            await until(lambda: not findings(Ledger(deliveries=[self._delivery(story)])), every_s=0.5)
        self._ledger.deliveries.append(self._delivery(story, time.monotonic() - started_s))

    def _delivery(self, story: Story, took_s: float = 0) -> Delivery:
        """A school's event is of this revision if it ends at the same time."""
        event, end = story.event, _end(story.event)
        cancelled, shares_kw = event.status is wire.EventStatus.CANCELLED, dict[str, float]()
        for school, held in self._held(story):
            if (kw := share_kw(held, _end(held) - INTERVAL)) and (
                cancelled or (_end(held) == end and school.has_accepted(held))
            ):
                shares_kw[school.site_id] = shares_kw.get(school.site_id, 0) + kw
        answer = self._utility.answer_to(event)
        return Delivery(
            name=f"{self.program} {event.start:%d %T} {event.event_id}/{event.modification_number}",
            cancelled=cancelled,
            target_kw=share_kw(event, event.start) if story.is_ahead else None,
            shares_kw=shares_kw,
            called=self._called(story),
            expected=set() if cancelled else set(story.schools),
            opted_out=set(story.opted_out),
            answered=bool(answer and answer.opt_type is wire.OptType.OPT_IN),
            took_s=took_s,
        )

    def _held(self, story: Story) -> list[tuple[Participant, wire.EiEvent]]:
        start = story.event.start
        return [
            (each, held) for each in self._schools for held in each.events if start <= held.start < _end(story.event)
        ]

    def _called(self, story: Story) -> set[str]:
        """A school that has declined is not told of the cancellation."""
        asked = {school.site_id for school in self._schools if story.event.start not in school.declines}
        mails = (each for each in self._cluster.inbox.notices if each.start >= story.minute and each.kind != "result")
        return {
            site_id for site_id, kind in {each.site_id: each.kind for each in mails}.items() if kind == "call"
        } & asked

    def _count_corrections(self, story: Story) -> None:
        """Once the utility's first revision has run for an interval, only the closed loop gives a share a new step."""
        for _, held in self._held(story):
            steps = held.signals[0].intervals
            self._ledger.corrections += len(steps) > 1 and held.duration - steps[-1].duration > INTERVAL

    def _next_slot(self) -> datetime:
        now = self._cluster.clock.now()
        return now - (now - EPOCH) % INTERVAL + INTERVAL

    def _next_start(self, notice: timedelta = timedelta(0)) -> datetime:
        return max(self._next_slot() + notice, self._last_start.replace(second=0, microsecond=0) + MINUTE)

    async def _sleep_until(self, moment: datetime) -> None:
        await asyncio.sleep((moment - self._cluster.clock.now()).total_seconds())


def _end(event: wire.EiEvent) -> datetime:
    return event.start + event.duration
