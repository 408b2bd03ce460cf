"""The school day of the demo, on a clock that moves only when the broker and its peers have caught up."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import TypeVar

from broker.cli.serving.assembly import Running, running
from broker.clock import SteppedClock
from broker.errors import BrokerError
from broker.files.configuration import Configuration
from broker.files.policies import load_policies
from broker.i18n import Text
from broker.oadr2 import wire
from broker.oadr2.http_app import openadr_app
from broker.oadr3.downstream.http_app import BASE_PATHS
from broker.oadr3.messages import ApiVersion
from broker.policy.programs.policy import Programs
from broker.policy.settlement.delivery import Row
from broker.policy.settlement.statement import SchoolStatement
from broker.policy.site import SiteId
from broker.services import credentials, users
from broker.services.books import closing, statements
from broker.settings import Address, Limits, Settings
from broker.settings.notify import INBOX
from broker.simulator.district import COUNTIES, TAIPEI, District
from broker.simulator.events import cycle_event, shed_event, temperature_event
from broker.simulator.metering import QUARTER
from broker.simulator.openadr3_school import OpenAdr3School
from broker.simulator.utility import Utility
from broker.store.access.audit import Entry
from broker.store.queue.work import Kind
from broker.transport.http.client import HttpClient
from broker.transport.http.server import listening_socket, serving

T = TypeVar("T")

DAY = date(2027, 6, 18)
BASELINE_DAYS = tuple(date(2027, 6, day) for day in (11, 14, 15, 16, 17))
OPENS_HOUR, QUARTERS = 8, 32
RATE_PER_KWH = 10.0
"""Made up for the demo: the shipped policy has none."""
FAULT_HOUR = 12
"""The hour from which the first school's meter reads ten times too high. Its plan's event is over by then."""

_SEED = 0
_SHED_PART = 0.55
"""The part of the shed plan's capacity that is asked for. The rest can make up for the schools that fail."""
_MOMENT = timedelta(minutes=5)
_AT_ONCE = 32
_TIMEOUT_S = 300
_PATH = "/OpenADR2/Simple/2.0b"
_ANY_PORT = Address("127.0.0.1", 0)


def at(hour: float, day: date = DAY) -> datetime:
    return datetime(day.year, day.month, day.day, tzinfo=TAIPEI) + timedelta(hours=hour)


@dataclass(frozen=True, slots=True)
class DemoDay:
    clock: SteppedClock
    utility: Utility
    district: District
    broker: Running
    token: str
    events: dict[str, wire.EiEvent]
    """The day's events, by plan."""

    @property
    def has_faulty_meter(self) -> bool:
        return len(self.district.sites) > 1

    async def add_users(self) -> None:
        """Adds `admin`, and `county`, who sees one county's schools. The token is their password."""
        context = self.broker.context
        async with context.store.transaction() as tx:
            await users.add(context, tx, "admin", "admin", (), self.token)
            await users.add(context, tx, "county", "operator", COUNTIES[:1], self.token)

    async def enrol(self, done: Callable[[], None]) -> None:
        await _each(self.district.schools, lambda school: school.step(), done)
        await _until(lambda: self.utility.offers, "the broker to register with the utility")

    async def report_past_day(self, day: date, done: Callable[[], None]) -> None:
        """Reports an earlier school day, at its end."""
        opens = at(OPENS_HOUR, day)
        used_kwh = [self.district.live(opens + quarter * QUARTER) for quarter in range(QUARTERS)]
        self._move_to(opens + QUARTERS * QUARTER)
        readings = zip(self.district.schools, zip(*(each.tolist() for each in used_kwh), strict=True), strict=True)
        await _each(readings, lambda pair: pair[0].report(opens, QUARTER, *pair[1]), done)

    async def begin(self) -> None:
        self._move_to(at(OPENS_HOUR))
        await self._idle(Kind.LEARN)  # It fell due in the night.
        await _each(self.district.schools, lambda school: school.sync())
        request = self.utility.request_report()
        await _until(lambda: self.utility.confirmed(request), "the broker to accept the request for reports")

    async def play(self, start: datetime) -> list[str]:
        """Plays one quarter of an hour. Returns the plans whose events were issued in it."""
        issued = [plan for plan, event in self.events.items() if start <= _issue_time(event) < start + QUARTER]
        for plan in issued:
            self._move_to(_issue_time(self.events[plan]))
            await self._issue(plan)
        used_kwh = self.district.live(start).tolist()
        if self.has_faulty_meter and start >= at(FAULT_HOUR):
            used_kwh[0] *= 10
        self._move_to(start + QUARTER)
        readings = zip(self.district.schools, used_kwh, strict=True)
        await _each(readings, lambda pair: pair[0].report(start, QUARTER, pair[1]))
        if self._under_way():
            await _each(list(self.district.leavers()), lambda pair: pair[0].answer(pair[1], wire.OptType.OPT_OUT))
            self.clock.advance(self.broker.context.settings.telemetry.grace)
            await self._catch_up()
        return issued

    async def settlements(self) -> dict[str, list[Row]]:
        """Ends the day, and returns the broker's own account of each plan's event."""
        self.clock.advance(_MOMENT)
        await _until(lambda: len(self.utility.values()) >= QUARTERS, "the last report to the utility")
        await self._idle(*Kind)
        self.clock.advance(_MOMENT)  # A roll-up asks for a settlement a moment later.
        await self._idle(*Kind)
        store, rows = self.broker.context.store, {}
        for plan, event in self.events.items():
            key = await store.events.keys_by_id.get(event.event_id)
            rows[plan] = list((await store.settlements.rows(key).all()).values()) if key else []
        return rows

    async def close_books(self) -> list[SchoolStatement]:
        """Closes each plan's period before its end, since the demo has only this day. Returns the statements."""
        context = self.broker.context
        for program in context.programs:
            period = program.period_of(DAY)
            entry = Entry(self.clock.now(), "command", "", "period.close", f"{program.id} {period.name}")
            await closing.close(context, program, period, entry, early=True)
        index = await context.store.periods.index()
        return [each for period in index.closed for each in await statements.of_period(context.store, index, period)]

    async def _issue(self, plan: str) -> None:
        event = self.utility.issue(self.events[plan])
        self.district.expect(plan, event)
        await _until(lambda: self.utility.answer_to(event), f"the broker's answer to the {plan} event")
        await self._catch_up()
        # By then the shares of the schools that stay silent have moved to others.
        self.clock.advance(self.broker.context.programs[plan].answer_within)
        await self._catch_up()

    def _under_way(self) -> list[str]:
        now = self.clock.now()
        return [plan for plan, event in self.events.items() if _issue_time(event) <= now < event.start + event.duration]

    async def _catch_up(self) -> None:
        """Lets the broker and the schools react to each other until neither has news."""
        schools = [self.district.schools[n] for plan in self._under_way() for n in self.district.members(plan)]

        def revisions() -> list[tuple[str, int]]:
            return [(each.event.event_id, each.event.modification_number) for each in schools if each.event]

        before = None
        while before != revisions():
            before = revisions()
            await self._idle(Kind.SPLIT, Kind.REVIEW)
            await _each(schools, lambda school: school.sync())

    async def _idle(self, *kinds: Kind) -> None:
        work, deadline = self.broker.context.store.work, time.monotonic() + _TIMEOUT_S
        while due := [task for task in await work.overdue(self.clock.now()) if task.kind in kinds]:
            if time.monotonic() > deadline:
                raise BrokerError(Text("command.demo_job_timeout", job=due[0].name))
            await asyncio.sleep(0.02)

    def _move_to(self, moment: datetime) -> None:
        self.clock.advance(max(moment - self.clock.now(), timedelta(0)))


@asynccontextmanager
async def simulated_day(sites: int, folder: Path) -> AsyncIterator[DemoDay]:
    clock = SteppedClock(at(OPENS_HOUR, BASELINE_DAYS[0]))
    utility, district = Utility(clock), District(sites, _SEED, clock)
    token, limits = secrets.token_urlsafe(16), Limits()
    async with AsyncExitStack() as stack:
        sock = listening_socket(_ANY_PORT)
        app = openadr_app(utility.handle, services=list(wire.Service), limits=limits, insecure=True)
        await stack.enter_async_context(serving(app, sock, tls=None, limits=limits))
        settings = _settings(folder, Address(*sock.getsockname()), token)
        configuration = Configuration(settings, _paid(load_policies(settings.policies, folder)), district.sites, "demo")
        broker = await stack.enter_async_context(running(configuration, clock=clock))
        client = await stack.enter_async_context(HttpClient(None, timeout_s=_TIMEOUT_S, limits=limits))
        district.connect(
            client.link(f"http://{broker.downstream_address}{_PATH}"), await _openadr3_schools(broker, client, district)
        )
        capacity_kw = sum(district.sites[number].capacity_kw for number in district.members("shed"))
        events = {
            "shed": shed_event(at(10), kw=float(f"{capacity_kw * _SHED_PART:.2g}")),
            "cycle": cycle_event(at(11.5)),
            "temperature": temperature_event(at(13.5)),
        }
        yield DemoDay(clock, utility, district, broker, token, events)


async def _openadr3_schools(broker: Running, client: HttpClient, district: District) -> dict[SiteId, OpenAdr3School]:
    context = broker.context
    sites = list(filter(credentials.takes_secret, district.sites))
    async with context.store.transaction() as tx:
        issued = await credentials.issue(context, tx, sites)
    schools = {}
    for site, each in zip(sites, issued, strict=True):
        version = ApiVersion(site.profile)
        url = f"http://{broker.openadr3_address}{BASE_PATHS[version]}"
        schools[site.id] = OpenAdr3School(client, url, version, each.client_id, each.client_secret, context.clock)
    return schools


def _settings(folder: Path, utility: Address, token: str) -> Settings:
    with listening_socket(_ANY_PORT) as probe:  # Links in notices need the port before the broker has started.
        ops = Address(*probe.getsockname())
    # Time is compressed: a school speaks once a simulated quarter of an hour, which is many times a real second.
    return Settings.model_validate(
        {
            "data_dir": folder,
            "policies": ["taipower-schools"],
            "downstream": {
                "listen": _ANY_PORT,
                "insecure": True,
                "offline_after": "PT1H",
                "openadr3": {"listen": _ANY_PORT},
            },
            "upstream": {"url": f"http://{utility}{_PATH}", "insecure": True, "poll_every": "PT0.2S"},
            "limits": {"requests_per_second": 10_000},
            "ops": {"listen": ops, "token": token},
            "notify": {
                "public_url": f"http://{ops}",
                "email": {"url": INBOX, "sender": "dr@aggregator.example"},
                "operators": [INBOX],
                "school_down_after": "P7D",  # The earlier days pass in one step each.
                "utility_down_after": "P7D",
            },
        }
    )


def _paid(programs: Programs) -> Programs:
    return Programs(each.model_copy(update={"rate_per_kwh": RATE_PER_KWH}) for each in programs)


def _issue_time(event: wire.EiEvent) -> datetime:
    """When to issue an event: the promised notice before it, and a moment more."""
    return event.start - (event.notification or timedelta(0)) - _MOMENT


async def _each(
    items: Iterable[T], step: Callable[[T], Awaitable[object]], done: Callable[[], None] = lambda: None
) -> None:
    waiting = iter(items)

    async def work() -> None:
        for item in waiting:
            await step(item)
            done()

    await asyncio.gather(*(work() for _ in range(_AT_ONCE)))


async def _until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + _TIMEOUT_S
    while not condition():
        if time.monotonic() > deadline:
            raise BrokerError(Text("command.demo_timeout", what=what))
        await asyncio.sleep(0.01)
