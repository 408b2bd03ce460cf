"""The peers' day: schools report and answer, the utility calls events, and the operator imports and closes periods."""

import asyncio
import contextlib
import itertools

from benchmarks.faults import control
from benchmarks.faults.admin import Admin
from benchmarks.faults.cluster import AHEAD, TODAY, Cluster
from benchmarks.faults.ledger import INTERVAL, Ledger, Reading, findings
from benchmarks.faults.processes import until
from benchmarks.faults.schools import OpenAdr2Participant, participant
from benchmarks.faults.stories import Teller
from broker.oadr2 import wire


class Traffic:
    def __init__(self, cluster: Cluster) -> None:
        self.ledger = Ledger(notices=cluster.inbox.notices)
        self._cluster, self._utility, self._admin = cluster, cluster.utility, Admin(cluster)
        self._schools = [participant(cluster, row, self.ledger) for row in cluster.sites]
        self._openadr2_schools = [each for each in self._schools if isinstance(each, OpenAdr2Participant)]
        self._tellers = [Teller(cluster, program, self._schools, self.ledger) for program in TODAY]
        self._ending = asyncio.Event()

    async def start(self, tasks: asyncio.TaskGroup) -> None:
        await until(lambda: self._utility.offers)
        request = self._utility.request_report(granularity=INTERVAL)
        await until(lambda: self._utility.confirmed(request))
        self._lives = [tasks.create_task(school.live()) for school in self._schools]
        able = self._schools if self._cluster.upgraded.is_set() else self._openadr2_schools
        await until(lambda: all(school.joined for school in able))
        self._work = [
            tasks.create_task(self._admin.keep_importing(self.ledger, self._ending)),
            tasks.create_task(self._call_ahead()),
            *(tasks.create_task(self._call_today(teller, turn)) for turn, teller in enumerate(self._tellers)),
        ]

    async def finish(self) -> Ledger:
        """Gives everything that is under way time to arrive, and closes the ledger."""
        self._ending.set()
        await asyncio.gather(*self._work)
        for school in self._schools:
            school.reads_until = self._cluster.clock.now()
        await until(lambda: all(school.has_reported_all for school in self._schools))
        self._note_what_is_owed()
        with contextlib.suppress(TimeoutError):
            await until(self._all_arrived, every_s=2)
        for life in self._lives:
            life.cancel()
        for school in self._openadr2_schools:
            await school.check_opt_outs()
        self.ledger.registrations[self._utility.ven_id] = len(self._utility.registrations)
        for message in self._utility.received_of(wire.CreatedEvent):
            for answer in message.event_responses:
                self.ledger.sightings[answer.event_id].append((answer.modification_number, "answered"))
        return self.ledger

    async def _call_ahead(self) -> None:
        teller = Teller(self._cluster, AHEAD, self._schools, self.ledger)
        while not self._ending.is_set():
            await teller.event_ahead()

    async def _call_today(self, teller: Teller, turn: int) -> None:
        """Events of two sorts by turns. The period is closed after one of the first few, and the rest adjust it."""
        stories = itertools.islice(itertools.cycle((teller.event_completed, teller.event_cancelled)), turn, None)
        closing_after = self._cluster.chance.randrange(3)
        for number, story in enumerate(stories):
            await story()
            if teller.program not in self.ledger.closed and (number == closing_after or self._ending.is_set()):
                await self._admin.close_period(teller.program, self.ledger)
            if self._ending.is_set():
                return

    def _note_what_is_owed(self) -> None:
        policy, ledger = self._cluster.folder / "policy.yaml", self.ledger
        called = {Reading(each.site_id, each.start) for each in ledger.notices if each.kind == "call"}
        for teller in self._tellers:
            for story in filter(lambda each: each.schools, teller.completed):
                owed = control.payments(policy, teller.program, story.event, story.schools, ledger)
                # A result that was booked before its last reading came is mailed only an hour after the event.
                whole = owed.keys() - ledger.closed_incomplete
                ledger.owed |= owed
                ledger.results_due |= called & {Reading(line.site_id, story.minute) for line in whole}

    async def _all_arrived(self) -> bool:
        await self._admin.read_books(self.ledger)
        values = self._utility.values()
        self.ledger.reported_wh = {start: round(kwh * 1000) for start, kwh in values.items() if kwh is not None}
        return not findings(self.ledger)
