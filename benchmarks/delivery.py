"""Measures how closely the policy delivers a target when schools fail. Run: python benchmarks/delivery.py"""

import argparse
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from broker.files.policies import load_policies
from broker.policy.metering.event_load import Floats
from broker.policy.settlement.delivery import total
from broker.policy.site import Site
from broker.simulator.season import Replay, Scenario, Season, made_up_sites

MARGINS = np.arange(0, 0.51, 0.01)
TOLERANCE = 0.05
EVENTS_PER_PERIOD = 8  # All that the plan's eight hours allow.


Delivery = tuple[float, float]
"""The true shed as a part of the target: over the last 30 minutes, and over the whole hour."""


@dataclass(frozen=True, slots=True)
class Result:
    """Of one event."""

    policy: Delivery
    fixed: list[Delivery]
    """For each of the margins."""
    in_reach: bool
    settled_error: float
    estimated_error: float
    modifications_per_school: float


def delivered(shed_kw: Floats, target_kw: float) -> Delivery:
    portfolio_kw = shed_kw.sum(axis=0)
    return portfolio_kw[-30:].mean() / target_kw, portfolio_kw.mean() / target_kw


def open_loop(replay: Replay, capacity_kw: Floats, margin: float) -> Delivery:
    """The same schools with the same failures, each asked once for its proportional share."""
    assert replay.target_kw
    asked_kw = np.minimum(capacity_kw * replay.target_kw / capacity_kw.sum() * (1 + margin), capacity_kw)
    shed_kw = [np.zeros_like(asked_kw)]
    for minute, cooling_kw in enumerate(replay.cooling_kw[:, replay.during].T):
        shed_kw.append(replay.conduct.respond(shed_kw[-1], asked_kw, cooling_kw, minute))
    return delivered(np.array(shed_kw[1:]).T, replay.target_kw)


def jain(amounts: Floats) -> float:
    return float(amounts.sum() ** 2 / (len(amounts) * (amounts**2).sum()))


def result_of(replay: Replay, sites: Sequence[Site], capacity_kw: Floats, true_kwh: Floats) -> Result:
    read = {row.site_id for row in replay.rows if row.delivered_kwh is not None}
    read_kwh = sum(kwh for site, kwh in zip(sites, true_kwh, strict=True) if site.id in read)
    settled_kwh = total(replay.rows).delivered_kwh
    assert replay.target_kw and settled_kwh is not None
    return Result(
        policy=delivered(replay.shed_kw[:, replay.during], replay.target_kw),
        fixed=[open_loop(replay, capacity_kw, margin) for margin in MARGINS],
        in_reach=open_loop(replay, capacity_kw, np.inf)[0] >= 1 - TOLERANCE,
        settled_error=settled_kwh / read_kwh - 1,
        estimated_error=sum(row.estimated_kwh or 0 for row in replay.rows) / read_kwh - 1,
        modifications_per_school=replay.modifications / len(sites),
    )


def run(schools: int, events: int, first_seed: int) -> tuple[list[Result], list[float], int]:
    """Each seed is a year with new schools that have no history, and new weather."""
    program = load_policies(["taipower-schools"], Path())["shed"]
    assert program.hours_per_period
    results: list[Result] = []
    fairness, violations = [], 0
    seeds = itertools.count(first_seed)
    while len(results) < events:
        seed = next(seeds)
        sites = made_up_sites(program, schools, seed)
        capacity_kw = np.array([site.capacity_kw for site in sites])
        season = Season(program, sites, Scenario(2026, seed, EVENTS_PER_PERIOD, equally_reliable=True))
        periods: dict[str, list[tuple[Floats, Floats]]] = {}
        for replay in itertools.islice(season.replay(), events - len(results)):
            true_kwh = replay.shed_kw[:, replay.during].sum(axis=1) / 60
            results.append(result_of(replay, sites, capacity_kw, true_kwh))
            violations += int((replay.asked_kw.max(axis=1) > capacity_kw).sum())
            period_name = program.period_at(replay.event.start).name
            periods.setdefault(period_name, []).append((true_kwh, (replay.asked_kw > 0).sum(axis=1)))
        for period in periods.values():
            energy_kwh, minutes = np.array(period).transpose(1, 0, 2)
            violations += int((minutes.sum(axis=0) > program.hours_per_period * 60).sum() + (minutes > 60).sum())
            if len(period) == EVENTS_PER_PERIOD:
                fairness.append(jain(energy_kwh.sum(axis=0) / capacity_kw))
        print(f"{len(results)} of {events} events", flush=True)
    return results, fairness, violations


def report(results: Sequence[Result], fairness: Sequence[float], violations: int) -> None:
    policy, fixed = np.array([each.policy for each in results]), np.array([each.fixed for each in results])
    hits = np.abs(fixed - 1) <= TOLERANCE
    best = int(hits[:, :, 0].sum(axis=0).argmax())
    print("\n| Method | Last 30 min within ±5% | Mean error | Whole hour within ±5% | Mean error |")
    print("| --- | --- | --- | --- | --- |")
    for name, parts in (
        ("This policy", policy),
        ("Proportional split", fixed[:, 0]),
        (f"Proportional split, best fixed margin ({MARGINS[best]:.0%})", fixed[:, best]),
    ):
        cells = (f"{(error <= TOLERANCE).mean():.0%} | {error.mean():.1%}" for error in np.abs(parts - 1).T)
        print(f"| {name} | {' | '.join(cells)} |")
    last = policy[:, 0]
    print(f"\nLast 30 minutes, worst events: {last.min():.1%} and {last.max():.1%} of the target")
    print(f"Events out of reach even with every school at capacity: {sum(not each.in_reach for each in results)}")
    print(f"Times a school was past its capacity or its hours: {violations}")
    if fairness:
        print(f"Jain's index over {len(fairness)} periods: lowest {min(fairness):.3f}, mean {np.mean(fairness):.3f}")
    modifications = np.mean([each.modifications_per_school for each in results])
    print(f"Modifications for a school in an event: mean {modifications:.2f}")
    for name, error in (
        ("the closed loop's estimate", np.array([each.estimated_error for each in results])),
        ("the settlement", np.array([each.settled_error for each in results])),
    ):
        print(
            f"Shed by {name}, against the truth: bias {error.mean():+.1%}, "
            f"mean error {np.abs(error).mean():.1%}, worst {np.abs(error).max():.1%}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--schools", type=int, default=200)
    parser.add_argument("--events", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0, help="of the first year; each further year takes the next")
    options = parser.parse_args()
    report(*run(options.schools, options.events, options.seed))
