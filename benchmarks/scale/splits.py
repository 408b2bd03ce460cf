"""Times a served broker's splits. It runs in the release's source too, so it uses only what both have.

    python -m benchmarks.scale.splits FOLDER DAYS SCHOOLS...

That serves a broker of each size, and answers each line of input, which names a size, with the seconds of one split.
"""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import signal
import sys
import tempfile
from collections.abc import AsyncIterator
from dataclasses import replace
from pathlib import Path

import uvloop

from benchmarks.scale import checks, past, served
from benchmarks.scale.checks import wire  # Its own module has moved since the release.
from benchmarks.scale.crowd import Crowd, this_second
from benchmarks.scale.portfolio import Portfolio
from broker.policy.timeline import HOUR
from broker.simulator.events import shed_event

PAST_EVENTS = 3
_MOST_POLLED = 500


class Splits:
    def __init__(self, broker: served.Broker, crowd: Crowd) -> None:
        self.broker, self.crowd = broker, crowd
        self._hours_ahead = itertools.count(1)

    async def split(self) -> tuple[wire.EiEvent, float]:
        """A new event, and the seconds until every school can poll it. Each dispatch is checked, and some polled."""
        broker, crowd, sites = self.broker, self.crowd, self.broker.portfolio.sites
        start = this_second() + HOUR * next(self._hours_ahead)
        event = shed_event(start, broker.portfolio.target_kw)
        await self._keep_online()
        await broker.quiet()
        took_s = await broker.dispatch(event)
        latest = await broker.store.dispatches.latest((await broker.record(event)).key)
        checks.require(len(latest) == len(sites), f"only {len(latest)} schools were dispatched")
        checks.require(all(dispatch.baseline_kw for dispatch, _ in latest.values()), "a school has no baseline")
        shares_kw = [latest[site.id][0].steps[0].value for site in sites]
        await broker.check_shares(shares_kw, broker.portfolio.target_kw)
        stride = max(len(sites) // _MOST_POLLED, 1)
        polls = [None if (number + 1) % stride else poll for number, poll in enumerate(crowd.polls)]
        replies = (await crowd.send(wire.Service.POLL, polls)).replies
        for ven_id, reply, share_kw in zip(crowd.ven_ids, replies, shares_kw, strict=True):
            if reply:
                checks.near(checks.share_kw(checks.dispatched(reply, ven_id, start)), share_kw, f"{ven_id}'s share")
        return event, took_s

    async def cancel(self, event: wire.EiEvent) -> None:
        await self.broker.dispatch(replace(event, status=wire.EventStatus.CANCELLED))
        await self.broker.quiet()

    async def _keep_online(self) -> None:
        """In place of the polls that every school would have made since the last round."""
        store, now_s = self.broker.store, this_second().timestamp()
        async with store.transaction() as tx:
            store.registrations.seen.put_many(tx, {site.id: now_s for site in self.broker.portfolio.sites})


@contextlib.asynccontextmanager
async def serving(folder: Path, days: int, counts: list[int]) -> AsyncIterator[dict[int, Splits]]:
    """A broker for each number of schools, with its past settled."""
    async with contextlib.AsyncExitStack() as stack:
        brokers = {}
        for count in counts:
            portfolio = Portfolio(Path(tempfile.mkdtemp(dir=folder)), count)
            await past.fill(portfolio, days, events=PAST_EVENTS, corrections=False)
            broker = await stack.enter_async_context(served.running(portfolio))
            crowd = stack.enter_context(contextlib.closing(Crowd(portfolio, broker.port, broker.family)))
            brokers[count] = Splits(broker, crowd)
        yield brokers


async def _answer(folder: str, days: str, *counts: str) -> None:
    loop, questions = asyncio.get_running_loop(), asyncio.StreamReader()
    loop.add_signal_handler(signal.SIGTERM, asyncio.current_task().cancel)
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(questions), sys.stdin)
    async with serving(Path(folder), int(days), list(map(int, counts))) as brokers:
        print("ready", flush=True)
        async for line in questions:
            event, took_s = await brokers[int(line)].split()
            await brokers[int(line)].cancel(event)
            print(took_s, flush=True)


if __name__ == "__main__":
    with contextlib.suppress(asyncio.CancelledError):
        uvloop.run(_answer(*sys.argv[1:]))
