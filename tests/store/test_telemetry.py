from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.testing import assert_allclose

from broker.policy.metering.event_load import Grid
from broker.settings import Retention
from broker.store.metering.pages import Page

QUARTER = timedelta(minutes=15)
START = datetime(2001, 6, 4, 16, tzinfo=UTC)  # Long past by Redis's clock.
NOW = START + timedelta(days=2)


async def write(store, load_kw, start=START, step=QUARTER, sites=("A",)):
    load_kw = np.atleast_2d(np.array(load_kw, dtype=float))
    await store.telemetry.import_load(sites, Grid(start, step, load_kw.shape[1]), load_kw, Retention(), NOW)


async def test_load_reads_back_across_pages_and_batches(store):
    sites = [f"S{n}" for n in range(1100)]
    load_kw = np.random.default_rng(1).uniform(-20, 300, (1100, 192))
    load_kw[5, 40] = np.nan
    await write(store, load_kw, sites=sites)
    found = await store.telemetry.load_kw([*sites, "unknown"], Grid(START, QUARTER, 193))
    assert_allclose(found[:-1, :-1], load_kw)
    assert np.isnan(found[-1]).all() and np.isnan(found[:, -1]).all()


async def test_load_is_read_on_any_grid_but_only_where_it_is_covered(store):
    await write(store, [10, 20, 30, 40, np.nan, 60])
    assert_allclose(await store.telemetry.load_kw(["A"], Grid(START, 2 * QUARTER, 3)), [[15, 35, np.nan]])
    assert_allclose(await store.telemetry.load_kw(["A"], Grid(START + QUARTER / 2, QUARTER, 2)), [[15, 25]])
    assert (await store.telemetry.load_kw([], Grid(START, QUARTER, 2))).shape == (0, 2)


async def test_pages_of_another_interval_are_read_and_never_added(store):
    await write(store, [10, 20])
    await write(store, [20] * 3 + [30] * 3, START + QUARTER, QUARTER / 3)
    assert_allclose(await store.telemetry.load_kw(["A"], Grid(START, QUARTER, 3)), [[10, 20, 30]])


async def test_an_import_leaves_the_slots_that_it_does_not_know(store):
    await write(store, [10, 20])
    await write(store, [np.nan, 21, 30])
    assert_allclose(await store.telemetry.load_kw(["A"], Grid(START, QUARTER, 3)), [[10, 21, 30]])


async def test_load_expires_by_the_brokers_clock(store):
    await write(store, [10])
    (page,) = Page.between(900, START.timestamp(), START.timestamp() + 1)
    left = timedelta(seconds=await store.db.call("TTL", page.key("load")))
    assert timedelta(days=118) < left < timedelta(days=119)
