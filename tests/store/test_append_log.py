"""The embedded server's append-only file, as a power cut or a failing disk leaves it."""

import random
import re

import pytest

from broker.errors import BrokerError
from broker.settings import Redis
from broker.store import connect
from broker.store.admin import embedded

MULTI = b"*1\r\n$5\r\nMULTI\r\n"
WRITES = 5


@pytest.fixture
async def log_file(tmp_path):
    async with embedded.running(Redis(), tmp_path) as config, connect(config) as store:
        for number in range(WRITES):
            async with store.transaction() as tx:
                tx.add("RPUSH", "oadr:first", number)
                tx.add("RPUSH", "oadr:second", b"%d\r\n\0\0*1\r\n" % number)
    (file,) = (tmp_path / "appendonlydir").glob("*.incr.aof")
    return file


async def transactions_in(folder):
    """Starts the server, and counts the transactions that it has, each of which must be whole."""
    async with embedded.running(Redis(), folder) as config, connect(config) as store:
        first = await store.db.call("LRANGE", "oadr:first", 0, -1)
        second = await store.db.call("LRANGE", "oadr:second", 0, -1)
    assert second == [b"%d\r\n\0\0*1\r\n" % number for number in range(len(first))]
    return len(first)


def zeroed(data, start, end):
    return data[:start] + bytes(end - start) + data[end:]


@pytest.mark.parametrize(
    ("tear", "lost"),
    [
        pytest.param(lambda data: data + bytes(4096), 0, id="zeros after the last write"),
        pytest.param(lambda data: data + random.Random(1).randbytes(500), 0, id="garbage after it"),
        pytest.param(lambda data: data + b"*3\r\n$3\r\nSET\r\n$99999999999\r\n", 0, id="a wild length"),
        pytest.param(lambda data: zeroed(data, len(data) - 30, len(data)), 1, id="zeros in the last write"),
        pytest.param(lambda data: zeroed(data, len(data) - 60, len(data) - 40), 1, id="a hole in it"),
        pytest.param(lambda data: data[:-14], 1, id="no EXEC"),
        pytest.param(lambda data: data[:-40], 1, id="cut short"),
        pytest.param(lambda data: bytes(len(data)), WRITES, id="nothing but zeros"),
    ],
)
async def test_a_torn_end_is_cut_off_and_a_copy_kept(log_file, tmp_path, caplog, tear, lost):
    torn = tear(log_file.read_bytes())
    log_file.write_bytes(torn)
    assert await transactions_in(tmp_path) == WRITES - lost
    assert await transactions_in(tmp_path) == WRITES - lost
    (said,) = [record for record in caplog.records if hasattr(record, "copy")]
    assert (tmp_path / said.copy).read_bytes() == torn
    assert said.kept_bytes + said.dropped_bytes == len(torn)


async def test_a_value_that_ends_in_zeros_is_not_taken_for_whole(log_file, tmp_path):
    """The server itself would load this: it does not look at the line break after a value."""
    log_file.write_bytes(log_file.read_bytes() + b"*3\r\n$5\r\nRPUSH\r\n$10\r\noadr:first\r\n$4\r\n12" + bytes(4))
    assert await transactions_in(tmp_path) == WRITES


async def test_damage_before_whole_transactions_is_left_to_the_operator(log_file, tmp_path):
    data = log_file.read_bytes()
    third = [found.start() for found in re.finditer(re.escape(MULTI), data)][-3]
    damaged = zeroed(data, third + 20, third + 50)
    log_file.write_bytes(damaged)
    with pytest.raises(BrokerError, match=rf"restore a backup.*truncate -s {third} "):
        await transactions_in(tmp_path)
    assert log_file.read_bytes() == damaged
    log_file.write_bytes(damaged[:third])
    assert await transactions_in(tmp_path) == WRITES - 3


async def test_zeros_that_hide_the_start_of_a_transaction_are_not_taken_for_a_gap(log_file, tmp_path):
    data = log_file.read_bytes()
    third = [found.start() for found in re.finditer(re.escape(MULTI), data)][-3]
    log_file.write_bytes(zeroed(data, third, third + len(MULTI)))
    with pytest.raises(BrokerError, match="restore a backup"):
        await transactions_in(tmp_path)


async def test_a_damaged_base_file_is_answered_with_what_to_do(log_file, tmp_path):
    (base,) = log_file.parent.glob("*.base.rdb")
    base.write_bytes(base.read_bytes()[:20])
    with pytest.raises(BrokerError, match=r"move .*appendonlydir away and restore a backup"):
        await transactions_in(tmp_path)
