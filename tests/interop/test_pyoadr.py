"""pyoadr-ven from PyPI as a school: it knows only SIMPLE, and cannot be asked to re-register."""

import asyncio
import json
import os
from datetime import timedelta
from pathlib import Path

import pytest

from broker.clock import Clock
from broker.policy.metering.event_load import Grid
from broker.policy.timeline import EPOCH
from broker.simulator.events import shed_event
from tests.support.rig import QUARTER, eventually, site
from tests.support.vtn import asked_for, link_of

HERE = Path(__file__).parent
PYTHON = HERE.parents[1] / ".venv-pyoadr/bin/python"


class Pyoadr:
    def __init__(self, process):
        self.process = process

    async def do(self, command="tick", **arguments):
        self.process.stdin.write(json.dumps({"do": command} | arguments).encode() + b"\n")
        return json.loads(await self.process.stdout.readline())

    async def until(self, condition):
        async def reached():
            return await condition(await self.do())

        return await eventually(reached, within_s=20)


@pytest.fixture
async def start_pyoadr(tmp_path):
    if not PYTHON.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("pyoadr-ven is not installed; see .ci/run")
    processes = []

    async def start(rig):
        pair, bundle, ca = rig.files.key_pair("S001"), tmp_path / "bundle.pem", str(rig.files.pki.ca)
        bundle.write_bytes(pair["key"].read_bytes() + pair["cert"].read_bytes())
        command = PYTHON, HERE / "pyoadr_school.py", f"https://{rig.downstream_address}", bundle, ca
        pipe, environment = asyncio.subprocess.PIPE, {"REQUESTS_CA_BUNDLE": ca}  # With no proxy.
        processes.append(await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, env=environment))
        return Pyoadr(processes[-1])

    yield start
    for process in processes:
        process.stdin.close()
        await process.wait()


def shed(rig, kw):
    start = (rig.clock.now() + timedelta(hours=1)).replace(microsecond=0)
    return shed_event(start, kw)


async def test_it_takes_simple_levels_and_reports_though_it_never_registers(make_rig, start_pyoadr):
    rig = await make_rig(tls=True, clock=Clock(), sites=[site(1, 1000, signals="simple")])
    school = await start_pyoadr(rig)
    end = (now := rig.clock.now()) - (now - EPOCH) % QUARTER
    naive = {"start": (end - QUARTER).replace(tzinfo=None).isoformat(), "end": end.replace(tzinfo=None).isoformat()}

    async def online(_):
        return await link_of(rig) == "online"

    async def reported(_):
        return (await rig.store.telemetry.load_kw(["S001"], Grid(end - QUARTER, QUARTER, 1))).tolist() == [[40]]

    async def holds_an_event(state):
        return state["events"]

    await school.until(online)
    rig.utility.issue(shed(rig, 600))
    (event,) = await school.until(holds_an_event)
    (signal,) = json.loads(event["signals"]).values()
    assert [list(each["payloads"].values()) for each in signal["intervals"].values()] == [[2]]

    restarted = await start_pyoadr(rig)  # It offers its reports only at start, and was not registered then.
    assert not (await restarted.do("measure", watts=40_000, **naive))["error"]
    await restarted.until(reported)
    await restarted.until(holds_an_event)


async def test_its_refusal_of_a_kw_signal_moves_its_share(make_rig, start_pyoadr):
    rig = await make_rig(tls=True, clock=Clock(), sites=[site(1, 1000), site(2, 1000)])
    school, other = await start_pyoadr(rig), await rig.school("S002")
    assert not (await school.do("register"))["error"]
    rig.utility.issue(shed(rig, 600))
    await asked_for(rig, other, 300)
    assert not (await school.do())["events"]
    await asked_for(rig, other, 600)
    (held,) = await rig.store.dispatches.of_site("S001")
    assert held.answer.error
