import contextlib
import os
import stat

import psutil
import pytest

from broker.settings import Redis
from broker.store import Unavailable, connect
from broker.store.admin import embedded
from tests.support.waiting import eventually


async def server_of(store):
    info = (await store.db.call("INFO", "server")).decode()
    return psutil.Process(int(info.partition("process_id:")[2].split()[0]))


@pytest.mark.parametrize("name", ["data", "資料 #1", "deep/" * 30])
async def test_only_its_own_user_can_reach_it_and_it_stops_on_exit(tmp_path, name):
    async with embedded.running(Redis(), tmp_path / name) as config, connect(config) as store:
        server = await server_of(store)
        socket = tmp_path / config.url.get_secret_value().removeprefix("unix://")
        assert server.net_connections("inet") == []
        assert stat.S_IMODE(socket.stat().st_mode) == 0o600
        assert stat.S_IMODE((tmp_path / name).stat().st_mode) == 0o700
    assert not server.is_running()


async def test_a_killed_server_comes_back_with_all_that_it_acknowledged(store):
    await store.db.call("SET", "oadr:kept", "yes")
    (await server_of(store)).kill()

    async def kept():
        with contextlib.suppress(Unavailable):
            return await store.db.call("GET", "oadr:kept")

    assert await eventually(kept) == b"yes"


async def test_a_folder_in_use_is_refused(tmp_path):
    async with embedded.running(Redis(), tmp_path):
        with pytest.raises(embedded.FolderInUse, match="in use by another"):
            async with embedded.running(Redis(), tmp_path):
                pass


async def test_fsync_on_every_write_reaches_the_server(tmp_path):
    async with embedded.running(Redis(fsync="always"), tmp_path) as config, connect(config) as store:
        assert await store.db.call("CONFIG", "GET", "appendfsync") == [b"appendfsync", b"always"]


async def test_by_default_the_server_never_puts_off_a_write_and_the_broker_forces_it_to_disk(store, monkeypatch):
    forced = []
    monkeypatch.setattr(os, "fsync", lambda file: forced.append(file.name))
    assert await store.db.call("CONFIG", "GET", "appendfsync") == [b"appendfsync", b"no"]
    assert (await eventually(lambda: forced))[0].endswith(".incr.aof")


async def test_a_write_that_no_replica_holds_is_not_acknowledged(tmp_path):
    async with embedded.running(Redis(wait_for_replicas=1), tmp_path) as config, connect(config) as store:
        with pytest.raises(Unavailable, match="replicas"):
            await store.check_writable()
