"""What the simulated peers saw, and the checks made on it. Nothing here comes from the broker's store."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise


@dataclass
class Delivery:
    """One revision of an event, as the schools held it once it had arrived, or once the wait for that had run out."""

    name: str
    target_kw: float
    """Zero for a cancellation."""
    shares_kw: dict[str, float]
    """Of the schools that hold it uncancelled, and have accepted its latest modification."""
    expected: set[str]
    opted_out: set[str]
    answered: bool
    """Whether the utility has the broker's optIn for this revision."""
    took_s: float = 0


@dataclass
class Ledger:
    acknowledged_wh: dict[datetime, dict[str, int]] = field(default_factory=lambda: defaultdict(dict))
    """By interval and school."""
    reported_wh: dict[datetime, int] = field(default_factory=dict)
    """The utility's last figure for each interval."""
    opt_outs: dict[str, bool] = field(default_factory=dict)
    """For each acknowledged optID, whether the broker still knew it at the end."""
    deliveries: list[Delivery] = field(default_factory=list)
    sightings: dict[str, list[tuple[int, object]]] = field(default_factory=lambda: defaultdict(list))
    """For each event ID, every modification number in the order that it came, with what it said."""
    registrations: Counter[str] = field(default_factory=Counter)
    """By VEN, the broker included."""

    def differences_wh(self) -> dict[datetime, int]:
        sums = {start: sum(schools.values()) for start, schools in self.acknowledged_wh.items()}
        return {start: self.reported_wh.get(start, 0) - sums.get(start, 0) for start in sums | self.reported_wh}

    def totals_wh(self) -> tuple[int, int]:
        """The schools', and the utility's."""
        return sum(sum(schools.values()) for schools in self.acknowledged_wh.values()), sum(self.reported_wh.values())


def readings_lost(ledger: Ledger) -> list[str]:
    return [f"{start:%T}: {-wh} Wh short" for start, wh in ledger.differences_wh().items() if wh < 0]


def readings_counted_twice(ledger: Ledger) -> list[str]:
    return [f"{start:%T}: {wh} Wh over" for start, wh in ledger.differences_wh().items() if wh > 0]


def totals_that_differ(ledger: Ledger) -> list[str]:
    schools_wh, utility_wh = ledger.totals_wh()
    return [] if schools_wh == utility_wh else [f"the schools have {schools_wh} Wh, and the utility {utility_wh}"]


def opt_outs_lost(ledger: Ledger) -> list[str]:
    forgotten = [f"{opt_id} is unknown" for opt_id, known in ledger.opt_outs.items() if not known]
    return forgotten + [fault for delivery in ledger.deliveries for fault in ignored_opt_outs(delivery)]


def dispatches_missing(ledger: Ledger) -> list[str]:
    return [fault for delivery in ledger.deliveries for fault in gaps(delivery)]


def modifications_going_backwards(ledger: Ledger) -> list[str]:
    return [
        f"{event_id}: {before} and then {after}"
        for event_id, seen in ledger.sightings.items()
        for before, after in pairwise(seen)
        if after[0] < before[0] or (after[0] == before[0] and after != before)
    ]


def registrations_repeated(ledger: Ledger) -> list[str]:
    return [f"{ven_id} registered {count} times" for ven_id, count in ledger.registrations.items() if count > 1]


def ignored_opt_outs(delivery: Delivery) -> list[str]:
    return [f"{delivery.name} asks {ven_id}" for ven_id in sorted(delivery.opted_out & delivery.shares_kw.keys())]


def gaps(delivery: Delivery) -> list[str]:
    name, shared_kw = delivery.name, sum(delivery.shares_kw.values())
    faults = [f"{name} did not reach {ven_id}" for ven_id in sorted(delivery.expected - delivery.shares_kw.keys())]
    if abs(shared_kw - delivery.target_kw) > 0.002:
        faults.append(f"{name} asks for {delivery.target_kw} kW, and the schools hold {shared_kw:.3f}")
    return faults if delivery.answered else [*faults, f"{name} was not answered"]


CHECKS = (
    readings_lost,
    readings_counted_twice,
    totals_that_differ,
    opt_outs_lost,
    dispatches_missing,
    modifications_going_backwards,
    registrations_repeated,
)


def findings(ledger: Ledger) -> dict[str, list[str]]:
    """By check, what it found. Empty when all is well."""
    return {check.__name__: found for check in CHECKS if (found := check(ledger))}
