"""Policy files: dates, calendars, matching and contradictions."""

from datetime import date

import pytest
from pydantic import ValidationError

from broker.policy.dispatching.levels import simple_level
from broker.policy.programs.dates import parse_date
from broker.policy.programs.market import normalise_context
from broker.policy.programs.policy import Programs
from broker.policy.site import Site
from tests.support.policy import program, shipped


@pytest.mark.parametrize(
    "text",
    ["2026-05-29", " 2026/5/29", "115/5/29", "１１５／５／２９", "民國115年5月29日", "1150529", "2026-05-29 00:00:00"],
)
def test_a_date_is_read_as_people_write_it(text):
    assert parse_date(text) == date(2026, 5, 29)


@pytest.mark.parametrize("text", ["", "5/29/2026", "26/5/29", "2026-02-30", "2026-13-01", "0001-01-01", "tomorrow"])
def test_a_doubtful_date_is_refused(text):
    with pytest.raises(ValueError, match="is not a"):
        parse_date(text)


def test_school_days_follow_holidays_make_up_days_breaks_and_the_policys_own_dates():
    days = {"holidays": "tw", "breaks": ["07-01..08-31", "12-30..01-02"], "add": ["112/7/3"], "remove": ["2023-06-01"]}
    rules = program(school_days=days)
    school = [date(2023, 6, 17), date(2023, 7, 3), date(2023, 9, 1), date(2024, 1, 3)]
    closed = [date(2023, 6, 1), date(2023, 6, 18), date(2023, 6, 22), date(2023, 8, 31), date(2024, 1, 2)]
    assert [day for day in school + closed if rules.why_closed(day)] == closed


def test_a_holiday_that_falls_on_a_sunday_closes_schools_on_the_monday():
    rules = program(school_days={"holidays": "TW"})
    assert [bool(rules.why_closed(date(2026, 10, day))) for day in (23, 26, 27)] == [False, True, False]


def test_a_period_may_run_over_the_new_year():
    rules = program(periods=[{"name": "winter", "months": [12, 1, 2]}])
    assert rules.period_of(date(2027, 2, 28)) == rules.period_of(date(2026, 12, 1))
    assert rules.period_of(date(2027, 2, 28)).name == "2026-winter"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"timezone": "Taipei"}, "not a time zone"),
        ({"stratgy": "split"}, "Extra inputs"),
        ({"id": "portfolio"}, "choose another id"),
        ({"strategy": "relay", "margin": "0.1"}, "margin needs strategy: split"),
        ({"rotate": {"off_value": "0"}}, "rotate needs strategy: cycle"),
        ({"margin": "nan"}, "margin"),
        ({"answer_within": "PT0S"}, "greater than"),
        ({"hours": "08:00-08:00"}, "same time"),
        ({"hours": {"from": "8am", "to": "16:00"}}, "not a time of day"),
        ({"months": ["5"], "periods": [{"name": "a", "months": ["5", "6"]}]}, "month 6 is in a period but not"),
        ({"months": ["5", "6"], "periods": [{"name": "a", "months": ["5"]}]}, "month 6 is in months but in no"),
        ({"periods": [{"name": "a", "months": [5]}, {"name": "b", "months": [5]}]}, "two periods"),
        ({"periods": [{"name": "a", "months": [5, 7]}]}, "follow one another"),
        ({"baseline": {"days": "3", "highest": "4"}}, "more than the 3 days"),
        ({"school_days": {"holidays": "Atlantis"}}, "no public holidays"),
        ({"school_days": {"add": ["2026-05-29"], "remove": ["115/5/29"]}}, "both added and removed"),
        ({"plan_lock": "2026-10-31..2026-05-01"}, "ends before it starts"),
        ({"plan_lock": {"first": "2026-10-31", "last": "2026-05-01"}}, "ends before it starts"),
        ({"min_dispatch_kw": 50, "group_caps_kw": {"a": 10}}, "could never take part"),
        ({"months": [7, 8], "school_days": {}}, "all its months lie in school breaks"),
        ({"simple_levels": {50: 1, 100: 2}}, "fractions of capacity"),
    ],
)
def test_a_contradictory_policy_is_refused_with_the_cause(keys, words):
    with pytest.raises(ValidationError, match=words):
        program(**keys)


def test_the_most_specific_match_wins():
    programs = Programs(
        [
            program(id="context", match={"market_context": "http://Utility.example"}),
            program(id="group", match={"group_id": "007"}),
            program(id="plan", match={"mrid": "x-1"}),
        ]
    )
    assert programs.match(["x-1"], "http://utility.example", ["007"]).id == "plan"
    assert programs.match([], "http://utility.example", ["7", "007"]).id == "group"
    assert programs.match([], "HTTP://utility.example:80/", []).id == "context"
    assert programs.match(["x-2"], "http://other.example", []) is None


def test_programmes_may_share_neither_an_id_nor_a_match():
    with pytest.raises(ValueError, match="two programmes have the id"):
        Programs([program(), program(match={"mrid": "x"})])
    with pytest.raises(ValueError, match="match the same events"):
        Programs([program(), program(id="other")])


def test_a_market_contexts_path_keeps_its_case():
    assert normalise_context("HTTP://Host/a/../%7eB%2f") == "http://host/~B%2F"


def test_the_shipped_policies_state_their_simple_levels():
    site = Site("S", "School", "VEN", "shed", 200)
    taipower, pricing = shipped("taipower-schools"), shipped("peak-pricing")
    assert [simple_level(taipower["shed"], site, kw, "setpoint") for kw in (0, 20, 100, 200)] == [0, 1, 2, 3]
    assert [simple_level(taipower["temperature"], site, c, "x-loadControlSetpoint") for c in (25, 26, 29)] == [0, 1, 3]
    assert [simple_level(pricing["prices"], site, price, "price") for price in (-0.1, 0.3, 2)] == [0, 1, 3]
