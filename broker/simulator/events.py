"""Events as a utility issues them: a plain one, and one for each of Taipower's plans.

Further keyword arguments set any field of the event.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from broker.oadr2 import wire
from broker.policy.timeline import HOUR
from broker.services.ids import new_id

MARKET_CONTEXT = "http://utility.example/schools"


def plain_event(
    start: datetime,
    values: Sequence[float] = (1,),
    duration: timedelta = HOUR,
    *,
    name: str = "SIMPLE",
    type: wire.SignalType = wire.SignalType.LEVEL,
    unit: wire.Unit | None = None,
    **fields: Any,
) -> wire.EiEvent:
    """One signal, whose values share the duration equally."""
    intervals = tuple(wire.EiInterval(duration / len(values), value) for value in values)
    defaults: dict[str, Any] = {
        "event_id": new_id("event"),
        "market_context": MARKET_CONTEXT,
        "created_at": start - (fields.get("notification") or HOUR),
        "signals": (wire.Signal(name, type, "signal-1", intervals, unit),),
    }
    return wire.EiEvent(start=start, duration=duration, **defaults | fields)


def shed_event(start: datetime, kw: float = 1000, duration: timedelta = HOUR, **fields: Any) -> wire.EiEvent:
    signal: dict[str, Any] = {"name": "LOAD_DISPATCH", "type": wire.SignalType.SETPOINT, "unit": wire.KW}
    return plain_event(start, [kw], duration, **signal | _plan("x-TPC-01", notice_min=10) | fields)


def cycle_event(
    start: datetime, values: Sequence[float] = (0, 1, 0, 1), duration: timedelta = 2 * HOUR, **fields: Any
) -> wire.EiEvent:
    return plain_event(start, values, duration, **_LOAD_CONTROL | _plan("x-TPC-02", notice_min=30) | fields)


def temperature_event(
    start: datetime, celsius: float = 26, duration: timedelta = 2 * HOUR, **fields: Any
) -> wire.EiEvent:
    return plain_event(start, [celsius], duration, **_LOAD_CONTROL | _plan("x-TPC-03", notice_min=30) | fields)


_LOAD_CONTROL: dict[str, Any] = {"name": "LOAD_CONTROL", "type": wire.SignalType.LOAD_CONTROL_SETPOINT}


def _plan(mrid: str, notice_min: int) -> dict[str, Any]:
    return {"target": wire.Target(end_device_assets=(mrid,)), "notification": timedelta(minutes=notice_min)}
