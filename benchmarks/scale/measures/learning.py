"""The job that learns the baseline, for the portfolio and for three times as many schools."""

import time
from collections.abc import AsyncIterator
from pathlib import Path

import numpy as np

from benchmarks.scale import checks, past
from benchmarks.scale.figures import Figure
from benchmarks.scale.portfolio import Portfolio
from benchmarks.scale.size import Size
from broker.cli.store_access import attached
from broker.files.configuration import load_configuration
from broker.jobs.learn import learn

_LARGER = 3


async def measure(size: Size, folder: Path) -> AsyncIterator[Figure]:
    usual_s = await _times_s(folder / "usual", size.schools, size)
    yield Figure(f"Learning for {size.schools:,} schools", usual_s, "s", 60)
    larger_s = await _times_s(folder / "larger", _LARGER * size.schools, size)
    ratios = [larger / usual for larger, usual in zip(larger_s, usual_s, strict=True)]
    yield Figure(f"For {_LARGER} times the schools, as a ratio", ratios, "", 1.1 * _LARGER)


async def _times_s(folder: Path, schools: int, size: Size) -> list[float]:
    folder.mkdir()
    portfolio, times_s = Portfolio(folder, schools), []
    await past.fill(portfolio, size.days, corrections=False)
    async with attached(load_configuration(portfolio.config)) as context:
        program, models = context.programs["shed"], context.store.models
        for _ in range(size.rounds):
            async with context.store.transaction() as tx:
                models.forget(tx, program.id)
            started_s = time.perf_counter()
            await learn(context, program.id)
            times_s.append(time.perf_counter() - started_s)
        model = await models.table.get(program.id)
        profiles = await models.profiles(program.id, [site.id for site in portfolio.sites], model.day)
    checks.require(model.learned_part(program) > 0.9, "the learned baseline gave way")
    checks.require(np.allclose(profiles.kw.mean(axis=1), 2 * portfolio.capacity_kw, rtol=0.03), "a profile is wrong")
    return times_s
