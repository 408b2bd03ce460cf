"""The bundled Valkey is built without TLS, so these use the system's redis-server."""

import os
import shutil

import pytest

from benchmarks.faults import recovery
from benchmarks.faults.processes import until
from benchmarks.faults.servers import MASTER, Server, data_server
from benchmarks.ports import free_port
from broker.errors import BrokerError
from broker.settings import Redis
from broker.store import Denied, Unavailable, connect
from tests.support.command import oadr_broker
from tests.support.installation import TOKEN
from tests.support.pki import Pki

PASSWORD, SENTINEL_PASSWORD, PASSPHRASE = "hunter2-redis", "hunter2-sentinel", "hunter2-key"


@pytest.fixture
def secured(broker):
    """Starts a server that wants a password, and gives it with its TLS port."""
    if not (binary := shutil.which("redis-server")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("redis-server is not installed")
    pair = broker.files.key_pair("redis")

    async def secured(make, password, *lines, **options):
        tls = f"tls-port {(port := free_port())}", f"tls-cert-file {pair['cert']}", f"tls-key-file {pair['key']}"
        trust = f"tls-ca-cert-file {broker.files.pki.ca}", "tls-auth-clients no", "tls-replication yes"
        broker.own(
            server := make(broker.folder, *tls, *trust, f"requirepass {password}", *lines, binary=binary, **options)
        )
        server.start()
        await until(lambda: any(word in server.log.read_text() for word in ("Ready to accept", "+monitor")))
        return server, port

    return secured


async def test_a_redis_with_tls_and_a_password_serves_and_no_secret_shows_through_an_outage(broker, secured):
    redis, port = await secured(data_server, PASSWORD)
    key = broker.files.pki.issue("signer", passphrase=PASSPHRASE).tls
    settings = {
        "redis": {"url": f"rediss://:{PASSWORD}@127.0.0.1:{port}", "ca": broker.files.pki.ca},
        "upstream": {"signatures": {"sign": {"cert": key.cert, "key": key.key, "passphrase": PASSPHRASE}}},
        "log": {"level": "debug"},
    }
    broker.configure(1, settings)
    (replica,) = await broker.serve(None)
    (school,) = broker.schools()
    await school.step()
    event = recovery.issue(broker)
    assert (await until(lambda: broker.utility.answer_to(event))).opt_type == "optIn"

    paths = ("/readyz", "/metrics", "/api/v1/overview", "/api/v1/utility", "/api/v1/jobs", "/api/v1/audit")
    shown = [(await replica.get(path))[1] for path in paths]
    redis.kill()
    await until(lambda: "rq.worker" in replica.log.read_text() and replica.logged("waiting for Redis"))
    shown += [(await replica.get(path))[1] for path in paths]
    assert "Redis is unavailable" in shown[len(paths)]
    for text in (*shown, replica.log.read_text()):
        assert "hunter2" not in text
        assert TOKEN not in text


async def test_sentinel_with_tls_and_passwords_and_what_is_said_when_one_is_wrong(broker, secured, tmp_path):
    _, port = await secured(data_server, PASSWORD)
    watch = f"sentinel monitor {MASTER} 127.0.0.1 {port} 1", f"sentinel auth-pass {MASTER} {PASSWORD}"
    _, sentinel_port = await secured(Server, SENTINEL_PASSWORD, *watch, arguments=["--sentinel"])

    async def use(password=PASSWORD, sentinel_password=SENTINEL_PASSWORD, ca=broker.files.pki.ca):
        sentinel = {"addresses": [f"127.0.0.1:{sentinel_port}"], "master": MASTER, "password": sentinel_password}
        async with connect(Redis(sentinel=sentinel, password=password, ca=ca)) as store:
            await store.check_writable()

    await use()
    for mistake, kind, cause in (
        ({"password": "hunter2-wrong"}, Denied, "password"),
        ({"sentinel_password": "hunter2-wrong"}, Unavailable, "Sentinel.*password"),
        ({"ca": Pki(tmp_path / "other", "Other CA").ca}, Unavailable, "certificate"),
    ):
        with pytest.raises(kind, match=cause) as refusal:
            await use(**mistake)
        assert "hunter2" not in str(refusal.value)


async def test_a_wrong_password_ends_even_a_role_that_would_wait_for_redis(broker):
    redis = await broker.with_redis(1, {"redis": {"password": "hunter2-wrong"}, "ops": {"listen": "127.0.0.1:0"}})
    await redis.call("CONFIG", "SET", "requirepass", PASSWORD)
    result = await oadr_broker("serve", "--config", broker.files.config, "--role", "worker", status=1)
    assert "password" in result.err.splitlines()[-1]
    assert "hunter2" not in result.err


@pytest.mark.parametrize("password", ["1234/hunter2", "1234#hunter2", "1234?hunter2", "hunter2/x", "[hunter2"])
async def test_a_password_that_breaks_the_url_is_refused_and_not_shown(password):
    with pytest.raises(BrokerError, match=r"redis\.password") as refusal:
        async with connect(Redis(url=f"redis://127.0.0.1:{password}@127.0.0.1")):
            pass
    assert "hunter2" not in str(refusal.value)
    assert "1234" not in str(refusal.value)


async def test_a_password_in_the_utilitys_url_is_refused_since_that_url_is_shown_in_errors(broker):
    broker.configure(1, {"upstream": {"url": "http://agg:hunter2@127.0.0.1/OpenADR2/Simple/2.0b"}})
    result = await oadr_broker("check", "--config", broker.files.config, status=1)
    assert "upstream.url" in result.err
    assert "hunter2" not in result.out + result.err
