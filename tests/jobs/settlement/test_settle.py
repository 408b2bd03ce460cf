"""A settlement depends only on what was stored with its event, and on each school's own readings and days."""

import random
from datetime import UTC, date, datetime

import numpy as np
import pytest
from msgspec import structs

from broker.jobs.settle import outdated, settle
from broker.jobs.split import split
from broker.policy.dispatching.opts import OptSchedule
from broker.policy.timeline import DAY, HOUR, MINUTE, Window
from broker.store.metering import event_load
from broker.store.metering.pages import Page
from broker.store.queue.work import Kind, Task
from broker.store.records import states
from broker.store.redis.database import key
from tests.support.books import START, USUAL_KW, Books
from tests.support.policy import event

TODAY, MONDAY = date(2027, 6, 15), date(2027, 6, 14)
SEPTEMBER = datetime(2027, 9, 9, 2, tzinfo=UTC)
EACH_100 = {"A": 100, "B": 100, "C": 100}


def opt_out(start, length, said_at):
    return OptSchedule("opt", False, (Window(start, start + length),), said_at)


async def expire(books, before):
    """Does to the pages of load what Redis would, whose clock is not the test's."""
    for page in Page.between(900, (before - 20 * DAY).timestamp(), (before - DAY).timestamp()):
        await books.store.db.call("DEL", page.key("load"))


@pytest.mark.parametrize(("moved", "minutes"), [(3 * HOUR, 60), (0 * HOUR, 120)])
async def test_an_event_that_is_moved_or_lengthened_is_settled_by_the_baseline_of_its_new_hours(store, moved, minutes):
    books = await Books.open(store, SEPTEMBER, retention="P60D")
    await books.usual_days()
    for back in range(1, 9):
        await books.meter(SEPTEMBER - DAY * back + 2 * HOUR, 3 * HOUR, A=2000)
    await books.announce()
    await books.rows()
    await books.announce(start=SEPTEMBER + moved, minutes=minutes, revision=1)
    await books.rows()
    books.go_to(SEPTEMBER + 6 * HOUR)
    await books.meter(SEPTEMBER, 5 * HOUR, A=[700] * 8 + [1700] * 12)
    assert (await books.settled())["A"] == 300 * minutes / 60


@pytest.mark.parametrize("retention", ["P10D", "P120D"], ids=["as it was", "since lengthened"])
async def test_a_late_reading_is_settled_by_the_kept_baseline_once_its_days_have_expired(store, retention):
    books = await Books.open(store, retention="P10D", baseline={"adjustment": {}})
    await books.usual_days()
    await books.play()
    assert await books.settled() == EACH_100
    books.go_to(START + 8 * DAY)
    await expire(books, START - 2 * DAY)
    books.configure(retention, interval="PT30M")
    await books.meter(START - HOUR, 2 * HOUR, A=[1000] * 4 + [800] * 4, B=[1100] * 4 + [900] * 4)
    assert await books.settled() == await books.settled() == {"A": 200, "B": 200, "C": 100}

    books.go_to(START + 12 * DAY)
    await expire(books, START + 2 * DAY)
    assert await books.settled() == {"A": 200, "B": 200, "C": 100}


async def test_a_correction_to_a_baseline_day_counts_while_all_its_days_are_kept(store):
    books = await Books.open(store, SEPTEMBER, retention="P60D")
    await books.usual_days(ids="AB")
    await books.play()
    assert await books.settled() == {"A": 100, "B": 100, "C": None}
    await books.usual_days(ids="C")
    await books.meter(SEPTEMBER - DAY, HOUR, A=1500)
    assert await books.settled() == {"A": 200, "B": 100, "C": 100}
    books.go_to(SEPTEMBER + 59 * DAY)
    await expire(books, SEPTEMBER - DAY)
    assert await books.settled() == {"A": 200, "B": 100, "C": 100}


async def test_a_school_keeps_its_row_when_its_past_excluded_date_is_replaced(books):
    await books.edit("C", excluded_dates=(TODAY,))
    await books.play()
    assert (await books.settled("outcome"))["C"] == "opted_out"
    await books.edit("C", excluded_dates=(date(2027, 9, 15),))
    assert (await books.settled("outcome"))["C"] == "opted_out"


async def test_a_date_that_is_taken_back_before_the_event_leaves_no_row(books):
    await books.enrol("D", registered=False, excluded_dates=(TODAY,))
    await books.announce()
    assert "D" in await books.rows()
    await books.edit("D", excluded_dates=())
    await split(books.context, "E")
    assert "D" not in await books.rows()


@pytest.mark.parametrize("known_by", ["roster", "opt-out", "meter"])
async def test_a_day_on_which_a_school_was_shut_is_not_in_its_baseline(books, known_by):
    await books.meter(START - DAY - HOUR, 8 * HOUR, A=100 if known_by == "meter" else 600)
    await books.meter(START - 8 * DAY, HOUR, A=1050, B=1050)  # The sixth school day, which takes its place.
    if known_by == "roster":
        await books.edit("A", excluded_dates=(MONDAY,))
    if known_by == "opt-out":
        await books.set_opts("A", opt_out(START - DAY, HOUR, START - 9 * DAY))
    await books.play()
    assert await books.settled() == {"A": 110, "B": 100, "C": 100}


async def test_an_opt_out_of_other_hours_keeps_the_day_in_the_baseline(books):
    await books.meter(START - DAY, HOUR, A=1500)
    await books.set_opts("A", opt_out(START - DAY - HOUR, 1.5 * HOUR, START - 9 * DAY))
    await books.play()
    assert (await books.settled())["A"] == 200


async def test_one_schools_drill_takes_the_day_from_its_own_baseline_alone(books):
    await books.meter(START - DAY, HOUR, A=1500, B=1500, C=1500)
    await books.earlier_event(1, minutes=5, only="AC", test=True)
    books.go_to(START - DAY - HOUR)
    await books.answer("C", "earlier", opt_in=False)
    books.go_to(START - HOUR)
    await books.play()
    assert await books.settled() == {"A": 100, "B": 200, "C": 200}


async def test_earlier_event_days_are_left_out_however_many_and_in_whichever_programme(store):
    books = await Books.open(store, baseline={"days": 1})
    await books.usual_days()
    await books.edit("A", program="other")
    for back in (5, 4, 1):
        await books.earlier_event(back, f"earlier{back}", programme="other")
        await books.meter(START - DAY * back, HOUR, A=700)
    await books.edit("A", program="shed")
    await books.play()
    assert await books.settled() == EACH_100


async def test_a_baseline_looks_at_twice_its_days_and_no_further(store):
    books = await Books.open(store, baseline={"days": 1})
    for site_id, back in ("A", 1), ("B", 4), ("C", 5):
        await books.meter(START - DAY * back, HOUR, **{site_id: USUAL_KW})
    await books.play()
    assert await books.settled() == {"A": 100, "B": 100, "C": None}


@pytest.mark.parametrize("strategy", ["split", "relay"])
async def test_a_school_that_never_answers_is_not_paid_under_any_strategy(books, strategy):
    books.set_rules(strategy=strategy)
    books.go_to(START)
    await books.announce(silent="A")
    books.go_to(START + 5 * MINUTE)
    await split(books.context, "E")
    books.go_to(START + HOUR)
    await books.meter(START, HOUR, A=900, B=900)
    rows = await books.rows()
    assert (rows["A"].outcome, rows["A"].hours, rows["A"].payment, rows["B"].payment) == ("no_answer", 0, 0, 200)


async def test_an_answer_that_comes_after_the_end_is_settled_when_the_event_closes(books):
    books.set_rules(strategy="relay")
    await books.play(silent="A")
    await books.rows()
    await books.answer("A")
    await books.store.db.call("DEL", key("work", "due"))
    await split(books.context, "E")
    assert Task(Kind.SETTLE, "E") in await books.store.work.overdue(books.clock.now())
    assert (await books.settled("payment"))["A"] == 200
    (line,) = await books.store.dispatches.histories.get("A")
    assert line.hours == 1


async def test_a_settlement_is_final_and_learned_from_only_once_the_event_is_over(books):
    async def state():
        (line,) = await books.store.dispatches.histories.get("A")
        return (await books.store.settlements.table.get("E")).over, line.delivered_kwh, await outdated(books.context)

    await books.announce()
    await books.meter(START, HOUR, A=900)
    books.go_to(START + HOUR / 2)
    assert await settle(books.context, "E") == START + HOUR
    assert await state() == (False, None, ["E"])
    assert await books.store.settlements.kept_baselines("E").count() == 0
    books.go_to(START + HOUR)
    assert await settle(books.context, "E") is None
    assert await state() == (True, 100, [])


async def test_a_changed_baseline_rule_settles_an_event_again(books):
    await books.meter(START - DAY, HOUR, A=1500)
    await books.play()
    assert (await books.settled())["A"] == 200
    books.set_rules(baseline={"days": 2})
    assert await outdated(books.context) == ["E"]
    assert (await books.settled())["A"] == 350


async def test_a_school_that_misses_its_second_dispatch_is_paid_for_its_first(books):
    await books.announce()
    for minutes, retired in (15, True), (30, False):
        books.go_to(START + minutes * MINUTE)
        await books.edit("A", retired=retired)
        await split(books.context, "E")
    books.go_to(START + HOUR)
    await books.meter(START, HOUR, A=900)
    assert (await books.settled())["A"] == 25
    await books.answer("A")
    assert (await books.settled())["A"] == 75


async def test_a_cancelled_open_ended_event_is_settled_up_to_its_cancellation(books):
    await books.announce(minutes=0)
    books.go_to(START + 2 * HOUR)
    await books.meter(START, 2 * HOUR, A=900)
    assert await settle(books.context, "E") is None
    await books.announce(minutes=0, revision=1, cancelled=True)
    books.go_to(START + 3 * DAY)
    assert (await books.settled())["A"] == 200
    assert (await books.store.settlements.table.get("E")).curve.grid.end == START + 3 * HOUR


async def test_an_event_of_several_days_takes_from_each_baseline_the_days_that_the_school_served(books):
    """A serves from Friday to Monday, B opts out just as Monday begins, and C is not asked."""
    await books.usual_days(12)
    await books.meter(START - DAY, HOUR, A=1500, B=1500, C=1500)
    await books.meter(START - 5 * DAY, HOUR, A=1050)
    await books.earlier_event(4, minutes=3 * 24 * 60 + 5, only="AB", test=True)
    books.go_to(START - DAY - 10 * HOUR)
    await books.answer("B", "earlier", opt_in=False)
    books.go_to(START - HOUR)
    await books.play()
    assert await books.settled() == {"A": 110, "B": 200, "C": 200}


async def test_an_event_over_midnight_skips_a_night_if_the_school_served_on_either_day(store):
    wednesday_night = START + DAY + 13.5 * HOUR
    books = await Books.open(store, wednesday_night, baseline={"days": 1})
    await books.usual_days(7)
    await books.meter(wednesday_night - 2 * DAY, HOUR, A=1500, B=1500, C=1500)
    await books.earlier_event(2.5, "monday", only="A", silent="A")
    await books.earlier_event(1.5, "tuesday", only="B")
    await books.earlier_event(3.5, "declined on a Sunday")
    await books.play()
    assert await books.settled() == {"A": 100, "B": 100, "C": 600}


async def test_a_baseline_is_worked_out_afresh_until_a_day_that_it_uses_expires(store):
    """The fifth school day is seven days back. B has readings of the event's hours alone."""
    books = await Books.open(store, retention="P10D")
    await books.usual_days(ids="A")
    for back in range(1, 8):
        await books.meter(START - DAY * back, HOUR, B=USUAL_KW)
    await books.play()
    await books.rows()
    books.go_to(START + 2.5 * DAY)
    await books.meter(START - DAY, HOUR, A=1500)
    assert await books.settled() == {"A": 200, "B": 100, "C": None}
    books.go_to(START + 9 * DAY)
    await expire(books, START)
    assert await books.settled() == {"A": 200, "B": 100, "C": None}


async def test_a_kept_baseline_outlasts_a_longer_adjustment_but_not_a_change_of_the_events_times(store):
    books = await Books.open(store, retention="P10D")
    await books.usual_days()
    await books.play()
    await books.rows()
    books.go_to(START + 8 * DAY)
    await expire(books, START + DAY / 2)
    books.set_rules(baseline={"adjustment": {"window": "PT2H"}})
    assert await books.settled() == EACH_100
    await books.announce(minutes=30, revision=1)
    assert await books.settled() == dict.fromkeys("ABC")


async def test_an_event_is_settled_when_its_first_readings_come_days_late(store):
    books = await Books.open(store)
    await books.announce()
    books.go_to(START + 3 * DAY)
    await books.rows()
    await books.meter(START + 2 * DAY, HOUR, A=USUAL_KW)
    books.set_rules(rate_per_kwh=3)
    assert (await books.settled(), await outdated(books.context)) == (dict.fromkeys("ABC"), [])
    await books.usual_days()
    await books.meter(START, HOUR, A=900)
    assert (await books.settled("payment"))["A"] == 300


async def test_a_settlement_stands_once_its_first_readings_have_expired(books):
    await books.play()
    await books.rows()
    books.go_to(START + 120 * DAY)
    await books.meter(START, HOUR, A=0)
    assert await books.settled() == EACH_100


async def test_an_event_whose_programme_has_left_the_policy_keeps_its_settlement(books):
    await books.play()
    await books.rows()
    books.set_rules(id="renamed")
    assert (await books.settled(), await outdated(books.context)) == (EACH_100, [])


async def test_an_event_that_is_forgotten_leaves_no_settlement_and_is_not_settled_again(books):
    await books.play()
    await books.rows()
    async with books.store.transaction() as tx:
        await books.store.events.forget(tx, await books.store.events.table.get("E"))
        books.store.settlements.forget(tx, "E")
    assert await settle(books.context, "E") is None
    assert await books.store.db.call("KEYS", key("settlement*")) == []
    assert await books.store.db.call("KEYS", key("baselines*")) == []


@pytest.mark.parametrize("seed", range(3))
async def test_nothing_that_happens_to_the_roster_or_to_other_schools_changes_a_settlement(store, seed):
    """A took part, B opted out late, and C had the date excluded. D and E are the others."""
    chance, noise = random.Random(seed), np.random.default_rng(seed)
    books = await Books.open(store, baseline={"highest": 3, "adjustment": {}})
    await books.enrol("D", "E")
    await books.meter(START - 15 * DAY, 16 * DAY, **{each: noise.uniform(600, 1400, 16 * 96) for each in "ABCDE"})
    await books.meter(START, HOUR, A=500)
    await books.edit("A", excluded_dates=(MONDAY,))
    await books.set_opts("B", opt_out(START, HOUR, START - 2 * HOUR))
    await books.edit("C", excluded_dates=(TODAY,))
    await books.announce()
    books.go_to(START + HOUR)

    def some_time():
        return START - DAY * chance.randrange(9)

    changes = [
        lambda each: books.edit(each, excluded_dates=(some_time().date(), some_time().date())),
        lambda each: books.edit(each, excluded_dates=()),
        lambda each: books.edit(each, retired=True),
        lambda each: books.edit(each, program="other"),
        lambda each: books.edit(each, capacity_kw=chance.uniform(1, 900), group="north", name="renamed"),
        lambda each: books.set_opts(each, opt_out(some_time(), DAY, START - 9 * DAY)),
        lambda each: books.enrol(f"new {each}", excluded_dates=(TODAY,)),
        lambda each: books.earlier_event(chance.randint(1, 8), f"drill {each}", only="DE", minutes=5, test=True),
        lambda each: books.meter(some_time() - HOUR, 2 * HOUR, **{chance.choice("DE"): chance.uniform(0, 3000)}),
    ]

    async def figures():
        rows = await books.rows()
        # The estimate is the closed loop's, which reads the weather from other schools. Nothing is paid by it.
        return rows.keys(), [structs.replace(rows[each], estimated_kwh=None) for each in "ABC"]

    _, rows = first = await figures()
    assert [row.outcome for row in rows] == ["took_part", "opted_out_late", "opted_out"]
    assert rows[0].payment > 0
    for change in chance.sample(changes, len(changes)):
        for each in chance.sample("ABC", 2):
            await change(each)
        await split(books.context, "E")
        assert await figures() == first


async def test_the_roster_of_the_event_counts_even_if_it_changes_before_the_first_settlement(books):
    await books.edit("C", excluded_dates=(TODAY,))
    await books.play()
    await books.edit("C", excluded_dates=(), retired=True)
    assert (await books.settled("outcome"))["C"] == "opted_out"


async def test_an_event_is_not_settled_before_it_has_been_decided(books):
    await books.play()
    async with books.store.transaction() as tx:
        books.store.events.plans.delete(tx, ["E"])
    assert await settle(books.context, "E") is None
    assert await books.store.settlements.table.get("E") is None


async def test_a_final_event_that_is_reopened_is_settled_by_the_present_rules(books):
    await books.play()
    await books.rows()
    books.set_rules(baseline={"method": "day_matching"})
    await books.announce(minutes=180, revision=1)
    assert await settle(books.context, "E") == START + 3 * HOUR
    settlement = await books.store.settlements.table.get("E")
    assert (settlement.over, settlement.version) == (False, 3)


async def test_a_kept_baseline_is_dropped_when_its_readings_vanish_before_their_time(books):
    await books.play()
    await books.rows()
    for page in Page.between(900, (START - 20 * DAY).timestamp(), (START - DAY).timestamp()):
        await books.store.db.call("HDEL", page.key("load"), "A")
    assert (await books.settled())["A"] is None
    assert (await books.store.settlements.kept_baselines("E").all()).keys() == {"B", "C"}


async def test_an_earlier_event_that_is_still_open_ended_takes_every_day_since_from_a_baseline(books):
    await books.meter(START - DAY, HOUR, A=1500, B=1500)
    await books.meter(START - 4 * DAY, HOUR, A=1500, B=1500)
    await books.edit("A", program="other")
    await books.earlier_event(4, minutes=0, only="A", programme="other")
    program, sites = books.context.programs["shed"], await states.load(books.store, "other", START, DAY)
    sites += await states.load(books.store, "shed", START, DAY)
    load = await event_load.load(books.store, event(1, start=START), program, sites, 15 * MINUTE, START)
    assert load.baseline_kw[:, -1].tolist() == [1000, 1200, 1000]
