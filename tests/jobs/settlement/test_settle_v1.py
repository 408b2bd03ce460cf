"""Settlements that the first release made keep their rules."""

import base64
import json

import numpy as np
import pytest

from broker.jobs.settle import outdated
from broker.policy.timeline import DAY, HOUR
from broker.store.redis.database import key
from tests.jobs.settlement.test_settle import EACH_100, SEPTEMBER, TODAY, expire, opt_out
from tests.support.books import START, Books


async def as_first_released(books, baseline_kw, **summary):
    """Rewrites the event's settlement as version 1 stored it: no calendars, and baselines without their times."""
    db, settlements = books.store.db, books.store.settlements
    stored = json.loads(await db.call("HGET", settlements.table.key, "E"))
    stored.pop("version", None)
    await db.call("HSET", settlements.table.key, "E", json.dumps(stored | summary))
    await db.call("DEL", key("settlement", "E", "calendars"), key("baselines", "E", "timed"))
    async with books.store.transaction() as tx:
        for site_id in "ABC":
            tx.add("HSET", key("baselines", "E"), site_id, json.dumps(b64(baseline_kw)))


def b64(baseline_kw):
    return base64.b64encode(np.array(baseline_kw, "<f8").tobytes()).decode()


async def test_a_version_1_settlement_keeps_its_rules_when_it_is_settled_again(books):
    """They paid a silent school, left one school's drill out of every baseline, and kept a day that it was shut."""
    books.set_rules(strategy="relay")
    await books.enrol("D", excluded_dates=(TODAY,))
    await books.enrol("E")
    await books.set_opts("E", opt_out(START, HOUR, START - 2 * HOUR))
    await books.earlier_event(1, minutes=5, only="A", test=True)
    await books.meter(START - DAY, HOUR, B=1500)
    await books.meter(START - 4 * DAY, HOUR, C=100)
    await books.play(silent="A")
    await books.rows()
    await as_first_released(books, [5000] * 8)
    await books.edit("D", excluded_dates=())
    await books.set_opts("E")
    assert await outdated(books.context) == []
    for _ in range(2):
        assert await books.settled() == {"A": 100, "B": 100, "C": -80, "D": None, "E": None}
    assert [(await books.settled("outcome"))[each] for each in "DE"] == ["opted_out", "opted_out_late"]


@pytest.mark.parametrize(
    ("revision", "slots", "delivered_kwh"), [(0, 8, 250), (1, 8, 100), (0, 12, 100)], ids=["fits", "moved", "longer"]
)
async def test_a_version_1_baseline_is_used_only_if_its_times_are_certain(store, revision, slots, delivered_kwh):
    books = await Books.open(store, retention="P10D", baseline={"adjustment": {}})
    await books.usual_days()
    await books.play(revision=revision)
    await books.rows()
    await as_first_released(books, [1050] * slots)
    books.go_to(START + 8 * DAY)
    await expire(books, START - 2 * DAY)
    await books.meter(START, HOUR, A=800)
    assert (await books.settled())["A"] == delivered_kwh
    books.configure(retention="P120D")
    assert (await books.settled())["A"] == delivered_kwh


@pytest.mark.parametrize(("revision", "slots_of_b"), [(1, 8), (0, 12)], ids=["moved", "one is longer"])
async def test_a_version_1_settlement_with_a_doubtful_baseline_stands_once_one_day_expires(store, revision, slots_of_b):
    books = await Books.open(store, retention="P7D")
    await books.usual_days()
    await books.play(revision=revision)
    await books.rows()
    await as_first_released(books, [1050] * 8)
    await store.db.call("HSET", key("baselines", "E"), "B", json.dumps(b64([1050] * slots_of_b)))
    await books.meter(START, HOUR, A=800)
    assert await books.settled() == EACH_100


async def test_a_moved_event_that_version_1_settled_wrongly_is_mended_while_its_days_are_kept(store):
    books = await Books.open(store, SEPTEMBER, retention="P60D")
    await books.usual_days()
    await books.play(revision=1)
    await books.rows()
    await as_first_released(books, [200] * 8)
    await books.meter(SEPTEMBER, HOUR, A=700)
    assert (await books.settled())["A"] == 300


async def test_an_event_that_version_1_left_unfinished_is_settled_afresh(store):
    books = await Books.open(store, SEPTEMBER, retention="P60D")
    await books.usual_days()
    await books.enrol("D", excluded_dates=(SEPTEMBER.date(),))
    await books.play()
    await books.rows()
    await as_first_released(books, [5000] * 8, over=False)
    assert await books.settled() == EACH_100 | {"D": None}
    await books.edit("D", excluded_dates=())
    assert "D" in await books.rows()
