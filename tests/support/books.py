"""Events played through the split and settle jobs on a bare store, with no faces and no worker."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from broker.clock import SteppedClock
from broker.context import Context
from broker.jobs.settle import settle
from broker.jobs.split import split
from broker.policy.dispatching.dispatch import Answer
from broker.policy.metering.event_load import Grid
from broker.policy.programs.policy import Programs
from broker.policy.site import Site
from broker.policy.timeline import DAY, HOUR, MINUTE
from broker.settings import Settings
from broker.store.records.dispatches import AckState, SiteDispatch
from broker.store.records.events import EventRecord
from broker.store.records.registrations import Registration
from tests.support.policy import event, program

QUARTER = 15 * MINUTE
START = datetime(2027, 6, 15, 2, tzinfo=UTC)  # A Tuesday, 10:00 in Taipei.
USUAL_KW = 1000


class Books:
    """Schools A, B and C of 500 kW in the programme `shed`, which pays 2 a kWh."""

    @classmethod
    async def open(cls, store, start=START, retention="P120D", **rules):
        books = cls()
        books.store, books.start, books.clock = store, start, SteppedClock(start - HOUR)
        books.context = Context(None, None, store, books.clock)
        books.configure(retention=retention)
        books.set_rules(**rules)
        await books.enrol("A", "B", "C")
        return books

    def configure(self, retention="P120D", interval="PT15M"):
        written = {"policies": ["none"], "downstream": {"insecure": True, "offline_after": "P300D"}}
        written |= {"retention": {"readings": retention}, "telemetry": {"interval": interval}}
        self.context = replace(self.context, settings=Settings.model_validate(written))

    def set_rules(self, **rules):
        shed = program(**{"school_days": {}, "rate_per_kwh": 2, "opt_out_notice": "P1D"} | rules)
        self.context = replace(self.context, programs=Programs([shed, program(id="other", match={"mrid": "other"})]))

    def go_to(self, instant):
        self.clock.advance(instant - self.clock.now())

    async def enrol(self, *ids, registered=True, **fields):
        sites = [Site(each, each, each, "shed", 500) for each in ids]
        async with self.store.transaction() as tx:
            pairs = [(None, replace(site, **fields)) for site in sites]
            await self.store.sites.save(tx, pairs, await self.store.sites.version())
            for site_id in ids if registered else ():
                self.store.registrations.save(tx, site_id, Registration(site_id))
                self.store.registrations.seen.put(tx, site_id, self.clock.now().timestamp())

    async def edit(self, site_id, **fields):
        site = await self.store.sites.table.get(site_id)
        async with self.store.transaction() as tx:
            await self.store.sites.save(tx, [(site, replace(site, **fields))], await self.store.sites.version())

    async def set_opts(self, site_id, *schedules):
        async with self.store.transaction() as tx:
            self.store.opts.of_sites.put(tx, site_id, schedules)

    async def meter(self, start, length, **kw_by_site):
        """A school's value is one load in kW, or one for each quarter of an hour."""
        grid = Grid(start, QUARTER, length // QUARTER)
        load_kw = np.array([np.broadcast_to(kw, grid.slots) for kw in kw_by_site.values()], dtype=float)
        kept = self.context.settings.retention
        await self.store.telemetry.import_load(list(kw_by_site), grid, load_kw, kept, self.clock.now())

    async def usual_days(self, days=10, ids="ABC"):
        await self.meter(self.start - DAY * days - 2 * HOUR, DAY * days + 2 * HOUR, **dict.fromkeys(ids, USUAL_KW))

    async def announce(self, key="E", start=None, minutes=60, only="", silent="", programme="shed", **fields):
        """Splits an event of 300 kW, or a revision of it. Every school that is not `silent` accepts."""
        start, now = start or self.start, self.clock.now()
        asked = event(300, key=key, start=start, minutes=minutes, **fields)
        record = EventRecord(asked, key, asked.revision, programme, "local", now, site_ids=frozenset(only))
        async with self.store.transaction() as tx:
            self.store.events.save(tx, record, None, now)
        await split(self.context, key)
        for site_id in (await self.store.dispatches.latest(key)).keys() - set(silent):
            await self.answer(site_id, key)

    async def answer(self, site_id, key="E", opt_in=True):
        dispatch, _ = (await self.store.dispatches.latest(key))[site_id]
        async with self.store.transaction() as tx:
            answer = Answer(dispatch.serial, dispatch.modification, opt_in, self.clock.now())
            self.store.dispatches.answer(tx, SiteDispatch(key, AckState.NONE, dispatch, None), answer)

    async def earlier_event(self, days_before, key="earlier", **options):
        now, start = self.clock.now(), self.start - DAY * days_before
        self.go_to(start - HOUR)
        await self.announce(key, start, **options)
        self.go_to(now)

    async def play(self, **options):
        """The event, in which every school draws 100 kW less than usual."""
        await self.announce(**options)
        self.go_to(self.start + 2 * HOUR)
        await self.meter(self.start, HOUR, **dict.fromkeys("ABC", USUAL_KW - 100))

    async def rows(self, key="E"):
        await settle(self.context, key)
        return await self.store.settlements.rows(key).all()

    async def settled(self, column="delivered_kwh", key="E"):
        return {site_id: getattr(row, column) for site_id, row in (await self.rows(key)).items()}
