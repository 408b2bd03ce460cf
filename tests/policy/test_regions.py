"""The split in a broker above regional brokers, and what a region says it can shed."""

import pytest

from broker.policy.forecast.available import ProgramCapacity, available_capacity
from broker.policy.timeline import Span
from tests.support.policy import MINUTE, NOTICE, START, Portfolio, event, program, readings


def span(start, end, kw):
    return Span(START + start * MINUTE, START + end * MINUTE, kw)


def regions(*available_kw, **keys):
    top = Portfolio(program(**keys), [1000] * len(available_kw))
    for number, kw in enumerate(available_kw):
        top.set(number, available=(span(0, 60, kw),))
    return top


def test_a_region_is_asked_for_no_more_than_it_reports_for_the_events_hours():
    top = regions(1000, 1000)
    top.set(0, available=(span(-60, 0, 0), span(0, 30, 900), span(30, 60, 200)))
    top.decide(event(1000))
    assert top.values() == [[200], [800]]


def test_a_region_that_reports_nothing_for_those_hours_is_bounded_by_the_roster():
    top = regions(1000, 1000)
    top.set(0, available=())
    assert top.decide(event(2500)).shortfall_kw == 500


def test_a_share_moves_with_a_shortfall_and_does_not_swing_back():
    top = regions(1000, 1000)
    top.decide(event(1000))
    top.set(0, available=(span(0, 60, 495),))
    assert not top.decide(event(1000), NOTICE + MINUTE).dispatches  # Within the deadband.
    top.set(0, available=(span(0, 60, 300),))
    top.decide(event(1000), NOTICE + 2 * MINUTE)
    assert top.values() == [[300], [700]]
    top.set(0, available=(span(0, 60, 1000),))
    assert not top.decide(event(1000), NOTICE + 3 * MINUTE).dispatches


def test_readings_that_would_correct_schools_leave_regions_to_correct_themselves():
    def changes(portfolio):
        portfolio.decide(event(1000), evidence=readings([3000, 3000]))
        short = readings([3000, 3000], [2750, 2750])
        return portfolio.decide(event(1000), START + 18 * MINUTE, short).dispatches

    assert changes(Portfolio(program(make_up_within="PT30M"), [1000, 1000]))
    assert not changes(regions(1000, 1000, make_up_within="PT30M"))


def test_both_loops_together_settle_on_the_target_when_a_regions_schools_deliver_half():
    top, efforts = regions(1000, 1000), (0.5, 1)
    below = [Portfolio(program(), [50] * 20) for _ in efforts]
    loads_kw, asked_of_north = [[], []], []

    for slot in range(4):
        now = START + (15 * slot + 3) * MINUTE if slot else NOTICE
        for _ in range(3):  # A report goes up, and a modification comes down.
            sums_kw = [[sum(each[slot]) for each in loads_kw] for slot in range(len(loads_kw[0]))]
            top.decide(event(1200), now, readings([4000, 4000], *sums_kw))
            for number, (region, state) in enumerate(zip(below, top.states(), strict=True)):
                sent = event(0, revision=state.dispatch.modification, steps=state.dispatch.steps)
                decision = region.decide(sent, now, readings([200] * 20, *loads_kw[number]))
                top.set(number, available=(span(0, 60, decision.available_kw),))
            asked_of_north.append(top.values()[0][-1])
        for region, effort, load_kw in zip(below, efforts, loads_kw, strict=True):
            load_kw.append([200 - effort * values[-1] for values in region.values()])

    assert 8000 - sum(sum(each[-1]) for each in loads_kw) == pytest.approx(1200, rel=0.03)
    assert asked_of_north == sorted(asked_of_north, reverse=True)
    assert asked_of_north[-1] < 600


def test_what_a_region_can_shed_does_not_depend_on_what_it_is_asked():
    for target_kw in (100, 800, 5000):
        region = Portfolio(program())
        assert region.decide(event(target_kw)).available_kw == 2000
        region.answer(2, NOTICE + MINUTE, opt_in=False)
        assert region.decide(event(target_kw), NOTICE + 2 * MINUTE).available_kw == 800


def test_an_events_own_figure_outranks_the_forecast_and_programmes_add_up():
    one = ProgramCapacity(forecast=[span(0, 60, 80), span(120, 180, 70)], events=[span(30, 60, 100)])
    other = ProgramCapacity(forecast=[span(0, 60, 5)], events=[])
    assert available_capacity([one, other]) == [span(0, 30, 85), span(30, 60, 105), span(120, 180, 70)]
