"""The request bodies for a drill or a local event, and the draft that each makes."""

import contextlib
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Annotated

from pydantic import AfterValidator, Field

from broker.i18n import Text
from broker.ops.api.context import ApiContext
from broker.ops.api.events import EventInterval
from broker.ops.api.models import ApiModel
from broker.ops.problems import ApiError
from broker.policy.events.full_event import SignalType
from broker.policy.programs.signal import SignalName
from broker.policy.site import SiteId
from broker.policy.timeline import DAY, Step
from broker.services import local_events
from broker.services.local_events import DrillOverlaps, EventDraft, InvalidLocalEvent, LocalSignal
from broker.store.records.events import EventRecord

_LONGEST = 7 * DAY


def _whole_seconds(intervals: Sequence[EventInterval]) -> Sequence[EventInterval]:
    if any(each.duration.microseconds or not timedelta(0) < each.duration <= _LONGEST for each in intervals):
        raise ValueError(Text("event.bad_duration"))
    return intervals


class Timing(ApiModel):
    start: datetime | None = None
    """When it starts; without an offset, in the programme's time zone. By default now, or as it was."""
    intervals: Annotated[list[EventInterval], Field(min_length=1, max_length=288), AfterValidator(_whole_seconds)]
    """The event's intervals, from its start. Whatever has already passed stays as it was."""


class SignalChoice(ApiModel):
    name: SignalName
    type: SignalType
    currency: Annotated[str, Field(pattern="^[A-Z]{3}$")] = local_events.DEFAULT_CURRENCY
    """The currency of a price per kWh."""


class NewEvent(Timing):
    program: str
    drill: bool = True
    """A drill is marked as a test: it may be held outside the programme's calendar, and uses no budget."""
    signal: SignalChoice | None = None
    """The signal to send. By default the programme's usual one."""
    site_ids: Sequence[SiteId] = ()
    """The only schools to dispatch. By default the whole programme."""


async def create(api: ApiContext, body: NewEvent) -> EventDraft:
    program = api.program(body.program, 422)
    signal = LocalSignal(body.signal.name, body.signal.type, body.signal.currency) if body.signal else None
    with _as_api_error():
        return await local_events.draft_new(
            api.context,
            program,
            _steps(body),
            api.now,
            start=body.start,
            drill=body.drill,
            signal=signal,
            site_ids=body.site_ids,
        )


async def modify(api: ApiContext, record: EventRecord, body: Timing) -> EventDraft:
    program = api.program(record.program or "", 409)
    with _as_api_error():
        return await local_events.draft_modification(
            api.context, record, program, _steps(body), api.now, start=body.start
        )


def _steps(body: Timing) -> list[Step]:
    return [Step(each.duration, each.value) for each in body.intervals]


@contextlib.contextmanager
def _as_api_error() -> Iterator[None]:
    try:
        yield
    except InvalidLocalEvent as error:
        raise ApiError(409 if isinstance(error, DrillOverlaps) else 422, error.field, error.text) from None
