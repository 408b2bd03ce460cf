"""A statement's arithmetic, which a bursar must be able to repeat from the printed figures."""

import random
from dataclasses import replace
from datetime import date
from decimal import ROUND_HALF_UP, Decimal

import pytest
from msgspec import structs

from broker.policy.settlement import money
from broker.policy.settlement.adjustments import PaymentAdjustment, open_adjustments, revisions
from broker.policy.settlement.delivery import Outcome, Row, paid_part, payment_for
from broker.policy.settlement.periods import (
    BookedEvent,
    ClosedPeriod,
    LineFigures,
    PeriodIndex,
    RevisedEvent,
    SchoolAccount,
    figures_of,
    rate_of,
)
from broker.policy.settlement.statement import statement_of
from broker.policy.timeline import DAY, HOUR, SECOND, Window
from broker.services.books.documents import write_statement
from tests.support.policy import START, event, program

EVENT = BookedEvent("E", "E", START, START + HOUR, False, 3, 2.0)
PERIOD = ClosedPeriod(
    1, "shed", "june", Window(START, START + DAY), START, "", {"E": EVENT}, 2.0, "TWD", "UTC", {}, True
)


def row(delivered_kwh=10.0, coverage=1.0, rate=2.0, version=3, metered_kwh=90.0, **fields):
    payment = payment_for(delivered_kwh, paid_part(coverage, None, version), rate, version)
    energy = round(metered_kwh + delivered_kwh, 6), metered_kwh, delivered_kwh, delivered_kwh
    return structs.replace(
        Row("E", "A", "june", Outcome.TOOK_PART, None, 1, 1, None, *energy, coverage, payment), **fields
    )


UNKNOWN = row(baseline_kwh=None, measured_kwh=None, payment=None)
UNKNOWN = structs.replace(UNKNOWN, delivered_kwh=None)


@pytest.mark.parametrize(
    ("delivered_kwh", "coverage", "rate", "payment"),
    [
        (2.675, 1, 1, 2.68),  # As floats, this half is rounded down.
        (0.125, 1, 1, 0.13),
        (0.0005, 1, 10, 0.01),
        (0.0004, 1, 100, 0),
        (10, 0.75, 3.5, 26.25),
        (10, 1.2, 1, 10),
        (0.001, 0.5, 10, 0.01),
        (-5, 1, 3, 0),
        (2, 1, 1e300, 2e300),
    ],
)
def test_a_payment_is_worked_out_in_decimals_with_halves_rounded_up(delivered_kwh, coverage, rate, payment):
    assert payment_for(delivered_kwh, coverage, rate, 3) == payment


def test_no_figure_is_minus_zero_and_a_sum_skips_the_unknown():
    assert [str(money.to_watt_hours(Decimal("-1e-9"))), str(money.to_cents(Decimal("-1e-9")))] == ["0.000", "0.00"]
    assert (str(money.add_up([None])), money.add_up([Decimal(1), None, Decimal(-3)])) == ("0.00", -2)


@pytest.mark.parametrize("version", [2, 3])
def test_every_line_follows_from_its_printed_figures(version):
    chance, roundings = random.Random(1), set()
    for _ in range(500):
        rate, coverage = chance.choice([3, 4.25, 0.0875, 12]), chance.choice([1, 0.75, 0.833333])
        settled = row(round(chance.uniform(-9, 99), 6), coverage, rate, version, round(chance.uniform(0, 999), 6))
        line = figures_of(settled, replace(EVENT, version=version, rate_per_kwh=rate))
        assert line.baseline_kwh - line.metered_kwh == line.delivered_kwh and not line.is_capped
        assert float(line.baseline_kwh) == pytest.approx(settled.baseline_kwh, abs=0.001)
        assert line.coverage == Decimal(str(coverage if version == 3 else 1))
        assert line.paid_kwh == (max(line.delivered_kwh, 0) * line.coverage).quantize(Decimal("0.001"), ROUND_HALF_UP)
        priced = (line.paid_kwh * Decimal(str(rate))).quantize(Decimal("0.01"), ROUND_HALF_UP)
        assert priced + line.rounding == line.amount == Decimal(str(settled.payment))
        roundings.add(line.rounding * 100)
    assert roundings == ({0} if version == 3 else {-1, 0, 1})


def test_with_no_method_a_line_leaves_out_its_doubted_time():
    doubted = structs.replace(row(20, 0.75, version=2), doubted=0.25, payment=30.0)
    line = figures_of(doubted, replace(EVENT, version=2, rate_per_kwh=2))
    assert (line.coverage, line.paid_kwh, line.rounding) == (Decimal("0.75"), 15, 0)
    assert rate_of([doubted], 2, 7) == 2


def test_a_capped_an_unknown_and_an_unpriced_line():
    capped = figures_of(row(baseline_kwh=130.0, uncertainty_kwh=1.2345), EVENT)
    assert (capped.is_capped, capped.baseline_kwh, capped.delivered_kwh) == (True, 130, 10)
    assert capped.uncertainty_kwh == Decimal("1.235")
    unknown = figures_of(UNKNOWN, EVENT)
    assert (unknown, unknown.is_capped, unknown.rounding) == (LineFigures(rate_per_kwh=2), False, 0)
    unpriced = figures_of(row(rate=None), replace(EVENT, rate_per_kwh=None))
    assert (unpriced.paid_kwh, unpriced.amount, unpriced.rounding) == (10, None, 0)


def test_a_school_that_did_not_serve_is_not_unknown():
    account = SchoolAccount("A", "", (UNKNOWN, structs.replace(UNKNOWN, hours=0), row(), row(-4)))
    statement = statement_of(PERIOD, "A", account, (), (), {})
    assert [line.unknown for line in statement.lines] == [True, False, False, False]
    assert (statement.delivered_kwh, statement.total) == (6, 20)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("rate", [None, 0, 4, 3.75, 0.0875])
def test_the_rate_that_was_paid_is_found_whatever_the_policy_says_now(rate, version):
    rows = [UNKNOWN, *(row(kwh, 0.8, rate, version) for kwh in (1234.567891, -300, 0.5))]
    assert {rate_of(rows, version, now) for now in (None, rate, 7)} == {rate}
    assert rate_of([UNKNOWN, row(-1, rate=1)], version, 7) == 7
    assert rate_of([row(-1, rate=1)], version, None) == 0


def test_only_a_changed_or_missing_row_is_a_revision_and_a_missing_one_is_paid_back():
    closed = {site_id: row(site_id=site_id) for site_id in "ABCD"}
    latest = [closed["A"], structs.replace(closed["B"], estimated_kwh=0), row(11, site_id="C"), row(site_id="E")]
    revised = revisions(EVENT, closed, latest)
    assert {site_id: each.amount for site_id, each in revised.items()} == {"C": 22, "D": None, "E": 20}
    (gone,) = open_adjustments(PERIOD, [row()], [], {EVENT: revised["D"]}, 5)
    assert (gone.amount, gone.delivered_kwh) == (-20, -10)


def test_a_change_that_costs_nothing_is_shown_and_the_same_rate_again_is_none():
    (free,) = open_adjustments(PERIOD, [row(-1)], [], {EVENT: figures_of(row(-3), EVENT)}, None)
    assert (free.amount, free.delivered_kwh) == (0, -2)
    old = replace(PERIOD, events={"E": replace(EVENT, version=2, rate_per_kwh=100)})
    assert open_adjustments(old, [row(1.0004, rate=100, version=2)], [], {}, 100) == []


def test_a_late_event_that_was_paid_and_then_vanishes_is_paid_back():
    late = replace(EVENT, key="L")
    paid = open_adjustments(PERIOD, [], [], {late: figures_of(row(), late)}, None)
    assert [each.amount for each in (*paid, *open_adjustments(PERIOD, [], paid, {}, None))] == [20, -20]


def test_an_event_belongs_where_it_is_booked_else_by_its_start_else_by_its_periods_name():
    year = replace(PERIOD, number=2, name=str(START.year), window=Window(START - DAY, START - HOUR), events={})
    other = replace(PERIOD, number=3, program="other", window=Window(START, START + 900 * DAY), events={})
    index = PeriodIndex([PERIOD, year, other], {"R": RevisedEvent(2, replace(EVENT, key="R"))})

    def number(key, start):
        period = index.period_of(event(1, key=key, start=start), program())
        return period and period.number

    assert [number("E", START - DAY), number("R", START)] == [1, 2]
    assert [number("new", START + after) for after in (-SECOND, 0 * DAY, DAY, 400 * DAY)] == [2, 1, 2, None]
    booked = PeriodIndex([replace(PERIOD, rate_per_kwh=5)])
    assert [booked.priced(event(1, key=key), program()).rate_per_kwh for key in ("E", "new")] == [2, 5]


def test_an_adjustment_is_the_latest_amount_less_the_last_paid_and_names_its_cause():
    def opened(latest, paid=(), rate=None, booked=EVENT):
        return open_adjustments(PERIOD, [row()], paid, {booked: figures_of(latest, booked)}, rate)

    (first,) = opened(row(15, metered_kwh=85))
    (second,) = opened(row(12, metered_kwh=85), [first])
    (third,) = opened(row(12, metered_kwh=85), [first, second], rate=2.5)
    (late,) = opened(row(4), booked=replace(EVENT, key="L"))
    found = [(each.amount, each.delivered_kwh, each.cause) for each in (first, second, third, late)]
    assert found == [(10, 5, "readings"), (-6, -3, "rules"), (6, 0, "rate"), (8, 4, "late_event")]
    assert opened(row(12, metered_kwh=85), [first, second, third], rate=2.5) == []
    assert opened(row(4), booked=replace(EVENT, key="T", test=True)) == []

    statement = statement_of(PERIOD, "A", SchoolAccount("A", "", (row(),)), [first, second], [third], {})
    assert (statement.events_amount, statement.adjustments_amount, statement.total) == (20, 4, 24)
    assert statement_of(PERIOD, "A", SchoolAccount("A", "", ()), [second], (), {}).total == -6
    drill = replace(PERIOD, events={"E": replace(EVENT, test=True)})
    assert statement_of(drill, "A", SchoolAccount("A", "", (row(),)), (), (), {}) is None


@pytest.mark.parametrize(
    ("months", "english", "chinese"),
    [
        ([5, 6], "May to June 2027", "2027 年 5 至 6 月"),
        ([5], "May 2027", "2027 年 5 月"),
        ([5, 6, 7, 8, 9, 10, 11, 12, 1], "May 2027 to January 2028", "2027 年 5 月至 2028 年 1 月"),
    ],
)
def test_a_statement_names_each_period_by_its_months_and_never_by_its_id(months, english, chinese):
    rules = program(periods=[{"name": "p1", "months": months}])
    own, next_one = (
        replace(PERIOD, name=each.name, window=each.window, timezone=rules.timezone)
        for each in map(rules.period_of, (date(2027, 5, 1), date(2028, 3, 1)))
    )
    paid_later = PaymentAdjustment(own.name, EVENT, None, figures_of(row(), EVENT), paid_with=next_one.name)
    statement = statement_of(own, "A", SchoolAccount("A", "", (row(),)), (), [paid_later], {next_one.name: next_one})
    for language, names in (("en", [english, "March 2028"]), ("zh-TW", [chinese, "2028 年 3 月"])):
        page = write_statement(statement, language, "html").decode()
        assert [name for name in names if name not in page] == []
        assert own.name not in page and next_one.name not in page
