"""The messages of the EiOpt service."""

from dataclasses import dataclass
from datetime import datetime

from broker.oadr2.messages.event import OptType
from broker.oadr2.messages.ids import EventId, OptId, RequestId, VenId
from broker.oadr2.messages.response import EiResponse
from broker.oadr2.messages.target import EVERYONE, Target
from broker.oadr2.messages.window import TimeSpan


@dataclass(frozen=True, slots=True)
class QualifiedEventId:
    event_id: EventId
    modification_number: int


@dataclass(frozen=True, slots=True, kw_only=True)
class CreateOpt:
    """Either a schedule, with `windows`, or the answer to one `event`."""

    request_id: RequestId
    opt_id: OptId
    opt_type: OptType
    opt_reason: str
    ven_id: VenId
    created_at: datetime
    market_context: str | None = None
    windows: tuple[TimeSpan, ...] = ()
    event: QualifiedEventId | None = None
    target: Target = EVERYONE
    device_class: Target | None = None


@dataclass(frozen=True, slots=True)
class CreatedOpt:
    response: EiResponse
    opt_id: OptId


@dataclass(frozen=True, slots=True)
class CancelOpt:
    request_id: RequestId
    opt_id: OptId
    ven_id: VenId


@dataclass(frozen=True, slots=True)
class CanceledOpt:
    response: EiResponse
    opt_id: OptId | None = None
