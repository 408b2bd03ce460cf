"""Every school's call reaching a local mail server, and the split with notices against the split without."""

import asyncio
import time
from collections.abc import AsyncIterator
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from aiosmtpd.smtp import SMTP, Envelope

from benchmarks.scale.checks import require
from benchmarks.scale.figures import Figure, ratios
from benchmarks.scale.portfolio import Portfolio, quarter_hour
from benchmarks.scale.process import until
from benchmarks.scale.served import running
from benchmarks.scale.size import Size
from broker.files.sites.roster import write_roster
from broker.simulator.events import shed_event


class _MailServer:
    def __init__(self) -> None:
        self.recipients: list[str] = []
        self.times_s: list[float] = []

    async def handle_DATA(self, _server: SMTP, _session: Any, envelope: Envelope) -> str:
        self.recipients += envelope.rcpt_tos
        self.times_s.append(time.perf_counter())
        return "250 OK"

    async def received(self, count: int) -> None:
        async def arrived() -> bool:
            return len(self.recipients) >= count

        await until(arrived, "the mail")


class _Round(NamedTuple):
    split_s: float
    next_split_s: float
    """Of an event that follows another within a second or two, while that one's mail is being sent."""
    mail_s: float


async def measure(size: Size, folder: Path) -> AsyncIterator[Figure]:
    without, mailed = [], []
    for number in range(size.rounds):
        without.append(await _round(folder / f"without-{number}", size.schools, notices=False))
        mailed.append(await _round(folder / f"with-{number}", size.schools, notices=True))
    yield Figure(f"From the event to the last of {size.schools:,} mails", [each.mail_s for each in mailed], "s", 60)
    for name, field in (
        ("The split", "split_s"),
        ("The split of an event that comes during another's mail", "next_split_s"),
    ):
        with_s, without_s = ([getattr(each, field) for each in rounds] for rounds in (mailed, without))
        yield Figure(name, with_s, "s")
        yield Figure("  against the same with no notices", ratios(with_s, without_s), "x")


async def _round(folder: Path, schools: int, *, notices: bool) -> _Round:
    """Manual schools need no polling to stay online, so nothing but the mail competes with the split."""
    folder.mkdir()
    portfolio, mail = Portfolio(folder, schools), _MailServer()
    portfolio.sites = [replace(site, profile="manual", email=f"{site.id}@schools.example") for site in portfolio.sites]
    (folder / "sites.csv").write_bytes(write_roster(portfolio.sites, "csv"))
    server = await asyncio.get_running_loop().create_server(lambda: SMTP(mail, hostname="localhost"), "127.0.0.1", 0)
    if notices:
        url = f"smtp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        portfolio.notify = {"public_url": "https://dr.example", "email": {"url": url, "sender": "dr@example.org"}}
    first, second, third = (
        shed_event(quarter_hour() + timedelta(days=days), kw=portfolio.target_kw, event_id=f"E{days}")
        for days in (2, 3, 4)
    )
    async with server, running(portfolio) as broker:
        split_s, mail_s = await broker.dispatch(first), 0.0
        if notices:
            await mail.received(schools)
            require(len(set(mail.recipients)) == len(mail.recipients) == schools, "each school must get one mail")
            mail_s = mail.times_s[-1] - broker.utility.distributed_at_s
        await broker.quiet()
        await broker.dispatch(second)
        return _Round(split_s, await broker.dispatch(third), mail_s)
