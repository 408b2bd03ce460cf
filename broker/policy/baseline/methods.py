"""The baseline as one interface, and the choice of a method for an event.

To add a method, implement `Method` in a module of its own, and raise its `version` whenever its results change: a
settlement records it. Add its name to `MethodName`, and choose it in `BaselineTerms.of` and `BaselineTerms.method_for`,
which otherwise fall back to day matching. List it in engine/backtest.py, with a colour in cli/backtest_plot.py. If it
needs training, extend jobs/learn.py.
"""

from dataclasses import dataclass, replace
from typing import Protocol

from broker.policy.baseline.day_matching import DayMatching
from broker.policy.baseline.days import LONGEST_NOTICE, Lookback, PastLoad, UsualLoad, notice_of
from broker.policy.baseline.learned import Learned, Pooled
from broker.policy.baseline.training import Fit
from broker.policy.event import Event
from broker.policy.metering.event_load import EventLoad, Fallback, Floats, Grid
from broker.policy.programs.baseline_rule import BaselineRule, MethodName
from broker.policy.programs.program import Program
from broker.policy.timeline import HOUR


class Method(Protocol):
    """One way to tell what schools would have drawn during one event. It reads nothing itself."""

    def lookback(self) -> Lookback:
        """The earlier days that it needs."""

    def usual(self, past: PastLoad) -> UsualLoad:
        """Each school's load on a day like the event's, from that school's own days."""

    def adjusted(self, usual: UsualLoad, measured_kw: Floats) -> EventLoad:
        """The baseline on the day, and its uncertainty, beside the readings. `measured_kw` is by [site, slot]."""


@dataclass(frozen=True, slots=True)
class BaselineTerms:
    """How an event's baselines are made. With them, a school's follows from its own readings and days alone."""

    method: MethodName
    """The one in use, which is not the policy's if that gave way."""
    version: int
    rule: str
    """The keys that the policy's `baseline` sets, as JSON."""
    pooled: Pooled | None = None
    fallback: Fallback | None = None

    @classmethod
    def of(cls, program: Program, fit: Fit | None) -> "BaselineTerms":
        """`fit` is what the programme has learned for the hour of the notice, if anything."""
        rule = program.baseline.model_dump_json(exclude_unset=True)
        if program.baseline.method != "learned":
            return cls("day_matching", DayMatching.version, rule)
        if fit is None or isinstance(fit, Fallback):
            return cls("day_matching", DayMatching.version, rule, fallback=fit or Fallback.NOT_YET_LEARNED)
        return cls("learned", Learned.version, rule, Pooled(fit))

    @property
    def baseline_rule(self) -> BaselineRule:
        return BaselineRule.model_validate_json(self.rule)

    def method_for(self, event: Event, program: Program, grid: Grid) -> Method:
        return Learned(event, program, grid, self.pooled) if self.pooled else DayMatching(event, program, grid)

    def event_load(
        self, event: Event, program: Program, grid: Grid, usual: UsualLoad, measured_kw: Floats
    ) -> EventLoad:
        """What the method makes of the day, marked if it only stands in for the policy's."""
        load = self.method_for(event, program, grid).adjusted(usual, measured_kw)
        return replace(load, fallback=self.fallback, usual_kw=usual.kw)

    def frozen(
        self, event: Event, program: Program, grid: Grid, usual: UsualLoad, measured_kw: Floats
    ) -> "BaselineTerms":
        """The terms to keep once the event is over, which no school's readings can change any more."""
        if not self.pooled or self.pooled.frozen:
            return self
        drift = Learned(event, program, grid, self.pooled).common_drift(usual, measured_kw)
        return replace(self, pooled=Pooled(self.pooled.weights, drift, frozen=True))


def notice_hour(event: Event, program: Program) -> int:
    """The hour of the wall clock whose weights serve the event."""
    notice = notice_of(event)
    read_until = notice if event.start - notice <= LONGEST_NOTICE else event.start
    return (read_until + HOUR / 2).astimezone(program.zone).hour
