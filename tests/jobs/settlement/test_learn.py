"""The learning job, and the settlements that rest on what it learned."""

import json
from dataclasses import replace

import numpy as np
import pytest

from broker.engine import Engine
from broker.jobs.learn import learn
from broker.jobs.rollup import sum_page
from broker.jobs.settle import outdated
from broker.policy.decision import DecisionCause
from broker.policy.metering.event_load import Fallback, Grid
from broker.policy.timeline import DAY, HOUR, MINUTE
from broker.store.metering import event_load
from broker.store.metering.pages import Page
from broker.store.queue import queues
from broker.store.queue.work import Kind, Task
from broker.store.records import states
from tests.jobs.settlement.test_settle import MONDAY, opt_out
from tests.support.books import QUARTER, START, Books
from tests.support.policy import event
from tests.support.school_load import school_days

IDS = "ABCDEF"
MIDNIGHT = START - 10 * HOUR
LEARNED = {"method": "learned"}
LOAD_KW = school_days(len(IDS), 25)
LOAD_KW[:, -1, 40:44] -= 100


@pytest.fixture
async def books(store):
    books = await Books.open(store, baseline=LEARNED)
    await books.enrol(*IDS[3:])
    await books.meter(MIDNIGHT - 24 * DAY, 25 * DAY, **dict(zip(IDS, LOAD_KW.reshape(len(IDS), -1), strict=True)))
    return books


async def play(books):
    await books.announce()
    books.go_to(START + 2 * HOUR)
    return await books.settled()


async def terms(books):
    return (await books.store.settlements.table.get("E")).baseline


async def expected_kw(books, start=START):
    program, now = books.context.programs["shed"], books.clock.now()
    sites = await states.load(books.store, "shed", now, DAY)
    return (await event_load.load(books.store, event(1, start=start), program, sites, QUARTER, now)).baseline_kw


async def test_the_store_and_the_engine_learn_the_same_baseline_and_the_settlement_records_it(books):
    assert await learn(books.context, "shed") == MIDNIGHT + DAY + 30 * MINUTE
    engine = Engine(books.context.programs, "shed", dict.fromkeys(IDS, 500))
    for site_id, load_kw in zip(IDS, LOAD_KW, strict=True):
        engine.add_readings(site_id, MIDNIGHT - 24 * DAY, QUARTER, load_kw.ravel() / 4)
    engine.add_event("E", START, HOUR, 300, START - 30 * MINUTE)
    assert await expected_kw(books) == pytest.approx(engine.event_load("E", START).baseline_kw)
    for site_id, _ in engine.advance(START - 30 * MINUTE):
        engine.answer(site_id, "E", True, START - 30 * MINUTE)

    assert await play(books) == pytest.approx(engine.settle("E", START + 2 * HOUR))
    settlement = await books.store.settlements.table.get("E")
    assert (settlement.version, settlement.baseline.method, settlement.baseline.version) == (3, "learned", 1)
    assert json.loads(settlement.baseline.rule) == LEARNED
    totals = settlement.totals
    assert abs(totals.delivered_kwh - 600) < 3 * totals.uncertainty_kwh < 200
    assert totals.baseline_kwh - totals.measured_kwh == pytest.approx(totals.delivered_kwh)


async def test_a_split_reads_the_stored_profiles_and_no_earlier_day(books):
    await learn(books.context, "shed")
    today_kw, tomorrow_kw = await expected_kw(books), await expected_kw(books, START + DAY)
    for page in Page.between(900, (START - 30 * DAY).timestamp(), (START - 2 * DAY).timestamp()):
        await books.store.db.call("DEL", page.key("load"))
    await books.enrol("G")
    assert (await expected_kw(books))[:-1].tolist() == today_kw.tolist()
    assert np.isnan((await expected_kw(books))[-1]).all()
    assert tomorrow_kw[:, -1] == pytest.approx(1000, rel=0.15)


async def test_neither_later_learning_nor_other_schools_nor_the_roster_change_a_settlement(books):
    await learn(books.context, "shed")
    await books.meter(START, HOUR, A=0)
    before = await play(books)
    noise = np.random.default_rng(0)
    await books.meter(MIDNIGHT - 24 * DAY, 25 * DAY, **{each: noise.uniform(500, 2000, 25 * 96) for each in "CDEF"})
    await books.edit("A", capacity_kw=50)
    await learn(books.context, "shed")
    after = await books.settled()
    assert [after[each] == before[each] for each in "ABC"] == [True, True, False]
    assert after["A"] == 750, "the cap, by the capacity that it had at the event"


async def test_a_schools_own_corrected_days_count_until_they_expire(books):
    await learn(books.context, "shed")
    before = await play(books)
    await books.meter(START - DAY, HOUR, A=1500)
    assert (await books.settled())["A"] > before["A"] + 50
    rows = await books.rows()
    books.go_to(START + 119 * DAY)
    for page in Page.between(900, (START - 30 * DAY).timestamp(), (START - 2 * DAY).timestamp()):
        await books.store.db.call("DEL", page.key("load"))
    assert await books.rows() == rows


@pytest.mark.parametrize(("said", "counts"), [(-9 * DAY, True), (-5 * MINUTE, False)], ids=["ahead", "afterwards"])
async def test_a_school_cannot_opt_out_of_a_past_day_to_raise_its_baseline(books, said, counts):
    await learn(books.context, "shed")
    await books.meter(START - DAY, HOUR, A=700, B=700)
    await books.meter(MIDNIGHT - 24 * DAY, 25 * DAY, B=(await _load_of(books, "A")))
    await books.set_opts("A", opt_out(MIDNIGHT - DAY, DAY, START + said))
    settled = await play(books)
    assert (settled["A"] > settled["B"] + 10) if counts else (settled["A"] == settled["B"])


async def _load_of(books, site_id):
    return (await books.store.telemetry.load_kw([site_id], Grid(MIDNIGHT - 24 * DAY, QUARTER, 25 * 96)))[0]


async def test_until_it_has_learned_day_matching_stands_in_visibly_and_that_settlement_keeps_it(books):
    before = await play(books)
    assert [each.cause for each in (await books.store.events.plans.get("E")).warnings] == [
        DecisionCause.BASELINE_FALLBACK
    ]
    await learn(books.context, "shed")
    assert await books.settled() == before
    assert ((await terms(books)).method, (await terms(books)).fallback) == ("day_matching", Fallback.NOT_YET_LEARNED)


@pytest.mark.parametrize(("then", "now"), [({"days": 3}, LEARNED), (LEARNED, {"days": 3})])
async def test_a_settled_event_keeps_its_method_when_the_policy_names_another(books, then, now):
    books.set_rules(baseline=then)
    await learn(books.context, "shed")
    before = await play(books)
    books.set_rules(baseline=now)
    await learn(books.context, "shed")
    assert (await outdated(books.context), await books.settled()) == ([], before)
    await books.meter(START, HOUR, A=LOAD_KW[0, -1, 40:44] - 10)
    assert (await books.settled())["A"] == pytest.approx(before["A"] + 10)


@pytest.mark.parametrize(("keys", "gain_kwh"), [({"days": 3}, 10), ({}, 0)], ids=["same keys", "keys gone"])
async def test_a_settlement_that_recorded_no_method_stays_with_day_matching(books, keys, gain_kwh):
    books.set_rules(baseline={"days": 3})
    before = await play(books)
    async with books.store.transaction() as tx:
        table = books.store.settlements.table
        table.put(tx, "E", replace(await table.get("E"), baseline=None))
    books.set_rules(baseline=LEARNED | keys)
    await learn(books.context, "shed")
    await books.meter(START, HOUR, A=LOAD_KW[0, -1, 40:44] - 10)
    assert await outdated(books.context) == []
    assert (await books.settled())["A"] == pytest.approx(before["A"] + gain_kwh)


async def test_history_that_comes_late_is_learned_on_a_queue_of_its_own(books):
    task, soon = Task(Kind.LEARN, "shed"), START + MINUTE
    for back, is_due in ((0, False), (3, True)):
        (page,) = Page.between(900, (START - back * DAY).timestamp(), (soon - back * DAY).timestamp())
        await sum_page(books.context, page)
        assert (task in await books.store.work.overdue(soon)) == is_due
    assert task.queue not in (queues.SPLIT, queues.ROLL_UP)


async def test_what_was_learned_goes_with_a_school_that_leaves_and_with_the_method(books):
    async def has_profile():
        profiles = await books.store.models.profiles("shed", ["A", "B"], MONDAY)
        return np.isfinite(profiles.spread_kw).tolist()

    await learn(books.context, "shed")
    await books.edit("A", retired=True)
    await learn(books.context, "shed")
    assert await has_profile() == [False, True]
    assert (await books.store.models.table.get("shed")).learned_part(books.context.programs["shed"]) > 0.8
    books.set_rules()
    await learn(books.context, "shed")
    assert (await has_profile(), await books.store.models.table.count()) == ([False, False], 0)
