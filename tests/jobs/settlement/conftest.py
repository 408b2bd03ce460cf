"""A store, and books on it, for the tests of settling and learning."""

import pytest
import pytest_asyncio

from broker.settings import Redis
from broker.store import connect
from broker.store.admin import embedded
from tests.support.books import Books


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def server(tmp_path_factory):
    async with embedded.running(Redis(), tmp_path_factory.mktemp("store")) as config:
        yield config


@pytest.fixture
async def store(server):
    """One server for all these tests, since mutation testing runs them hundreds of times."""
    async with connect(server) as store:
        await store.db.call("FLUSHALL")
        yield store


@pytest.fixture
async def books(store):
    books = await Books.open(store)
    await books.usual_days()
    return books
