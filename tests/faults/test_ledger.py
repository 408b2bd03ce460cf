from collections import Counter

import pytest

from benchmarks.faults.ledger import CHECKS, Delivery, Ledger, findings
from tests.support.rig import MORNING, QUARTER

LATER = MORNING + QUARTER


def sound():
    return Ledger(
        acknowledged_wh={MORNING: {"A": 1500, "B": 2000}, LATER: {"A": 1700, "B": 1}},
        reported_wh={MORNING: 3500, LATER: 1701},
        opt_outs={"opt": True},
        deliveries=[
            Delivery("e/0", 100, {"A": 60, "B": 40}, {"A", "B"}, {"C"}, answered=True),
            Delivery("e/1", 0, {}, set(), {"C"}, answered=True),
        ],
        sightings={"evt": [(0, 60), (0, 60), (2, 0)]},
        registrations=Counter(A=1, B=1),
    )


def asks_who_opted_out(ledger):
    ledger.deliveries[0].shares_kw |= {"B": 30, "C": 10}


def skips_a_school(ledger):
    ledger.deliveries[0].shares_kw = {"A": 100}


LOST, TWICE, TOTALS = "readings_lost", "readings_counted_twice", "totals_that_differ"
SPOILS = {
    "one watt-hour short": (lambda it: it.reported_wh.update({LATER: 1700}), {LOST, TOTALS}),
    "an interval never sent": (lambda it: it.reported_wh.pop(LATER), {LOST, TOTALS}),
    "one reading doubled": (lambda it: it.reported_wh.update({LATER: 1702}), {TWICE, TOTALS}),
    "an interval that nobody read": (lambda it: it.acknowledged_wh.pop(LATER), {TWICE, TOTALS}),
    "a reading in the wrong interval": (lambda it: it.reported_wh.update({MORNING: 3501, LATER: 1700}), {LOST, TWICE}),
    "an opt-out forgotten": (lambda it: it.opt_outs.update(opt=False), {"opt_outs_lost"}),
    "an opt-out ignored": (asks_who_opted_out, {"opt_outs_lost"}),
    "a school skipped": (skips_a_school, {"dispatches_missing"}),
    "a stale share": (lambda it: it.deliveries[0].shares_kw.update(B=39), {"dispatches_missing"}),
    "a cancellation unheard": (lambda it: it.deliveries[1].shares_kw.update(B=40), {"dispatches_missing"}),
    "no answer to the utility": (lambda it: setattr(it.deliveries[0], "answered", False), {"dispatches_missing"}),
    "a lower number": (lambda it: it.sightings["evt"].append((1, 0)), {"modifications_going_backwards"}),
    "a number used again": (lambda it: it.sightings["evt"].append((2, 55)), {"modifications_going_backwards"}),
    "a second registration": (lambda it: it.registrations.update("A"), {"registrations_repeated"}),
}


def test_a_sound_ledger_passes():
    assert findings(sound()) == {}


@pytest.mark.parametrize("name", SPOILS)
def test_a_spoiled_ledger_fails_the_right_checks(name):
    (spoil, checks), ledger = SPOILS[name], sound()
    spoil(ledger)
    assert findings(ledger).keys() == checks


def test_every_check_is_shown_to_fail():
    assert {check.__name__ for check in CHECKS} == {check for _, checks in SPOILS.values() for check in checks}
