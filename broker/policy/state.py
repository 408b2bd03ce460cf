"""All that the policy knows of one school when it decides."""

from datetime import datetime

from msgspec import Struct

from broker.policy.dispatching.dispatch import Answer, Dispatch
from broker.policy.dispatching.opts import OptSchedule
from broker.policy.event import EventKey
from broker.policy.site import Site
from broker.policy.timeline import Span, Window


class ObservedResponse(Struct, frozen=True, gc=False, array_like=True):
    """How a school responded in one event, by its own meter. Each estimate has its standard deviation."""

    lag_s: float
    lag_sd_s: float
    ratio: float
    """The kW delivered for each kW asked, once it had ramped up."""
    ratio_sd: float


class Participation(Struct, frozen=True, gc=False, array_like=True):
    """One line of a school's history. Budgets, rotation and reliability are all derived from these.

    It is stored as an array, since every split reads and writes every history. So a new field goes last.
    """

    event_key: EventKey
    window: Window
    hours: float
    """What it takes from the budget: none for a test, or once it is settled that the school stayed out."""
    cycles: int = 0
    asked_kwh: float | None = None
    delivered_kwh: float | None = None
    market_context: str = ""
    priority: int = 0
    response: ObservedResponse | None = None


class SiteState(Struct, frozen=True, gc=False):
    site: Site
    registered: bool = True
    online: bool = True
    report_only: bool = False
    opts: tuple[OptSchedule, ...] = ()
    history: tuple[Participation, ...] = ()
    dispatch: Dispatch | None = None
    """Its latest for the event in hand, cancelled or not."""
    answer: Answer | None = None
    available: tuple[Span, ...] | None = None
    """For a regional broker, the kW that it says it can shed. It is then left to close its own loop."""

    @property
    def reply(self) -> Answer | None:
        """The answer, if it is to the present dispatch. It stands over modifications."""
        return self.answer if self.answer and self.dispatch and self.answer.serial == self.dispatch.serial else None

    @property
    def declined(self) -> bool:
        return self.answer is not None and not self.answer.opt_in and self.reply is not None

    def served(self, until: datetime) -> list[Span]:
        """What it was asked, up to the moment at which it opted out."""
        if not self.dispatch:
            return []
        return self.dispatch.asked(min(until, self.answer.at) if self.answer and self.declined else until)
