"""What the simulated peers saw, and the checks made on it. Nothing here is read from the broker's store."""

import math
import random
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Literal, NamedTuple

INTERVAL = timedelta(seconds=10)


def usual_wh(chance: random.Random) -> int:
    """A school's energy in one interval when it sheds nothing: about 720 kW."""
    return chance.randrange(1970, 2030)


class Reading(NamedTuple):
    site_id: str
    start: datetime


class Line(NamedTuple):
    """One school in one event."""

    event_id: str
    site_id: str


class Payment(NamedTuple):
    delivered_kwh: float
    amount: float

    def equals(self, other: "Payment") -> bool:
        """But for rounding, which a figure and its adjustment each have."""
        same_energy = math.isclose(self.delivered_kwh, other.delivered_kwh, abs_tol=0.002)
        return same_energy and math.isclose(self.amount, other.amount, abs_tol=0.021)


class Notice(NamedTuple):
    """A mail. One that comes again under the same Message-ID is the same one."""

    site_id: str
    kind: Literal["call", "release", "result"]
    start: datetime
    """The event's, to the minute."""
    subject: str


@dataclass
class Delivery:
    """One revision of an event, as the schools held it once it had arrived, or once the wait for that had run out."""

    name: str
    cancelled: bool
    target_kw: float | None
    """What the shares must add up to. None while the closed loop may move them."""
    shares_kw: dict[str, float]
    """Of the schools that have accepted this revision; for a cancellation, of those that still hold any."""
    called: set[str]
    """The schools whose last mail calls them to the event."""
    expected: set[str]
    opted_out: set[str]
    answered: bool
    """Whether the utility has the broker's optIn for this revision."""
    took_s: float = 0


@dataclass
class Ledger:
    acknowledged_wh: dict[Reading, int] = field(default_factory=dict)
    imported_wh: dict[Reading, int] = field(default_factory=dict)
    exported_wh: dict[Reading, int] = field(default_factory=dict)
    """The operator's export at the end."""
    reported_wh: dict[datetime, int] = field(default_factory=dict)
    """The utility's last figure for each interval."""
    opt_outs: dict[str, bool] = field(default_factory=dict)
    """For each acknowledged optID, whether the broker still knew it at the end."""
    deliveries: list[Delivery] = field(default_factory=list)
    sightings: dict[str, list[tuple[int, object]]] = field(default_factory=lambda: defaultdict(list))
    """For each event ID, every modification number in the order that it came, with what it said."""
    registrations: Counter[str] = field(default_factory=Counter)
    """By VEN, the broker included."""
    notices: list[Notice] = field(default_factory=list)
    results_due: set[Reading] = field(default_factory=set)
    """Each school that was called to an event and served all of it, with that event's start to the minute."""
    owed: dict[Line, Payment] = field(default_factory=dict)
    """By the same readings with no faults."""
    paid: dict[Line, Payment] = field(default_factory=dict)
    """By the operator's download at the end, adjustments included."""
    closed: dict[str, dict[Line, Payment]] = field(default_factory=dict)
    """By programme, the books just after their closing."""
    closed_incomplete: set[Line] = field(default_factory=set)
    """The lines in them that still lacked a reading."""
    closed_at_the_end: dict[str, dict[Line, Payment]] = field(default_factory=dict)
    imports: int = 0
    corrections: int = 0
    """Shares that the closed loop was seen to move."""

    def surpluses_wh(self) -> dict[str, int]:
        """By how much the utility's sums, and the operator's export, exceed what was acknowledged."""
        at_utility, in_export = Counter(self.reported_wh), Counter(self.exported_wh)
        for reading, wh in self.acknowledged_wh.items():
            at_utility[reading.start] -= wh
        in_export.subtract(self.acknowledged_wh | self.imported_wh)
        return {f"the utility's {start:%d %T}": wh for start, wh in at_utility.items() if wh} | {
            f"the export's {site_id} {start:%d %T}": wh for (site_id, start), wh in in_export.items() if wh
        }


def readings_lost(ledger: Ledger) -> list[str]:
    return [f"{where}: {-wh} Wh short" for where, wh in ledger.surpluses_wh().items() if wh < 0]


def readings_counted_twice(ledger: Ledger) -> list[str]:
    return [f"{where}: {wh} Wh over" for where, wh in ledger.surpluses_wh().items() if wh > 0]


def opt_outs_lost(ledger: Ledger) -> list[str]:
    forgotten = [f"{opt_id} is unknown" for opt_id, known in ledger.opt_outs.items() if not known]
    return forgotten + [
        f"{each.name} asks {site_id}"
        for each in ledger.deliveries
        for site_id in sorted(each.opted_out & each.shares_kw.keys())
    ]


def dispatches_missing(ledger: Ledger) -> list[str]:
    faults = []
    for each in ledger.deliveries:
        shared_kw = sum(each.shares_kw.values())
        faults += [f"{each.name} did not reach {site_id}" for site_id in sorted(each.expected - each.shares_kw.keys())]
        if each.target_kw and abs(shared_kw - each.target_kw) > 0.002:
            faults.append(f"{each.name} asks for {each.target_kw} kW, and the schools hold {shared_kw:.3f}")
        if not each.answered:
            faults.append(f"{each.name} was not answered")
    return faults


def schools_left_shedding(ledger: Ledger) -> list[str]:
    """A school that goes by its mail counts too."""
    return [
        f"{each.name} has not released {site_id}"
        for each in ledger.deliveries
        if each.cancelled
        for site_id in sorted(each.shares_kw.keys() | each.called)
    ]


def modifications_going_backwards(ledger: Ledger) -> list[str]:
    return [
        f"{event_id}: {before} and then {after}"
        for event_id, seen in ledger.sightings.items()
        for before, after in pairwise(seen)
        if after[0] < before[0] or (after[0] == before[0] and after != before)
    ]


def registrations_repeated(ledger: Ledger) -> list[str]:
    return [f"{ven_id} registered {count} times" for ven_id, count in ledger.registrations.items() if count > 1]


def notices_lost(ledger: Ledger) -> list[str]:
    results = {Reading(each.site_id, each.start) for each in ledger.notices if each.kind == "result"}
    return [f"{site_id} has no result of {start:%R}" for site_id, start in sorted(ledger.results_due - results)] + [
        f"{each.name} was not mailed to {site_id}"
        for each in ledger.deliveries
        for site_id in sorted(each.expected - each.called)
    ]


def notices_doubled(ledger: Ledger) -> list[str]:
    in_order = sorted(ledger.notices, key=lambda each: (each.site_id, each.start))
    return [f"{after.site_id}: {after.subject}" for before, after in pairwise(in_order) if after == before]


def payments_that_differ(ledger: Ledger) -> list[str]:
    return [
        f"{line}: {ledger.paid.get(line)} for {owed}"
        for line, owed in ledger.owed.items()
        if not owed.equals(ledger.paid.get(line, Payment(0, 0)))
    ]


def closed_books_changed(ledger: Ledger) -> list[str]:
    return [
        f"{program}: {line} {payment}"
        for program, lines in ledger.closed.items()
        for line, payment in lines.items() ^ ledger.closed_at_the_end.get(program, {}).items()
    ]


CHECKS = (
    readings_lost,
    readings_counted_twice,
    opt_outs_lost,
    dispatches_missing,
    schools_left_shedding,
    modifications_going_backwards,
    registrations_repeated,
    notices_lost,
    notices_doubled,
    payments_that_differ,
    closed_books_changed,
)


def findings(ledger: Ledger) -> dict[str, list[str]]:
    """By check, what it found. Empty when all is well."""
    return {check.__name__: found for check in CHECKS if (found := check(ledger))}
