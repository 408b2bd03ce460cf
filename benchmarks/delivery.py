"""Measures how closely the policy delivers a target when schools fail. Run: python benchmarks/delivery.py"""

import argparse
import itertools
from pathlib import Path

import numpy as np

from broker.files.policies import load_policies
from broker.policy.settlement import total
from broker.simulator.season import Scenario, Season, made_up_sites

MARGINS = np.arange(0, 0.51, 0.01)
TOLERANCE = 0.05
EVENTS_PER_PERIOD = 8  # All that the plan's eight hours allow.


def delivered(shed_kw, target_kw):
    """The true shed as a part of the target: over the last 30 minutes, and over the whole hour."""
    portfolio_kw = shed_kw.sum(axis=0)
    return portfolio_kw[-30:].mean() / target_kw, portfolio_kw.mean() / target_kw


def open_loop(replay, capacity_kw, margin):
    """The same schools with the same failures, each asked once for its proportional share."""
    asked_kw = np.minimum(capacity_kw * replay.target_kw / capacity_kw.sum() * (1 + margin), capacity_kw)
    shed_kw = [np.zeros_like(asked_kw)]
    for minute, cooling_kw in enumerate(replay.cooling_kw[:, replay.during].T):
        shed_kw.append(replay.conduct.respond(shed_kw[-1], asked_kw, cooling_kw, minute))
    return delivered(np.array(shed_kw[1:]).T, replay.target_kw)


def jain(amounts):
    return amounts.sum() ** 2 / (len(amounts) * (amounts**2).sum())


def run(schools, events, first_seed):
    """Each seed is a year with new schools that have no history, and new weather."""
    program = load_policies(["taipower-schools"], Path())["shed"]
    results, fairness, violations = [], [], 0
    seeds = itertools.count(first_seed)
    while len(results) < events:
        seed = next(seeds)
        sites = made_up_sites(program, schools, seed)
        capacity_kw = np.array([site.capacity_kw for site in sites])
        season = Season(program, sites, Scenario(2026, seed, EVENTS_PER_PERIOD, equally_reliable=True))
        periods = {}
        for replay in itertools.islice(season.replay(), events - len(results)):
            shed_kw, target_kw = replay.shed_kw[:, replay.during], replay.target_kw
            true_kwh = shed_kw.sum(axis=1) / 60
            read = {row.site_id for row in replay.rows if row.delivered_kwh is not None}
            read_kwh = sum(kwh for site, kwh in zip(sites, true_kwh, strict=True) if site.id in read)
            results.append(
                {
                    "policy": delivered(shed_kw, target_kw),
                    "fixed": [open_loop(replay, capacity_kw, margin) for margin in MARGINS],
                    "in reach": open_loop(replay, capacity_kw, np.inf)[0] >= 1 - TOLERANCE,
                    "settled": total(replay.rows).delivered_kwh / read_kwh - 1,
                    "estimated": sum(row.estimated_kwh or 0 for row in replay.rows) / read_kwh - 1,
                    "modifications": replay.modifications / schools,
                }
            )
            violations += int((replay.asked_kw.max(axis=1) > capacity_kw).sum())
            period = program.period_at(replay.event.start).name
            periods.setdefault(period, []).append((true_kwh, (replay.asked_kw > 0).sum(axis=1)))
        for period in periods.values():
            energy_kwh, minutes = np.array(period).transpose(1, 0, 2)
            violations += int((minutes.sum(axis=0) > program.hours_per_period * 60).sum() + (minutes > 60).sum())
            if len(period) == EVENTS_PER_PERIOD:
                fairness.append(jain(energy_kwh.sum(axis=0) / capacity_kw))
        print(f"{len(results)} of {events} events", flush=True)
    return {key: np.array([result[key] for result in results]) for key in results[0]}, fairness, violations


def report(results, fairness, violations):
    hits = np.abs(results["fixed"] - 1) <= TOLERANCE
    best = int(hits[:, :, 0].sum(axis=0).argmax())
    print("\n| Method | Last 30 min within ±5% | Mean error | Whole hour within ±5% | Mean error |")
    print("| --- | --- | --- | --- | --- |")
    for name, parts in (
        ("This policy", results["policy"]),
        ("Proportional split", results["fixed"][:, 0]),
        (f"Proportional split, best fixed margin ({MARGINS[best]:.0%})", results["fixed"][:, best]),
    ):
        cells = (f"{(error <= TOLERANCE).mean():.0%} | {error.mean():.1%}" for error in np.abs(parts - 1).T)
        print(f"| {name} | {' | '.join(cells)} |")
    last = results["policy"][:, 0]
    print(f"\nLast 30 minutes, worst events: {last.min():.1%} and {last.max():.1%} of the target")
    print(f"Events out of reach even with every school at capacity: {(~results['in reach']).sum()}")
    print(f"Times a school was past its capacity or its hours: {violations}")
    if fairness:
        print(f"Jain's index over {len(fairness)} periods: lowest {min(fairness):.3f}, mean {np.mean(fairness):.3f}")
    print(f"Modifications for a school in an event: mean {results['modifications'].mean():.2f}")
    for name, key in (("the closed loop's estimate", "estimated"), ("settlement's five-day baseline", "settled")):
        error = results[key]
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
