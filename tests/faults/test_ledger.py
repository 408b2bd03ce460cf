import random
from collections import Counter

import pytest

from benchmarks.faults import control
from benchmarks.faults.ledger import (
    CHECKS,
    INTERVAL,
    Delivery,
    Ledger,
    Line,
    Notice,
    Payment,
    Reading,
    findings,
    usual_wh,
)
from broker.policy.timeline import DAY
from broker.simulator.events import shed_event
from tests.support.admin import PAID
from tests.support.installation import Installation
from tests.support.rig import MORNING, QUARTER

LATER, YESTERDAY = MORNING + QUARTER, Reading("A", MORNING - DAY)
LINE = Line("e", "A")


def sound():
    acknowledged_wh = {Reading("A", MORNING): 1500, Reading("B", MORNING): 2000, Reading("A", LATER): 1701}
    return Ledger(
        acknowledged_wh=acknowledged_wh,
        imported_wh={YESTERDAY: 1900},
        exported_wh=acknowledged_wh | {YESTERDAY: 1900},
        reported_wh={MORNING: 3500, LATER: 1701},
        opt_outs={"opt": True},
        deliveries=[
            Delivery("e/0", False, 100, {"A": 60, "B": 40}, {"A", "B"}, {"A", "B"}, {"C"}, answered=True),
            Delivery("e/1", True, None, {}, set(), set(), {"C"}, answered=True),
        ],
        sightings={"evt": [(0, 60), (0, 60), (2, 0)]},
        registrations=Counter(A=1, B=1),
        notices=[Notice("A", kind, MORNING, kind) for kind in ("call", "release", "call", "result")],
        results_due={Reading("A", MORNING)},
        owed={LINE: Payment(1.2344, 12.34)},
        paid={LINE: Payment(1.235, 12.35)},
        closed={"shed": {LINE: Payment(1.2, 12)}},
        closed_at_the_end={"shed": {LINE: Payment(1.2, 12)}},
    )


def asks_who_opted_out(ledger):
    ledger.deliveries[0].shares_kw |= {"B": 30, "C": 10}


def skips_a_school(ledger):
    ledger.deliveries[0].shares_kw = {"A": 100}


def swaps_two_schools(ledger):
    ledger.exported_wh |= {Reading("A", MORNING): 2000, Reading("B", MORNING): 1500}


LOST, TWICE = "readings_lost", "readings_counted_twice"
SPOILS = {
    "one watt-hour short": (lambda it: it.reported_wh.update({LATER: 1700}), {LOST}),
    "an interval never sent": (lambda it: it.reported_wh.pop(LATER), {LOST}),
    "one reading doubled": (lambda it: it.reported_wh.update({LATER: 3402}), {TWICE}),
    "an interval that nobody read": (lambda it: it.acknowledged_wh.pop(Reading("A", LATER)), {TWICE}),
    "a reading in the wrong interval": (lambda it: it.reported_wh.update({MORNING: 3501, LATER: 1700}), {LOST, TWICE}),
    "a reading under the wrong school": (swaps_two_schools, {LOST, TWICE}),
    "an import lost": (lambda it: it.exported_wh.pop(YESTERDAY), {LOST}),
    "an import doubled": (lambda it: it.exported_wh.update({YESTERDAY: 3800}), {TWICE}),
    "an opt-out forgotten": (lambda it: it.opt_outs.update(opt=False), {"opt_outs_lost"}),
    "an opt-out ignored": (asks_who_opted_out, {"opt_outs_lost"}),
    "a school skipped": (skips_a_school, {"dispatches_missing"}),
    "a stale share": (lambda it: it.deliveries[0].shares_kw.update(B=39), {"dispatches_missing"}),
    "no answer to the utility": (lambda it: setattr(it.deliveries[0], "answered", False), {"dispatches_missing"}),
    "a cancellation unheard": (lambda it: it.deliveries[1].shares_kw.update(B=40), {"schools_left_shedding"}),
    "a cancellation not mailed": (lambda it: it.deliveries[1].called.add("B"), {"schools_left_shedding"}),
    "a lower number": (lambda it: it.sightings["evt"].append((1, 0)), {"modifications_going_backwards"}),
    "a number used again": (lambda it: it.sightings["evt"].append((2, 55)), {"modifications_going_backwards"}),
    "a second registration": (lambda it: it.registrations.update("A"), {"registrations_repeated"}),
    "a call not mailed": (lambda it: it.deliveries[0].called.remove("B"), {"notices_lost"}),
    "a result not mailed": (lambda it: it.notices.pop(), {"notices_lost"}),
    "a result mailed twice": (lambda it: it.notices.append(it.notices[-1]), {"notices_doubled"}),
    "a school not paid": (lambda it: it.paid.clear(), {"payments_that_differ"}),
    "three watt-hours more": (lambda it: it.paid.update({LINE: Payment(1.2374, 12.34)}), {"payments_that_differ"}),
    "an adjustment paid twice": (lambda it: it.paid.update({LINE: Payment(1.2344, 12.68)}), {"payments_that_differ"}),
    "a closed line gone": (lambda it: it.closed_at_the_end.clear(), {"closed_books_changed"}),
    "a closed line changed": (lambda it: it.closed["shed"].update({LINE: Payment(1.2, 13)}), {"closed_books_changed"}),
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


def test_with_no_faults_a_school_is_owed_its_baseline_less_its_readings(tmp_path):
    Installation(tmp_path, "ecc").write({}, PAID, [])
    event, chance = shed_event(MORNING, duration=5 * INTERVAL), random.Random(1)
    starts = [MORNING + number * INTERVAL for number in range(5)]
    ledger = Ledger(
        imported_wh={Reading("A", start - DAY): usual_wh(chance) for start in starts},
        acknowledged_wh={Reading("A", start): usual_wh(chance) - 200 for start in starts},
    )
    kwh = (sum(ledger.imported_wh.values()) - sum(ledger.acknowledged_wh.values())) / 1000
    owed = control.payments(tmp_path / "policy.yaml", "shed", event, {"A"}, ledger)
    assert owed == {Line(event.event_id, "A"): pytest.approx((kwh, 10 * kwh))}
