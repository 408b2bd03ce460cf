"""What the demo shows: its progress, then what was asked against what was delivered."""

import asyncio
import contextlib
import os
import signal
import sys
import tempfile
import webbrowser
from collections import Counter
from pathlib import Path

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table

from broker import logs
from broker.cli.demo_day import (
    BASELINE_DAYS,
    DAY,
    FAULT_HOUR,
    OPENS_HOUR,
    QUARTERS,
    RATE_PER_KWH,
    DemoDay,
    at,
    simulated_day,
)
from broker.errors import BrokerError
from broker.oadr2 import wire
from broker.policy.settlement.delivery import Outcome, Row, total
from broker.services.books.summary import sums_of
from broker.simulator.district import TAIPEI
from broker.simulator.metering import QUARTER

_WATCHED_QUARTER_S = 5


async def show(sites: int, *, watched: bool) -> None:
    logs.configure("error", "text")
    console = Console(highlight=False)
    running_roles = asyncio.create_task(_run(console, sites, watched))
    for number in (signal.SIGINT, signal.SIGTERM):
        # Only once, so that a second Ctrl-C cannot cut the clean-up short.
        asyncio.get_running_loop().add_signal_handler(
            number, lambda: running_roles.cancelling() or running_roles.cancel()
        )
    with contextlib.suppress(asyncio.CancelledError):
        await running_roles


async def _run(console: Console, sites: int, watched: bool) -> None:
    console.print(f"[bold]{DAY:%-d %B %Y}[/]: the broker, between a simulated utility and schools ({sites:,})")
    with tempfile.TemporaryDirectory(prefix="oadr-demo-") as folder:
        async with simulated_day(sites, Path(folder)) as day:
            if watched:
                await day.add_users()
                await _invite(console, f"http://{day.broker.ops_address}/?token={day.token}")
                _tell_of_school_page(console, day)
                console.print("Users: [bold]admin[/] and [bold]county[/]. Their password is the console's token.")
            await _play(console, day, _WATCHED_QUARTER_S if watched else 0)
            _summarise(console, day, await day.settlements())
            await _close_books(console, day, watched)
            if watched:
                console.print("The day is over. The console stays up until Ctrl-C.")
                await asyncio.Event().wait()


async def _invite(console: Console, url: str) -> None:
    console.print(f"Console: [bold cyan]{url}[/]", soft_wrap=True)
    if console.is_terminal and (sys.platform == "darwin" or os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY"}):
        await asyncio.to_thread(webbrowser.open, url)


def _tell_of_school_page(console: Console, day: DemoDay) -> None:
    shedding = [site for site in day.district.sites if site.program == "shed"]
    # Not the first, if there is another: its meter is the one that fails.
    page, address = f"http://{day.broker.ops_address}/school/", shedding[:2][-1].email
    console.print(f"A school's page: [bold cyan]{page}[/]", soft_wrap=True)
    console.print(f"  Log in as [bold]{address}[/]; its link arrives under Notices in the console.", soft_wrap=True)


async def _play(console: Console, day: DemoDay, quarter_s: float) -> None:
    schools = len(day.district.schools)
    columns = TextColumn("{task.description:<28}"), BarColumn(), TextColumn("{task.fields[note]}")
    with Progress(*columns, console=console, transient=True) as progress:
        bar = progress.add_task("Schools register", total=schools, note="")
        await day.enrol(lambda: progress.advance(bar))
        progress.reset(bar, total=schools * len(BASELINE_DAYS), description="Earlier days, for baselines")
        for earlier in BASELINE_DAYS:
            await day.report_past_day(earlier, lambda: progress.advance(bar))
        await day.begin()
        console.print(f"08:00  The schools are registered, and have reported {len(BASELINE_DAYS)} earlier school days.")
        profiles = Counter(site.profile for site in day.district.sites)
        console.print(
            f"       They speak OpenADR {', '.join(f'{name} ({count:,})' for name, count in sorted(profiles.items()))}."
        )
        progress.reset(bar, total=QUARTERS, description="The school day", note="")
        for start in (at(OPENS_HOUR) + quarter * QUARTER for quarter in range(QUARTERS)):
            issued, _ = await asyncio.gather(day.play(start), asyncio.sleep(quarter_s))
            for plan in issued:
                console.print(_progress_line(day, plan))
            if day.has_faulty_meter and start == at(FAULT_HOUR):
                console.print(f"{start:%H:%M}  One meter begins to read ten times too high: see the Meters page.")
            reported = [f"{4 * kwh:,.0f} kW reported to the utility" for kwh in day.utility.values().values() if kwh]
            progress.update(bar, advance=1, note="  ".join([f"{start + QUARTER:%H:%M}", *reported[-1:]]))


async def _close_books(console: Console, day: DemoDay, watched: bool) -> None:
    try:
        found = await day.close_books()
    except BrokerError as error:  # Whoever is watching has started an event of their own.
        console.print(error.text, markup=False)
        return
    owed = f"{sums_of(found).total:,} TWD at a made-up {RATE_PER_KWH:g} per kWh"
    console.print(f"Books closed: [bold green]{owed}[/], in {len(found):,} statements.")
    if watched:
        console.print(f"Statements: [bold cyan]http://{day.broker.ops_address}/#/settlement[/]", soft_wrap=True)


def _progress_line(day: DemoDay, plan: str) -> str:
    event = day.utility.events[day.events[plan].event_id]
    answer = day.utility.answers[event.event_id]
    reached = sum(day.district.schools[number].event is not None for number in day.district.members(plan))
    return (
        f"{event.created_at.astimezone(TAIPEI):%H:%M}  [bold]{plan}[/]: the utility asks for {_signal(event)}"
        f" at {event.start:%H:%M}; {answer.opt_type}, {reached:,} dispatched."
    )


def _signal(event: wire.EiEvent) -> str:
    [signal] = event.signals
    values = " ".join(f"{interval.value:,.0f}" for interval in signal.intervals)
    if signal.unit:
        return f"{values} kW"
    return values if len(signal.intervals) > 1 else f"{values} °C"


def _summarise(console: Console, day: DemoDay, settlements: dict[str, list[Row]]) -> None:
    table = Table("Plan", "Time", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, header_style="bold")
    for heading in ("Asked", "Delivered", "True saving", "Took part", "Opted out", "Silent"):
        table.add_column(heading.replace(" ", "\n"), justify="right")
    for plan, rows in settlements.items():
        event, totals = day.events[plan], total(rows)
        outcomes = [row.outcome for row in rows]
        table.add_row(
            plan,
            f"{event.start:%H:%M}-{event.start + event.duration:%H:%M}",
            _signal(event),
            "none" if totals.delivered_kw is None else f"[bold green]{totals.delivered_kw:,.0f} kW[/]",
            f"{day.district.shed_kwh[plan] * 3600 / event.duration.total_seconds():,.0f} kW",
            f"{outcomes.count(Outcome.TOOK_PART):,}",
            f"{totals.opt_outs:,}",
            f"{outcomes.count(Outcome.NO_ANSWER):,}",
        )
    console.print(table)
    metered_kwh = sum(
        kwh
        for number, school in enumerate(day.district.schools)
        for start, kwh in school.acknowledged.readings_kwh.items()
        if start >= at(0) and not (day.has_faulty_meter and number == 0 and start >= at(FAULT_HOUR))
    )
    reported_kwh = sum(kwh or 0 for kwh in day.utility.values().values())
    console.print("[dim]Delivered is the broker's settlement: baseline, adjusted to the day, less metered load.")
    console.print("[dim]The true saving is known only to the simulator.")
    console.print(f"The sound meters read {metered_kwh:,.0f} kWh, and the utility was told of {reported_kwh:,.0f} kWh.")
