"""Whether `downstream.processes` spreads the schools' requests."""

from collections.abc import AsyncIterator
from contextlib import closing
from pathlib import Path

from benchmarks.scale import checks, past, served
from benchmarks.scale.crowd import Crowd
from benchmarks.scale.figures import Figure
from benchmarks.scale.portfolio import Portfolio
from benchmarks.scale.process import cpu_s
from benchmarks.scale.size import Size

_PROCESSES = 2


async def measure(size: Size, folder: Path) -> AsyncIterator[Figure]:
    portfolio = Portfolio(folder, size.schools)
    await past.fill(portfolio, days=1)
    async with served.running(portfolio, processes=_PROCESSES) as broker:
        faces, shares = broker.faces(), []
        checks.require(len(faces) == _PROCESSES, f"{len(faces)} processes serve schools")
        for _ in range(size.rounds):
            with closing(Crowd(portfolio, broker.port, broker.family)) as crowd:
                await crowd.poll_idle()  # Connects anew.
                before_s = [cpu_s(face) for face in faces]
                await crowd.poll_idle()
                spent_s = [cpu_s(face) - then_s for face, then_s in zip(faces, before_s, strict=True)]
            shares.append(100 * max(spent_s) / sum(spent_s))
        polls = await broker.metric("messages_received_total", face="downstream", type="oadrPoll")
        checks.require(polls == 2 * size.rounds * size.schools, f"/metrics counts {polls} polls")
        yield Figure(f"The busier of {_PROCESSES} downstream processes' part of the work", shares, "%", 67)
