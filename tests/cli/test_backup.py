import gzip
import os
import shutil

import pytest

from broker.cli.commands.init import write_starter
from broker.errors import BrokerError
from broker.settings import Redis
from broker.simulator.events import shed_event
from broker.store import connect, opened
from broker.store.admin import embedded, format
from broker.store.admin.backup import back_up, restore
from tests.oadr2.support.subscribing import rolled_up
from tests.support.command import oadr_broker
from tests.support.rig import QUARTER, eventually


def ignore(_):
    pass


def in_database(config, number):
    return Redis(url=f"{config.url.get_secret_value()}?db={number}")


@pytest.fixture
async def starter(tmp_path):
    """The settings file of a broker whose store holds its roster."""
    config = write_starter(tmp_path, key_type="ecc")
    await oadr_broker("sites", "import", tmp_path / "sites.csv", "--config", config)
    return config


@pytest.fixture
async def server(tmp_path):
    async with embedded.running(Redis(), tmp_path / "data") as config, connect(config) as store:
        await store.db.call("HSET", "oadr:sites", *(part for n in range(2000) for part in (n, b"\xff\n%d" % n)))
        await store.db.call("ZADD", "oadr:due", 1.5, "a", "+inf", "b")
        await store.db.call("RPUSH", "oadr:list", *range(1200))
        await store.db.call("SET", "oadr:brief", "", "EX", 1000)
        await store.db.call("SET", "someone else's", 1)
        yield config, store.db


async def test_a_backup_of_a_running_broker_carries_on_in_an_empty_folder(rig, tmp_path):
    file, config = tmp_path / "state.jsonl.gz", ("--config", rig.files.config)
    school = await rig.school()
    rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    dispatched = await rig.dispatch(school)
    await school.report(rig.at("08:45"), QUARTER, 12.5)
    await oadr_broker("backup", *config, file)
    assert "stop it before restoring" in (await oadr_broker("restore", *config, file, status=1)).err

    await rig.stop()
    shutil.rmtree(rig.files.folder / "data")
    await oadr_broker("restore", *config, file)
    await rig.start()

    assert await school.request_events() == (dispatched,)
    await rolled_up(rig)
    await rig.request_report(back=0 * QUARTER)
    await eventually(lambda: rig.utility.values() == {rig.at("08:45"): 12.5})
    assert len(rig.utility.registrations) == 1


@pytest.mark.parametrize("snapshots", ["diskless", "on disk", "forbidden"])
async def test_every_kind_of_key_comes_back_and_others_keys_are_left_alone(server, tmp_path, snapshots, caplog):
    config, db = server
    await db.call("CONFIG", "SET", "repl-diskless-sync", "no" if snapshots == "on disk" else "yes")
    await db.call("ACL", "SETUSER", "default", "-sync" if snapshots == "forbidden" else "+sync")
    await back_up(config, tmp_path / "file", ignore)
    assert ("no snapshot" in caplog.text) == (snapshots == "forbidden")
    await db.call("SET", "oadr:later", 1)
    with pytest.raises(BrokerError, match="--replace"):
        await restore(config, tmp_path / "file", ignore, replace=False)
    await restore(config, tmp_path / "file", ignore, replace=True)

    assert (await db.call("HLEN", "oadr:sites"), await db.call("HGET", "oadr:sites", 7)) == (2000, b"\xff\n7")
    assert await db.call("ZRANGE", "oadr:due", 0, -1, "WITHSCORES") == [b"a", b"1.5", b"b", b"inf"]
    assert list(map(int, await db.call("LRANGE", "oadr:list", 0, -1))) == list(range(1200))
    assert 0 < await db.call("TTL", "oadr:brief") <= 1000
    assert await db.call("MGET", "oadr:later", "someone else's") == [None, b"1"]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[:-200], "not a whole"),
        (lambda data: b"site_id,name", "not a whole"),
        (lambda data: b"", "not an oadr-broker backup"),
        (lambda data: gzip.compress(gzip.decompress(data).rsplit(b"\n", 2)[0]), "its end is missing"),
        (lambda data: gzip.compress(gzip.decompress(data).splitlines()[0] + b'\n{"type":"end","records":0}'), "empty"),
        (lambda data: gzip.compress(gzip.decompress(data).replace(b'"format":', b'"format":9')), "upgrade"),
    ],
)
async def test_a_damaged_or_newer_backup_changes_nothing(server, tmp_path, damage, cause):
    (config, db), file = server, tmp_path / "file"
    await back_up(config, file, ignore)
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(BrokerError, match=cause):
        await restore(config, file, ignore, replace=True)
    assert (await db.call("HLEN", "oadr:sites"), await format.stored(db)) == (2000, format.FORMAT)


async def test_a_store_whose_restore_was_cut_short_is_not_served(server, tmp_path):
    config, db = server
    await back_up(config, tmp_path / "file", ignore)
    with pytest.raises(ZeroDivisionError):
        await restore(config, tmp_path / "file", lambda _: 1 / 0, replace=True)
    with pytest.raises(BrokerError, match="did not finish"):
        await format.require_present(db)


async def test_a_backup_replaces_an_earlier_one_but_no_other_file(starter, tmp_path):
    config, roster = starter, tmp_path / "sites.csv"
    before = roster.read_bytes()
    assert "is not a backup" in (await oadr_broker("backup", "--config", config, roster, status=1)).err
    assert roster.read_bytes() == before
    for _ in range(2):
        assert (await oadr_broker("backup", "--config", config, tmp_path / "state.jsonl.gz")).err == ""


async def test_the_configured_database_is_the_one_that_is_saved(server, tmp_path, caplog):
    config, database_0 = in_database(server[0], 1), server[1]
    async with connect(config) as store:
        await store.db.call("HSET", "oadr:sites", "S001", "in database 1")
        await back_up(config, tmp_path / "file", ignore)
        await restore(config, tmp_path / "file", ignore, replace=True)
        assert await store.db.call("HLEN", "oadr:sites") == 1
        assert await store.db.call("HGET", "oadr:sites", "S001") == b"in database 1"
    assert await database_0.call("HLEN", "oadr:sites") == 2000
    assert "no snapshot" not in caplog.text


@pytest.mark.parametrize("sync", ["+sync", "-sync"])
async def test_a_database_that_no_broker_has_used_does_not_replace_a_good_backup(server, tmp_path, sync):
    (config, db), file = server, tmp_path / "file"
    await db.call("ACL", "SETUSER", "default", sync)
    await back_up(config, file, ignore)
    good = file.read_bytes()
    async with opened(in_database(config, 2)) as other:
        await other.call("SET", "another program's", 1)
    with pytest.raises(BrokerError, match=r"database 2 .* no format record"):
        await back_up(in_database(config, 2), file, ignore)
    assert file.read_bytes() == good


async def test_earlier_backups_are_kept_up_to_a_number_and_a_killed_ones_scratch_is_cleared(server, tmp_path):
    (config, db), folder = server, tmp_path / "backups"
    for name in (".backup-killed", ".backup-running"):
        (folder / name).mkdir(parents=True)
        (folder / name / embedded.SNAPSHOT).touch()
    os.utime(folder / ".backup-killed" / embedded.SNAPSHOT, (0, 0))
    for turn, keep in enumerate((4, 4, 4, 4, 3)):
        await db.call("SET", "oadr:turn", turn)
        await back_up(config, folder / "state.gz", ignore, keep=keep)
    assert {file.name for file in folder.iterdir()} == {".backup-running", "state.gz", "state.gz.1", "state.gz.2"}
    for name, turn in (("state.gz", b"4"), ("state.gz.2", b"2")):
        await restore(config, folder / name, ignore, replace=True)
        assert await db.call("GET", "oadr:turn") == turn
