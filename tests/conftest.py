"""Fixtures for every test: a whole broker with its peers (see tests.support.rig), or only a store."""

import itertools
import os
from contextlib import AsyncExitStack

import pytest
from hypothesis.internal.conjecture import providers

from broker import settings
from broker.cli.serving.garbage import reduce_garbage_collection, start_and_exit_quickly
from broker.store import connect
from broker.store.admin import embedded
from tests.support.mail import mailbox, webhook  # noqa: F401
from tests.support.prosody import prosody  # noqa: F401
from tests.support.rig import Rig

os.environ["LC_ALL"] = "C.UTF-8"  # Commands answer in the language of the locale.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # The tests start many processes, and each would compile the package.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads spin, on cores that other tests need.
start_and_exit_quickly()
# Hypothesis draws on the constants of whatever modules a worker has imported, so a seed alone does not fix examples.
providers._get_local_constants = providers.Constants


def pytest_collection_finish():
    reduce_garbage_collection()


@pytest.fixture
async def make_rig(tmp_path):
    """Takes the options of Rig. With `start=False` the peers are up, and the broker waits for `rig.start()`."""
    numbers = itertools.count(1)
    async with AsyncExitStack() as stack:

        async def make_rig(*, start=True, **options):
            rig = Rig(tmp_path / f"rig{next(numbers)}", **options)
            stack.push_async_callback(rig.close)
            await rig.open(start)
            return rig

        yield make_rig


@pytest.fixture
async def rig(make_rig):
    return await make_rig()


@pytest.fixture
async def store(tmp_path):
    async with embedded.running(settings.Redis(), tmp_path / "store") as config, connect(config) as store:
        yield store
