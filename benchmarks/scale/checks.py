"""Whether replies are right. A wrong one ends the run: a fast wrong answer is worth nothing."""

from datetime import datetime
from functools import lru_cache

from broker.oadr2 import wire


class Wrong(Exception):
    pass


def require(holds: object, problem: str) -> None:
    if not holds:
        raise Wrong(problem)


@lru_cache(maxsize=10_000)  # A school's idle replies are all alike, and the generator shares the servers' cores.
def idle(reply: bytes, ven_id: str) -> None:
    message = _accepted(reply, wire.Response, ven_id)
    require(message.ven_id == ven_id, f"{ven_id} was answered as {message.ven_id}")


def stored(reply: bytes, ven_id: str, request_id: str) -> None:
    echoed = _accepted(reply, wire.UpdatedReport, ven_id).response.request_id
    require(echoed == request_id, f"{ven_id} sent {request_id}, but {echoed} was acknowledged")


def dispatched(reply: bytes, ven_id: str, start: datetime) -> wire.EiEvent:
    """The one live event that begins at `start`, which must target this school alone."""
    events = _accepted(reply, wire.DistributeEvent, ven_id).events
    live = [event for event in events if event.start == start and event.status is not wire.EventStatus.CANCELLED]
    require(len(live) == 1, f"{ven_id} was sent {len(live)} events for {start}")
    require(live[0].target.ven_ids == (ven_id,), f"{ven_id} was sent the event of {live[0].target.ven_ids}")
    return live[0]


def share_kw(event: wire.EiEvent) -> float:
    return event.signals[0].intervals[-1].value


def near(found: float, expected: float, what: str, tolerance: float = 1e-6) -> None:
    require(abs(found - expected) <= tolerance * abs(expected), f"{what} is {found}, not {expected}")


def _accepted(reply: bytes, kind: type, ven_id: str):
    try:
        message = wire.decode(reply).message
    except wire.WireError as error:
        raise Wrong(f"{ven_id} cannot read its reply: {error}") from None
    require(isinstance(message, kind), f"{ven_id} got {type(message).__name__}, not {kind.__name__}")
    require(message.response and message.response.ok, f"{ven_id} was refused: {message.response}")
    return message
