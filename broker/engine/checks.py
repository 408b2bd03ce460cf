"""Checks what a caller gives the engine, before anything is changed."""

import math
from datetime import UTC, datetime, timedelta
from numbers import Real

from broker.errors import BrokerError


class EngineError(BrokerError, ValueError):
    """An argument that the engine cannot use. Nothing was changed."""


def instant(name: str, value: object) -> datetime:
    """An aware time, in UTC."""
    if not isinstance(value, datetime):
        raise EngineError(f"{name} is {value!r}; give a datetime with a time zone")
    if value.utcoffset() is None:
        raise EngineError(f"{name} is {value}, which is naive; give a datetime with a time zone")
    utc = value.astimezone(UTC)
    return datetime.combine(utc.date(), utc.time(), UTC)  # A plain datetime, also from a subclass such as pandas'.


def length(name: str, value: object) -> timedelta:
    """A positive length of time."""
    if not isinstance(value, timedelta) or value <= timedelta(0):
        raise EngineError(f"{name} is {value!r}; give a timedelta above zero")
    return timedelta(seconds=value.total_seconds())


def number(name: str, value: object) -> float:
    """A finite number."""
    if not isinstance(value, Real) or not math.isfinite(value):
        raise EngineError(f"{name} is {value!r}; give a finite number")
    return float(value)
