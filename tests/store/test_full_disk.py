"""The embedded server with no room to write, made so by a limit on the size of its files."""

import contextlib
import resource

import psutil
import pytest

from broker.settings import Redis
from broker.simulator.events import shed_event
from broker.store import Unavailable, connect
from broker.store.admin import embedded
from broker.transport.exchange import TransportError
from tests.support.rig import QUARTER, eventually, values_of

pytestmark = pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="only Linux can limit another process")


async def leave_room(store, room_bytes):
    """Lets the server's append-only file grow by so much, or with None without limit. Returns the server."""
    lines = (await store.db.call("INFO")).decode().splitlines()
    info = dict(line.split(":", 1) for line in lines if ":" in line)
    written = int(info["aof_current_size"]) - int(info["aof_base_size"])
    limit = resource.RLIM_INFINITY if room_bytes is None else written + room_bytes
    resource.prlimit(int(info["process_id"]), resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    return psutil.Process(int(info["process_id"]))


@pytest.mark.parametrize("fsync", ["everysec", "always"])
async def test_nothing_is_acknowledged_that_the_disk_did_not_take(tmp_path, fsync):
    acknowledged = []
    async with embedded.running(Redis(fsync=fsync), tmp_path) as config, connect(config) as store:
        server = await leave_room(store, 5000)
        with pytest.raises(Unavailable, match="disk" if fsync == "everysec" else "unavailable"):
            for number in range(100):
                async with store.transaction() as tx:
                    tx.add("RPUSH", "oadr:kept", b"%100d" % number)
                acknowledged.append(number)
        if fsync == "everysec":  # The refused write is still in the server's memory, and must be shown to no peer.
            with pytest.raises(Unavailable, match="disk"):
                await store.db.confirm_reads()
        with contextlib.suppress(psutil.NoSuchProcess):  # With `always` it stops by itself.
            server.kill()
    async with embedded.running(Redis(), tmp_path) as config, connect(config) as store:
        assert list(map(int, await store.db.call("LRANGE", "oadr:kept", 0, -1))) == acknowledged != []


async def test_schools_are_asked_to_retry_the_operator_is_told_and_all_goes_on_once_there_is_room(rig):
    school = await rig.school()

    async def readyz():
        async with rig.http.get(f"http://{rig.ops_address}/readyz") as response:
            return await response.text()

    async def ready():
        return await readyz() == "ready\n"

    await leave_room(rig.store, 0)
    with pytest.raises(TransportError) as refusal:
        await school.report(rig.at("08:45"), QUARTER, 12.5)
    assert refusal.value.status == 503
    assert "disk" in await readyz()
    assert (await rig.metric("store_disk_failing"), await rig.metric("store_up")) == (1, 0)
    assert 0 < await rig.metric("data_disk_free_bytes") < await rig.metric("data_disk_size_bytes")

    await leave_room(rig.store, None)
    await eventually(ready)
    assert await rig.metric("store_disk_failing") == 0
    await school.report(rig.at("08:45"), QUARTER, 12.5)
    rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    assert values_of(await rig.dispatch(school)) == [100]
