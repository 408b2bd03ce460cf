"""Closing a period, and what happens to its figures afterwards."""

import asyncio
import json
import random
from decimal import Decimal

import pytest
from msgspec import structs

from broker.errors import BrokerError
from broker.jobs.prune import prune
from broker.jobs.settle import outdated, settle
from broker.ops.settlement import export
from broker.policy.timeline import DAY, HOUR
from broker.services.books import closing, statements, summary
from broker.store.access.audit import Entry
from broker.store.queue.work import Kind, Task
from broker.store.records.periods import Periods
from tests.support.books import START, USUAL_KW, Books

MONTHS = {"periods": [{"name": "june", "months": [6]}], "currency": "TWD"}
JUNE, JULY, AUGUST = "2027-june", "2027-07", "2027-08"


@pytest.fixture
async def books(store, monkeypatch):
    """On 1 July, after an event in June for which each school is owed 200."""
    monkeypatch.setattr(closing, "PATIENCE_S", 0)
    books = await Books.open(store, **MONTHS)
    await books.usual_days()
    await books.play()
    await work(books)
    books.go_to(START + 16 * DAY)
    return books


async def work(books):
    """Settles every event, as a worker would."""
    store = books.store
    for key in await store.events.table.all():
        await settle(books.context, key)
        async with store.transaction() as tx:
            store.events.close(tx, key)
            tx.add("ZREM", "oadr:work:due", Task(Kind.SETTLE, key).name)


def entry(books):
    return Entry(books.clock.now(), "command", "", "period.close", "", user="lin")


async def close(books, name=JUNE, early=False, program="shed"):
    rules = books.context.programs[program]
    period = closing.period_named(rules, name, books.clock.now())
    return await closing.close(books.context, rules, period, entry(books), early=early)


async def close_at_its_end(books, name):
    books.go_to(closing.period_named(books.context.programs["shed"], name, START).window.end)
    assert await close(books, name)


async def statements_of(books, name=JUNE):
    index = await books.store.periods.index()
    found = await statements.of_period(books.store, index, index.find("shed", name))
    return {each.site_id: each for each in found}


async def totals(books, name=JUNE):
    return {site_id: each.total for site_id, each in (await statements_of(books, name)).items()}


async def later(books, name=JUNE):
    """Each adjustment to the period: its school, amount, cause, and the period that paid it."""
    found = (await statements_of(books, name)).values()
    return [(one.site_id, each.amount, each.cause, each.paid_with) for one in found for each in one.later_adjustments]


async def reprice(books, rate, name=JUNE):
    period = (await books.store.periods.index()).find("shed", name)
    await closing.correct_rate(books.context, period, rate, entry(books))


async def shed(books, start=START, **kw_by_site):
    await books.meter(start, HOUR, **{site_id: USUAL_KW - kw for site_id, kw in kw_by_site.items()})
    await work(books)


async def exported(books, **choice):
    return json.loads(await export(books.context, format="json", **choice))["settlements"]


def without_adjustments(settlements):
    for each in settlements:
        for line in (*each["schools"], each["portfolio"]):
            del line["adjustment"], line["adjustment_kwh"]
    return settlements


async def test_closing_keeps_the_figures_and_is_audited_once_however_often_it_is_repeated(books):
    (before,) = await exported(books)
    assert sorted(await asyncio.gather(close(books), close(books))) == [False, True]
    assert not await close(books)
    assert await exported(books) == [before | {"closed": True}]
    assert await totals(books) == {"A": 200, "B": 200, "C": 200}
    assert [each.detail for each in await books.store.audit.latest(0, 9)] == ["3 statements, for 600.00 TWD in all"]
    (period,) = (await books.store.periods.index()).closed
    assert (period.number, period.closed_by, period.rate_per_kwh, period.names_amount) == (1, "lin", 2, True)


async def test_nothing_changes_a_closed_period_not_even_the_loss_of_its_events(books):
    await books.edit("A", group="north")
    await close(books)
    closed, rows = without_adjustments(await exported(books, period=JUNE)), await books.rows()
    settlement = await books.store.settlements.table.get("E")
    assert (closed[0]["schools"][0]["group"], closed[0]["schools"][0]["currency"]) == ("north", "TWD")

    await books.edit("A", name="renamed", group="south", retired=True)
    books.set_rules(rate_per_kwh=9, currency="USD", timezone="UTC", min_coverage=1)
    await shed(books, A=150)
    assert (await books.rows(), await outdated(books.context)) == (rows, [])
    assert (await books.store.settlements.table.get("E")).totals == settlement.totals
    assert without_adjustments(await exported(books)) == closed
    assert without_adjustments(await exported(books, event_key="E")) == closed

    books.go_to(START + 3000 * DAY)
    await prune(books.context)
    assert not await books.store.events.table.all()
    assert without_adjustments(await exported(books, period=JUNE)) == closed
    assert without_adjustments(await exported(books, event_key="E")) == closed
    assert await totals(books) == {"A": 200, "B": 200, "C": 200}
    assert await later(books) == [("A", 100, "readings", None)]


async def test_a_later_reading_is_an_adjustment_that_the_next_period_pays_once(books):
    await close(books)
    await shed(books, A=130, B=90)
    assert (await books.store.periods.revisions("E").all()).keys() == {"A", "B"}
    assert await later(books) == [("A", 60, "readings", None), ("B", -20, "readings", None)]
    (june,) = await exported(books)
    lines = [(line["payment"], line["adjustment_kwh"], line["adjustment"]) for line in june["schools"]]
    assert (lines, june["portfolio"]["adjustment"]) == ([(200, 30, 60), (200, -10, -20), (200, None, None)], 40)

    await close_at_its_end(books, JULY)
    assert await totals(books, JULY) == {"A": 60, "B": -20}
    await shed(books, A=100)
    assert await later(books) == [
        ("A", 60, "readings", JULY),
        ("A", -60, "readings", None),
        ("B", -20, "readings", JULY),
    ]
    index = await books.store.periods.index()
    assert await summary.later_sums(books.store, index, index.closed[0]) == summary.LaterSums(40, -60, 1)
    await close_at_its_end(books, AUGUST)
    await close_at_its_end(books, "2027-09")
    assert (await totals(books, AUGUST), await totals(books, "2027-09")) == ({"A": -60}, {})
    assert await later(books, JULY) == []
    own = await statements.of_school(books.store, "B")
    assert [(each.reference, each.total) for each in own] == [("0002-B", -20), ("0001-B", 200)]


async def test_whatever_happens_the_statements_add_up_to_what_was_last_delivered(books):
    chance, paid = random.Random(1), dict.fromkeys("ABC", 0)
    latest_kw, rate = dict.fromkeys("ABC", 100), Decimal(2)
    for name in (JUNE, JULY, AUGUST, "2027-09"):
        await close_at_its_end(books, name)
        for site_id, total in (await totals(books, name)).items():
            paid[site_id] += total
        assert paid == {site_id: max(kw, 0) * rate for site_id, kw in latest_kw.items()}
        for _ in range(3):
            change = {chance.choice("ABC"): chance.choice((-30, 100, 170, 41))}
            latest_kw |= change
            await shed(books, **change)
        await reprice(books, float(rate := Decimal(chance.choice(("2", "2.35", "0")))))


async def test_a_new_rate_reprices_only_open_events_until_the_operator_corrects_the_closed_one(books):
    await close(books)
    books.set_rules(**MONTHS, rate_per_kwh=3)
    await shed(books, A=110)
    assert await later(books) == [("A", 20, "readings", None)]
    await reprice(books, 2.5)
    assert await later(books) == [("A", 75, "readings", None), ("B", 50, "rate", None), ("C", 50, "rate", None)]
    assert (await books.store.audit.latest(0, 1))[0].detail == "2.5 per kWh"
    await reprice(books, 2)
    assert await later(books) == [("A", 20, "readings", None)]
    assert await totals(books) == {"A": 200, "B": 200, "C": 200}


async def test_a_later_rule_is_an_adjustment(books):
    await books.meter(START - DAY, HOUR, A=USUAL_KW + 70)
    books.set_rules(**MONTHS, baseline={"days": 2})
    await work(books)
    await close(books)
    books.set_rules(**MONTHS, baseline={"days": 1})
    assert await outdated(books.context) == ["E"]
    await work(books)
    assert ((await totals(books))["A"], await later(books)) == (270, [("A", 70, "rules", None)])


async def test_an_unknown_delivery_is_paid_when_its_readings_come(books):
    start = START + DAY
    books.go_to(start - HOUR)
    await books.announce("F", start)
    books.go_to(START + 16 * DAY)
    await shed(books, start, A=10, B=10)
    await close(books)
    assert summary.sums_of(list((await statements_of(books)).values())) == summary.PeriodSums(3, 1, 640, 0, 640)
    await shed(books, start, C=25)
    assert await later(books) == [("C", 50, "readings", None)]


async def test_a_period_is_refused_with_each_reason_until_it_has_ended_and_is_settled(books):
    async def refusal(name=JUNE, **options):
        with pytest.raises(closing.CannotClose) as caught:
            await close(books, name, **options)
        return str(caught.value)

    books.go_to(START + DAY - HOUR)
    assert "has not ended" in await refusal()
    assert "has not begun" in await refusal(JULY, early=True)
    await books.announce("F", START + DAY)
    await work(books)
    assert (await refusal(early=True)).endswith('closed: event "F" is not over')
    books.go_to(START + 16 * DAY)
    assert 'event "F" is still to be settled' in await refusal()
    async with books.store.transaction() as tx:
        books.store.settlements.forget(tx, "F")
    assert 'event "F" is still to be settled' in await refusal()
    await work(books)
    async with books.store.transaction() as tx:
        books.store.work.schedule(tx, Task(Kind.SETTLE, "E"), books.clock.now() + DAY)
    assert 'event "E" is still to be settled' in await refusal()
    assert not (await books.store.periods.index()).closed and not await books.store.audit.count()
    with pytest.raises(BrokerError, match=r"write it like .*2027-june"):
        await close(books, "june")


async def test_an_event_after_an_early_closing_is_paid_once_at_the_periods_rate_wherever_periods_move(books):
    start = START + DAY
    books.go_to(start - HOUR)
    await close(books, early=True)
    books.set_rules(**MONTHS, rate_per_kwh=5)
    await books.enrol("D")
    await books.meter(start - 10 * DAY, 10 * DAY - HOUR, D=USUAL_KW)
    await books.announce("F", start)
    await books.announce("drill", start + 2 * HOUR, test=True)
    books.go_to(start + 4 * HOUR)
    await books.meter(start + 2 * HOUR, HOUR, A=0)
    await shed(books, start, A=10, D=4)
    assert await later(books) == [("A", 20, "late_event", None)]
    assert (await books.settled("payment", "F"))["A"] == 20
    (june,) = await exported(books, by="period")
    assert (june["portfolio"]["payment"], june["portfolio"]["adjustment"], june["closed"]) == (600, 28, True)

    books.set_rules(currency="TWD")
    await close_at_its_end(books, "2027")
    assert await totals(books, "2027") == {"A": 20, "D": 8}


async def test_drills_are_on_no_statement_and_other_programmes_and_currencies_pay_no_adjustment(books):
    start = START + DAY
    books.go_to(start - HOUR)
    await books.enrol("D")
    await books.announce("drill", start, test=True)
    books.go_to(START + 16 * DAY)
    await shed(books, start, A=10, D=10)
    await close(books)
    assert [len(each.lines) for each in (await statements_of(books)).values()] == [1, 1, 1]
    await shed(books, A=110)
    await shed(books, start, A=50)
    await close(books, "2027", early=True, program="other")
    books.set_rules(**MONTHS | {"currency": "USD"})
    await close_at_its_end(books, JULY)
    assert await later(books) == [("A", 20, "readings", None)]


async def test_a_period_without_a_rate_or_currency_is_paid_once_it_is_given_them(books):
    books.set_rules(**MONTHS | {"rate_per_kwh": None, "currency": None})
    await work(books)
    await close(books)
    assert await totals(books) == {"A": 0, "B": 0, "C": 0}
    books.set_rules(**MONTHS)
    await reprice(books, 1.5)
    await close_at_its_end(books, JULY)
    assert await totals(books, JULY) == {"A": 150, "B": 150, "C": 150}


async def test_an_event_whose_readings_expired_is_booked_at_the_rate_that_it_was_paid(books):
    books.go_to(START + 200 * DAY)
    books.set_rules(**MONTHS, rate_per_kwh=7)
    await work(books)
    await close(books)
    (line,) = (await statements_of(books))["A"].lines
    assert (line.figures.rate_per_kwh, line.figures.amount, line.figures.rounding) == (2, 200, 0)


async def test_an_interrupted_closing_leaves_nothing_and_can_be_repeated(books, monkeypatch):
    write = Periods.close

    async def interrupted(*arguments):
        await write(*arguments)
        raise asyncio.CancelledError

    with monkeypatch.context() as patch, pytest.raises(asyncio.CancelledError):
        patch.setattr(Periods, "close", interrupted)
        await close(books)
    assert not await books.store.db.keys("oadr:period*") and not await books.store.audit.count()
    assert await close(books)
    assert await totals(books) == {"A": 200, "B": 200, "C": 200}


async def test_closing_waits_for_a_settlement_that_is_half_written(books, monkeypatch):
    lease, rows = books.store.work.lease(Task(Kind.SETTLE, "E")), await books.rows()
    await lease.take()
    refused, take = asyncio.Event(), type(lease).take

    async def noted(self):
        return await take(self) or bool(refused.set())

    monkeypatch.setattr(type(lease), "take", noted)
    async with lease.kept():
        await books.store.settlements.save_rows("E", [structs.replace(rows["A"], payment=1.0)])
        closed = asyncio.create_task(close(books))
        await asyncio.wait([closed, asyncio.create_task(refused.wait())], return_when=asyncio.FIRST_COMPLETED)
        await shed(books, A=150)
    assert await closed
    assert (await totals(books), await later(books)) == ({"A": 300, "B": 200, "C": 200}, [])


async def test_two_periods_that_close_at_once_pay_an_adjustment_once(books):
    await close(books)
    await shed(books, A=110)
    books.go_to(START + 80 * DAY)
    assert await asyncio.gather(close(books, JULY), close(books, AUGUST)) == [True, True]
    assert [*(await totals(books, JULY)).values(), *(await totals(books, AUGUST)).values()] == [20]


async def test_an_event_that_arrives_during_the_closing_stops_it(books, monkeypatch):
    draft = closing.draft

    async def overtaken(*arguments):
        monkeypatch.setattr(closing, "draft", draft)
        await books.announce("F", START + 2 * DAY)
        return await draft(*arguments)

    books.go_to(START + DAY)
    monkeypatch.setattr(closing, "draft", overtaken)
    with pytest.raises(closing.CannotClose, match='"F" is not over'):
        await close(books, early=True)


async def test_another_programmes_closing_takes_neither_events_nor_adjustments(books):
    books.set_rules(**MONTHS | {"currency": None})
    await close(books, "2027", early=True, program="other")
    await close(books)
    await shed(books, A=110)
    books.go_to(START + 210 * DAY)
    await close(books, "2028", early=True, program="other")
    assert len(await statements.of_school(books.store, "A")) == 1
    assert (await totals(books), await later(books)) == ({"A": 200, "B": 200, "C": 200}, [("A", 20, "readings", None)])


async def test_a_closing_that_is_overtaken_before_its_leases_starts_again(books, monkeypatch):
    wait, draft, held = closing.wait_for_settlements, closing.draft, []

    def first(step):
        async def overtaken(*_):
            monkeypatch.setattr(closing, "wait_for_settlements", wait)
            await step()

        monkeypatch.setattr(closing, "wait_for_settlements", overtaken)

    async def another_event():
        await books.earlier_event(1)
        await work(books)

    async def noted(*arguments):
        held.extend(await books.store.db.keys("oadr:lease:settle:*"))
        return await draft(*arguments)

    monkeypatch.setattr(closing, "draft", noted)
    first(another_event)
    assert await close(books)
    assert (len(held), await books.store.db.keys("oadr:lease:settle:*")) == (2, [])
    first(lambda: close(books, JULY, early=True))
    assert not await close(books, JULY, early=True)
    assert len((await books.store.periods.index()).closed) == 2
