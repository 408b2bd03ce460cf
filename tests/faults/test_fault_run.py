import asyncio
import sys

import psutil
import pytest

from benchmarks.faults.injector import KINDS, UPGRADE, plan
from benchmarks.faults.ledger import findings
from benchmarks.faults.run import fault_run
from tests.support.retention import undocumented
from tests.support.waiting import eventually

QUICK = {name for name, kind in KINDS.items() if kind.part != "redis"} - {UPGRADE, "clock ahead"}
QUICK |= {"primary killed and restarted", "failover, primary frozen", "disk full, primary refuses"}
"""Each fault of Redis waits for the last to heal, and a clock that was ahead delays some retries by minutes."""


@pytest.mark.timeout(900)
async def test_nothing_is_lost_or_counted_twice_through_faults_of_every_part(tmp_path):
    blows = [blow._replace(pause_s=0.5) for blow in plan(len(KINDS) - 1, seed=1) if blow.name in QUICK]
    outcome = await fault_run(tmp_path, blows, seed=1, schools=18)
    ledger = outcome.ledger

    assert findings(ledger) == {}
    assert outcome.faults.keys() == QUICK
    assert len({reading.site_id for reading in ledger.acknowledged_wh}) == 18
    assert all((ledger.opt_outs, ledger.imported_wh, ledger.notices, any(ledger.closed.values())))
    assert {delivery.cancelled for delivery in ledger.deliveries} == {True, False}
    assert undocumented(outcome.keys) == []


def test_a_seed_fixes_the_faults():
    first, again, other = (plan(50, seed) for seed in (1, 1, 2))
    assert first == again != other


async def test_a_run_that_is_killed_leaves_no_process(tmp_path):
    run = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "benchmarks.faults", "--no-upgrade", "--keep", tmp_path
    )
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
