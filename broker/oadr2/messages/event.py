"""The messages of the EiEvent service."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import StrEnum

from broker.oadr2.messages.ids import NO_REQUEST, EventId, RequestId, VenId, VtnId
from broker.oadr2.messages.response import Code, EiResponse
from broker.oadr2.messages.target import EVERYONE, Target
from broker.oadr2.messages.units import Unit
from broker.policy.events.full_event import EventStatus as EventStatus
from broker.policy.events.full_event import SignalType as SignalType


class ResponseRequired(StrEnum):
    ALWAYS = "always"
    NEVER = "never"


class OptType(StrEnum):
    OPT_IN = "optIn"
    OPT_OUT = "optOut"


@dataclass(frozen=True, slots=True)
class EiInterval:
    """One step of a signal or a baseline; rule 100 gives it exactly one value."""

    duration: timedelta | None
    value: float
    uid: str | None = None
    start: datetime | None = None


@dataclass(frozen=True, slots=True)
class Signal:
    name: str
    type: SignalType
    signal_id: str
    intervals: tuple[EiInterval, ...]
    unit: Unit | None = None
    target: Target | None = None
    current_value: float | None = None

    def __post_init__(self) -> None:
        # Rule 2: an interval's uid is its number, so one that is left out is known.
        if any(each.uid is None for each in self.intervals):
            numbered = (replace(each, uid=each.uid or str(n)) for n, each in enumerate(self.intervals))
            object.__setattr__(self, "intervals", tuple(numbered))


@dataclass(frozen=True, slots=True, kw_only=True)
class Baseline:
    baseline_id: str
    name: str
    start: datetime
    duration: timedelta
    intervals: tuple[EiInterval, ...]
    resource_ids: tuple[str, ...] = ()
    unit: Unit | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class EiEvent:
    """An oadrEvent. A zero duration means that it has no end (rule 47)."""

    event_id: EventId
    modification_number: int = 0
    modified_at: datetime | None = None
    modification_reason: str | None = None
    priority: int | None = None
    market_context: str
    created_at: datetime
    status: EventStatus = EventStatus.FAR
    test_event: str | None = None
    vtn_comment: str | None = None
    start: datetime
    duration: timedelta
    start_after: timedelta | None = None
    notification: timedelta | None = None
    ramp_up: timedelta | None = None
    recovery: timedelta | None = None
    signals: tuple[Signal, ...]
    baseline: Baseline | None = None
    target: Target = EVERYONE
    response_required: ResponseRequired = ResponseRequired.ALWAYS

    @property
    def is_test(self) -> bool:
        # Rule 6: any string but "false" marks a test.
        return bool(self.test_event) and self.test_event != "false"


@dataclass(frozen=True, slots=True)
class UnreadableEvent:
    """As much of an invalid event as is needed to answer it (rule 19)."""

    event_id: EventId
    modification_number: int
    reason: str
    response_required: ResponseRequired


@dataclass(frozen=True, slots=True)
class EventResponse:
    event_id: EventId
    modification_number: int
    opt_type: OptType
    code: int = Code.OK
    description: str | None = None
    request_id: RequestId = NO_REQUEST


@dataclass(frozen=True, slots=True)
class DistributeEvent:
    request_id: RequestId
    vtn_id: VtnId
    events: tuple[EiEvent, ...] = ()
    response: EiResponse | None = None


@dataclass(frozen=True, slots=True)
class CreatedEvent:
    response: EiResponse
    ven_id: VenId
    event_responses: tuple[EventResponse, ...] = ()


@dataclass(frozen=True, slots=True)
class RequestEvent:
    request_id: RequestId
    ven_id: VenId
    reply_limit: int | None = None
