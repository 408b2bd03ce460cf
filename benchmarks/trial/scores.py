"""Scores the events of a trial against what truly happened. Each error is a mean absolute one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.trial.period import MARGINS, Played
from broker.policy.metering.event_load import Floats


@dataclass(frozen=True, slots=True)
class Delivery:
    """The true shed against the target."""

    last_30: float
    hour: float
    last_30_bias: float
    hour_bias: float


@dataclass(frozen=True, slots=True)
class Scores:
    events: int
    delivery: Delivery
    fixed: dict[float, Delivery]
    """By margin."""
    settlement: float
    """The portfolio's settled kWh against the true shed of the schools whose delivery is known."""
    settlement_bias: float
    each_school: float
    """The schools' errors in kWh, as a part of their true shed."""
    share_settled: float
    jain: float
    """Of the energy shed in a period for each kW of capacity and each event for which the school was open."""
    modifications: float
    violations: int

    @property
    def best_margin(self) -> float:
        """Chosen afterwards, which flatters it."""
        return min(self.fixed, key=lambda margin: self.fixed[margin].last_30 + self.fixed[margin].hour)


@dataclass(frozen=True, slots=True)
class ForecastScores:
    """The forecast against the true shed over the hour."""

    events: int
    met: float
    """The part of the events that delivered the firm forecast."""
    firm: float
    """The mean firm forecast, as a part of the mean shed."""
    expected_error: float
    expected_bias: float


def score_forecasts(events: Sequence[Played]) -> ForecastScores:
    shed_kw, firm_kw, expected_kw = np.array(
        [(e.shed_kw.sum(axis=0).mean(), e.forecast.firm_kw, e.forecast.expected_kw) for e in events if e.forecast]
    ).T
    errors = (expected_kw - shed_kw) / shed_kw.mean()
    return ForecastScores(
        events=len(shed_kw),
        met=float((shed_kw >= firm_kw).mean()),
        firm=float(firm_kw.sum() / shed_kw.sum()),
        expected_error=float(np.abs(errors).mean()),
        expected_bias=float(errors.mean()),
    )


def score(periods: Sequence[Sequence[Played]]) -> Scores:
    events = [event for period in periods for event in period]
    targets_kw = np.array([[event.target_kw] for event in events])
    true_kwh = np.array([event.shed_kw.mean(axis=1) for event in events])
    settled_kwh = np.array([event.settled_kwh for event in events])
    known_kwh = np.where(np.isfinite(settled_kwh), true_kwh, 0)
    settled = known_kwh.any(axis=1)
    errors = np.nansum(settled_kwh[settled], axis=1) / known_kwh[settled].sum(axis=1) - 1
    return Scores(
        events=len(events),
        delivery=_delivery(np.array([event.shed_kw.sum(axis=0) for event in events]) / targets_kw),
        fixed={
            float(margin): _delivery(np.array([event.fixed_kw[number] for event in events]) / targets_kw)
            for number, margin in enumerate(MARGINS)
        },
        settlement=float(np.abs(errors).mean()),
        settlement_bias=float(errors.mean()),
        each_school=float(np.nansum(np.abs(settled_kwh - true_kwh)) / known_kwh.sum()),
        share_settled=float(known_kwh.sum() / true_kwh.sum()),
        jain=float(np.mean([_jain(period) for period in periods])),
        modifications=float(np.mean([event.modifications / event.is_open.sum() for event in events])),
        violations=sum(event.violations for event in events),
    )


def _delivery(parts: Floats) -> Delivery:
    """`parts` is the shed as a part of the target, by [event, minute]."""
    last_30, hour = parts[:, 30:].mean(axis=1) - 1, parts.mean(axis=1) - 1
    return Delivery(
        float(np.abs(last_30).mean()), float(np.abs(hour).mean()), float(last_30.mean()), float(hour.mean())
    )


def _jain(period: Sequence[Played]) -> float:
    offered_kw = np.sum([event.capacity_kw * event.is_open for event in period], axis=0)
    shed_kwh = np.sum([event.shed_kw.mean(axis=1) for event in period], axis=0)
    shares = shed_kwh[offered_kw > 0] / offered_kw[offered_kw > 0]
    return float(shares.sum() ** 2 / (len(shares) * (shares**2).sum()))
