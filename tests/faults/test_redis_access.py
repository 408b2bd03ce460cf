"""Reaching a Redis that is guarded by client certificates or ACLs, or behind a Sentinel that does not answer."""

import contextlib
import os
import shutil
import socket

import pytest

from benchmarks.faults import recovery
from benchmarks.faults.processes import until
from benchmarks.faults.servers import MASTER, Server, data_server
from benchmarks.ports import free_port
from broker.settings import Redis
from broker.simulator.events import shed_event
from broker.store import Denied, Unavailable, connect
from broker.store.admin import backup
from broker.store.redis import connection
from tests.support.command import oadr_broker
from tests.support.pki import Pki
from tests.support.rig import QUARTER, eventually, values_of

DATA_ACL = "~oadr:* ~rq:* +@all -@dangerous +info"
SENTINEL_ACL = "+sentinel|masters"
"""Both as the manual gives them."""


@pytest.fixture
def start(broker):
    async def start(make, *lines, **options):
        broker.own(server := make(broker.folder, *lines, **options))
        server.start()
        await until(lambda: any(word in server.log.read_text() for word in ("Ready to accept", "+monitor")))
        return server

    return start


@pytest.fixture
def start_with_tls(broker, start):
    """Gives the TLS port of a server that wants a client certificate. The bundled Valkey is built without TLS."""
    if not (binary := shutil.which("redis-server")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("redis-server is not installed")
    pair = broker.files.key_pair("redis")

    async def start_with_tls(make, *lines, **options):
        tls = f"tls-port {(port := free_port())}", f"tls-cert-file {pair['cert']}", f"tls-key-file {pair['key']}"
        trust = f"tls-ca-cert-file {broker.files.pki.ca}", "tls-replication yes"
        await start(make, *tls, *trust, *lines, binary=binary, **options)
        return port

    return start_with_tls


@contextlib.contextmanager
def dropping_packets():
    """An address at which a connection is neither accepted nor refused, since the listen backlog is full."""
    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
        stack.enter_context(socket.create_connection(listener.getsockname()))
        with pytest.raises(TimeoutError):
            socket.create_connection(listener.getsockname(), timeout=0.05)
        yield f"127.0.0.1:{listener.getsockname()[1]}"


async def use(**settings):
    async with connect(Redis(**settings)) as store:
        await store.check_writable()


async def carries_an_event_and_readings(rig):
    school = await rig.school()
    rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    assert values_of(await rig.dispatch(school)) == [100]
    await rig.request_report()
    rig.advance_to("09:15")
    await school.report(rig.at("09:00"), QUARTER, 10)
    rig.advance_to("09:29")
    await eventually(lambda: rig.utility.values() == {rig.at("09:00"): 10})


async def test_a_sentinel_whose_host_drops_packets_is_passed_over(start, make_rig):
    primary = await start(data_server)
    sentinel = await start(Server, f"sentinel monitor {MASTER} 127.0.0.1 {primary.port} 1", arguments=["--sentinel"])
    with dropping_packets() as silent:
        addresses = [silent, f"127.0.0.1:{sentinel.port}"]
        rig = await make_rig(settings={"redis": {"sentinel": {"addresses": addresses, "master": MASTER}}})
        await carries_an_event_and_readings(rig)


async def test_silent_sentinels_do_not_use_up_the_primarys_time_and_each_is_named(start, monkeypatch):
    primary = await start(data_server)
    sentinel = await start(Server, f"sentinel monitor {MASTER} 127.0.0.1 {primary.port} 1", arguments=["--sentinel"])
    monkeypatch.setattr(connection, "TIMEOUT_S", 2)
    with dropping_packets() as silent:
        addresses = [silent, silent, f"127.0.0.1:{sentinel.port}"]
        await use(sentinel={"addresses": addresses, "master": MASTER})
        with pytest.raises(Unavailable, match=f"{silent}.*Timeout.*{sentinel.port} knows no working primary named x"):
            await use(sentinel={"addresses": addresses[1:], "master": "x"})


async def test_a_redis_that_wants_a_client_certificate_gets_one(broker, start_with_tls, tmp_path):
    url, ca = f"rediss://127.0.0.1:{await start_with_tls(data_server)}", broker.files.pki.ca
    foreign = Pki(tmp_path / "other", "Other CA").issue("client").tls
    with pytest.raises(Unavailable, match=r"client certificate.*redis\.cert"):
        await use(url=url, ca=ca)
    with pytest.raises(Unavailable, match=r"accepts.*redis\.cert"):
        await use(url=url, ca=ca, cert=foreign.cert, key=foreign.key)

    own = broker.files.pki.issue("client", passphrase="hunter2").tls
    broker.configure(1, {"redis": {"url": url, "ca": ca, "cert": own.cert, "key": own.key, "passphrase": "hunter2"}})
    await broker.serve(None)
    (school,) = broker.schools()
    await school.step()
    event = recovery.issue(broker)
    assert (await until(lambda: broker.utility.answer_to(event))).opt_type == "optIn"


async def test_sentinel_and_its_primary_each_take_a_certificate_and_the_manuals_acl_user(
    broker, start_with_tls, make_rig, caplog
):
    users = "user default off", f"user broker on >data {DATA_ACL}", "user watcher on >watch &* +@all"
    port = await start_with_tls(data_server, *users, f"user saver on >data {DATA_ACL} +sync +replconf")
    watch = f"monitor {MASTER} 127.0.0.1 {port} 1", f"auth-user {MASTER} watcher", f"auth-pass {MASTER} watch"
    users = "user default off", f"user asker on >ask {SENTINEL_ACL}", "user mute on >ask"
    port = await start_with_tls(Server, *users, *(f"sentinel {line}" for line in watch), arguments=["--sentinel"])
    sentinel = {"addresses": [f"127.0.0.1:{port}"], "master": MASTER, "username": "asker", "password": "ask"}
    settings = {"username": "broker", "password": "data", "ca": broker.files.pki.ca} | broker.files.key_pair("client")

    with pytest.raises(Unavailable, match=r"Sentinel.*username-password"):
        await use(sentinel=sentinel | {"username": "nobody"}, **settings)
    with pytest.raises(Unavailable, match=r"Sentinel.*sentinel\|masters"):
        await use(sentinel=sentinel | {"username": "mute"}, **settings)
    await carries_an_event_and_readings(await make_rig(settings={"redis": {"sentinel": sentinel} | settings}))
    assert "permission" not in caplog.text

    config = Redis(sentinel=sentinel, **settings | {"username": "saver"})
    assert await backup.back_up(config, broker.folder / "state.jsonl.gz", lambda records: None)
    assert "no snapshot" not in caplog.text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"url": "redis://127.0.0.1:1", "ca": "ca.crt"}, "plain text.*rediss://"),
        ({"url": "redis://127.0.0.1:1", "cert": "a.crt", "key": "a.key"}, "plain text.*rediss://"),
        ({"url": "rediss://127.0.0.1:1", "cert": "a.crt"}, "cert and key go together"),
        ({"username": "broker"}, "embedded"),
    ],
)
def test_settings_that_would_be_ignored_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        Redis(**settings)


async def test_check_warns_of_an_authority_that_a_local_socket_does_not_use(broker):
    broker.configure(1, {"redis": {"ca": broker.files.pki.ca}})
    assert "ca is not used" in (await oadr_broker("check", "--config", broker.files.config)).err


async def test_a_user_without_info_ends_serve_with_what_to_grant(broker, start):
    redis = await start(data_server, "user broker on >data ~* +@all -@dangerous")
    url = f"redis://broker:data@127.0.0.1:{redis.port}"
    broker.configure(1, {"redis": {"url": url}, "ops": {"listen": "127.0.0.1:0"}})
    result = await oadr_broker("serve", "--config", broker.files.config, "--role", "worker", status=1)
    assert "'info'" in result.err.splitlines()[-1]
    assert DATA_ACL in result.err.splitlines()[-1]
    assert "Traceback" not in result.err


@pytest.mark.parametrize("binary", [None, "redis-server"])
async def test_whatever_an_acl_denies_is_named_and_a_transaction_is_not_half_written(start, binary):
    if binary and not shutil.which(binary):
        pytest.skip(f"{binary} is not installed")
    redis = await start(data_server, binary=binary and shutil.which(binary))
    url = f"redis://broker:data@127.0.0.1:{redis.port}/1"

    async def write(rules, **settings):
        await redis.call("ACL", "SETUSER", "broker", "reset", "on", ">data", *rules.split())
        async with connect(Redis(url=url, **settings)) as store, store.transaction() as tx:
            tx.add("SET", "oadr:first", 1)
            tx.add("ZADD", "rq:second", 1, 1)

    await write(DATA_ACL)
    async with connect(Redis(url=f"{redis.url}/1")) as store:
        await store.db.call("DEL", "oadr:first")
        for rules, named in (
            (f"{DATA_ACL} -select", "select"),
            (f"{DATA_ACL} -script", "script"),
            (f"{DATA_ACL} -evalsha", "evalsha"),
            (f"{DATA_ACL} -get", "get"),
            (f"{DATA_ACL} -incr", "(incr|script)"),
            (f"{DATA_ACL} -zadd", "ZADD"),
            ("~oadr:* +@all", "rq:second"),
        ):
            with pytest.raises(Denied, match=f"{named}.*; grant"):
                await write(rules)
            assert not await store.db.call("EXISTS", "oadr:first")
    with pytest.raises(Denied, match=r"wait.*; grant"):
        await write(f"{DATA_ACL} -wait", wait_for_replicas=1)


async def test_a_command_that_only_the_job_queue_needs_is_named_in_the_log(start, make_rig, caplog):
    redis = await start(data_server, f"user broker on >data {DATA_ACL} -@blocking")
    await make_rig(settings={"redis": {"url": f"redis://broker:data@127.0.0.1:{redis.port}"}})
    await eventually(lambda: any("; grant" in getattr(record, "error", "") for record in caplog.records))
    assert "Traceback" not in caplog.text
