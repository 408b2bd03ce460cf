"""The `baseline` section of a policy file."""

import math
from datetime import timedelta
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from broker.i18n import Text
from broker.policy.programs.calendar import PolicySection
from broker.policy.programs.fields import Count, Duration, DurationOrZero, Fraction
from broker.policy.timeline import DAY

MethodName = Literal["learned", "day_matching"]


class Adjustment(PolicySection):
    """Moves a baseline to the load seen over `window`, which ends `gap` before the event."""

    kind: Literal["scaled", "additive"] = "scaled"
    """Whether the baseline is multiplied by that load's ratio to it, or has the difference added."""
    before: Literal["start", "notice"] = "start"
    """With `notice` the window ends by the event's announcement, so that a school cannot raise it on purpose."""
    window: Annotated[Duration, Field(le=DAY / 2)] = timedelta(hours=1)
    """How long a stretch of the day's own load is compared with the baseline."""
    gap: Annotated[DurationOrZero, Field(le=DAY / 2)] = timedelta(0)
    """How long before the event the window ends."""
    cap: Fraction = 0.2
    """The most that the baseline moves, as a part of itself."""


class BaselineRule(PolicySection):
    method: MethodName | None = None
    """With none, day matching. With `learned`, the other keys describe the day matching to which it gives way."""
    days: Annotated[Count, Field(le=30)] = 5
    """How many ordinary days to average, from up to 120 days back."""
    highest: Count | None = None
    """High X of Y: average only this many of the days, those with the most load."""
    min_days: Count | None = None
    """With fewer days of readings the baseline is unknown. By default half of `days`."""
    shut_below: Fraction = 0.25
    """A day with less than this part of the school's median load is left out as shut, unless the school exports."""
    adjustment: Adjustment | None = None
    """Moves the baseline towards the day's own load."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, count in (("highest", self.highest), ("min_days", self.min_days)):
            if count and count > self.days:
                raise ValueError(Text("program.too_many_days", key=key, count=count, days=self.days))
        return self

    @property
    def least_days(self) -> int:
        return self.min_days or math.ceil(self.days / 2)

    @property
    def plain(self) -> "BaselineRule":
        """The rule of day matching. In place of the learned method it is adjusted, by load from before the notice."""
        if self.method != "learned":
            return self
        adjustment = self.adjustment or Adjustment(kind="additive", cap=0.5)
        return self.model_copy(update={"adjustment": adjustment.model_copy(update={"before": "notice"})})
