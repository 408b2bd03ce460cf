"""The limit on open files, of which each school's connection takes one."""

import asyncio
import contextlib
import json
import resource
import sys

import aiohttp
import pytest

from tests.support.deployment import process
from tests.support.rig import eventually, site

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the figures come from /proc")

SOFT, HARD, CONNECTIONS = 128, 400, 200


async def test_the_soft_limit_is_raised_its_use_shown_and_a_low_hard_limit_warned_of(make_rig, tmp_path):
    rig = await make_rig(start=False, process=True)
    listen = {"listen": str(rig.downstream_address), "insecure": True}
    settings = {"downstream": listen, "ops": {"listen": str(rig.ops_address)}}
    rig.files.write(settings, rig.policy, [site(number, fingerprint="") for number in range(HARD)])
    log = tmp_path / "log"

    async def ready():
        with contextlib.suppress(aiohttp.ClientError):
            async with rig.http.get(f"http://{rig.ops_address}/readyz") as response:
                return response.status == 200

    async with contextlib.AsyncExitStack() as stack:
        serve = process(
            *(sys.executable, "-m", "broker", "serve", "--config", rig.files.config),
            stderr=stack.enter_context(log.open("w")),
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (SOFT, HARD)),
        )
        await stack.enter_async_context(serve)
        await eventually(ready, within_s=90)
        for _ in range(CONNECTIONS):
            reader, writer = await asyncio.open_connection(rig.downstream_address.host, rig.downstream_address.port)
            stack.callback(writer.close)
        writer.write(b"GET / HTTP/1.1\r\nHost: broker\r\n\r\n")
        assert (await asyncio.wait_for(reader.readline(), 20)).startswith(b"HTTP/1.1 ")

        assert await rig.metric("open_files", process="downstream-1") > CONNECTIONS
        assert 0 < await rig.metric("open_files", process="main") < SOFT
        assert [await rig.metric("open_files_limit", process=name) for name in ("main", "worker-1")] == [HARD, HARD]
        (warning,) = await eventually(lambda: [line for line in log.read_text().splitlines() if "open files" in line])
        assert json.loads(warning).items() >= {"limit": HARD, "schools": HARD}.items()
