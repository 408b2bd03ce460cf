import asyncio
import sys

import psutil
import pytest

from benchmarks.faults.injector import FaultInjector
from benchmarks.faults.ledger import findings
from benchmarks.faults.run import fault_run
from tests.support.retention import undocumented
from tests.support.waiting import eventually


@pytest.mark.timeout(900)
async def test_nothing_is_lost_or_counted_twice_through_one_fault_of_every_kind(broker, tmp_path):
    kinds = FaultInjector(broker, None, seed=1).kinds
    outcome = await fault_run(tmp_path / "run", len(kinds), seed=1)
    ledger = outcome.ledger

    assert findings(ledger) == {}
    assert outcome.faults.keys() == kinds.keys()
    assert sum(len(schools) == 200 for schools in ledger.acknowledged_wh.values()) >= 2
    assert ledger.opt_outs
    assert {bool(delivery.target_kw) for delivery in ledger.deliveries} == {True, False}
    assert undocumented(outcome.keys) == []


async def test_a_seed_fixes_the_faults(broker):
    first, again, other = (FaultInjector(broker, None, seed).plan(50) for seed in (1, 1, 2))
    assert first == again != other


async def test_a_run_that_is_killed_leaves_no_process(tmp_path):
    run = await asyncio.create_subprocess_exec(sys.executable, "-m", "benchmarks.faults", "--keep", tmp_path)
    try:
        await eventually(lambda: any("--role" in each.cmdline() for each in psutil.Process(run.pid).children()), 120)
        family = psutil.Process(run.pid).children(recursive=True)
    finally:
        run.kill()
        await run.wait()
    assert len(family) > 5

    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    await eventually(lambda: not any(map(alive, family)))
