"""The embedded server with no room to write, made so by a limit on the size of its files."""

import contextlib
import resource

import psutil
import pytest

from broker.settings import Redis
from broker.simulator.events import shed_event
from broker.store import Unavailable, connect
from broker.store.admin import append_log, embedded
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


async def append(store, number):
    """Returns whether it was acknowledged. A repeat changes nothing."""
    with contextlib.suppress(Unavailable):
        async with store.transaction() as tx:
            tx.add("HSET", "oadr:kept", number, b"x" * 1000)
        return True


async def rewrite_log(store):
    async def rewritten():
        return b"aof_rewrite_in_progress:0" in await store.db.call("INFO", "persistence")

    await store.db.call("BGREWRITEAOF")
    await eventually(rewritten)


async def fill_and_free(store, number, folder):
    """One write is cut short, and made again once there is room. Returns the server."""
    newest = max(folder.glob("appendonlydir/*.incr.aof"), key=lambda file: int(file.name.split(".")[2]))
    server = await leave_room(store, None)
    resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (newest.stat().st_size + 500, resource.RLIM_INFINITY))
    assert not await append(store, number)
    resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
    await eventually(lambda: append(store, number))
    return server


def has_gap(folder):
    with contextlib.suppress(FileNotFoundError):
        return any(bytes(500) in file.read_bytes() for file in folder.glob("appendonlydir/*.incr.aof"))
    return True


async def test_a_server_that_is_killed_just_after_its_disk_was_full_starts_again_with_everything(tmp_path, monkeypatch):
    monkeypatch.setattr(append_log, "size_on_disk", lambda _: 0)  # As if it is killed before the gap is noticed.
    async with embedded.running(Redis(), tmp_path) as config, connect(config) as store:
        await rewrite_log(store)
        assert await append(store, 1)
        server = await fill_and_free(store, 2, tmp_path)
        assert await append(store, 3)
        assert has_gap(tmp_path)
        server.kill()
    async with embedded.running(Redis(), tmp_path) as config, connect(config) as store:
        assert sorted(await store.db.call("HKEYS", "oadr:kept")) == [b"1", b"2", b"3"]


async def test_a_disk_that_fills_twice_loses_nothing(tmp_path):
    async with embedded.running(Redis(), tmp_path) as config, connect(config) as store:
        await rewrite_log(store)
        await fill_and_free(store, 1, tmp_path)
        await eventually(lambda: not has_gap(tmp_path))
        assert await append(store, 2)
        (await fill_and_free(store, 3, tmp_path)).kill()
    async with embedded.running(Redis(), tmp_path) as config, connect(config) as store:
        assert sorted(await store.db.call("HKEYS", "oadr:kept")) == [b"1", b"2", b"3"]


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
