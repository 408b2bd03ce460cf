"""The kinds of fault. Each spoils what a meter sends, from the second of a stretch of true intervals on."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from broker.policy.metering.event_load import Floats


@dataclass(frozen=True, slots=True)
class Fault:
    name: str
    spoil: Callable[[Floats, int, Generator], Floats]
    """Given the true values and the fault's length, returns the values sent. A register's are its totals."""
    hours: tuple[float, float] = (0, 0)
    """It lasts between these, and for one reading at least."""
    is_register: bool = False
    is_gross: bool = False
    """Its errors are so large that they would hide all others in a pooled figure."""


def _changed(change: Callable[[Floats, Generator], Floats | float]) -> Callable[[Floats, int, Generator], Floats]:
    def spoil(values: Floats, length: int, random: Generator) -> Floats:
        sent = values.copy()
        sent[1 : 1 + length] = change(values[1 : 1 + length], random)
        return sent

    return spoil


def _held(values: Floats, length: int, _: Generator) -> Floats:
    return np.concatenate([np.full(1 + length, values[0]), values[1 + length :]])


def _dip(totals: Floats, length: int, random: Generator) -> Floats:
    return _changed(lambda part, _: part - (totals[1] - totals[0]) * random.uniform(1.5, 20))(totals, length, random)


def _lowered(by: Callable[[Floats, Generator], float]) -> Callable[[Floats, int, Generator], Floats]:
    return lambda totals, _, random: np.concatenate([totals[:1], totals[1:] - by(totals, random)])


def _rolled_over(totals: Floats, _: int, __: Generator) -> Floats:
    return totals % _WRAP_KWH


def _dead(totals: Floats, length: int, random: Generator) -> Floats:
    sent = _held(totals, length, random)
    sent[1 + length :] -= totals[length] - totals[0]
    return sent


_WRAP_KWH = 10**7
_LONG = (1, 36)


def first_total_kwh(fault: Fault, next_kwh: float, random: Generator) -> float:
    """Returns what a register reads just before the fault."""
    return _WRAP_KWH - next_kwh / 2 if fault.spoil is _rolled_over else random.uniform(2e5, 2e6)


FAULTS = (
    Fault("register: passing zeros", _changed(lambda *_: 0), (0, 1), is_register=True, is_gross=True),
    Fault("register: error value", _changed(lambda *_: 2**32 / 1000), (0, 1), is_register=True, is_gross=True),
    Fault("register: roll-over", _rolled_over, is_register=True, is_gross=True),
    Fault("register: reset", _lowered(lambda totals, _: (totals[0] + totals[1]) / 2), is_register=True, is_gross=True),
    Fault("register: dip", _dip, (0, 1), is_register=True),
    Fault(
        "register: resumes lower",
        _lowered(lambda totals, random: (totals[1] - totals[0]) * random.uniform(1.5, 20)),
        is_register=True,
    ),
    Fault("register: freezes, catches up", _held, (0, 8), is_register=True),
    Fault("register: dead", _dead, _LONG, is_register=True),
    Fault("usage: error value", _changed(lambda *_: 65_535), (0, 1), is_gross=True),
    Fault("usage: running total", _changed(lambda part, _: 3000 + part.cumsum()), _LONG, is_gross=True),
    Fault("usage: 1,000 times too large", _changed(lambda part, _: part * 1000), _LONG, is_gross=True),
    Fault("usage: spike of 10 to 100 times", _changed(lambda part, random: part * random.uniform(10, 100))),
    Fault("usage: spike of 3 to 10 times", _changed(lambda part, random: part * random.uniform(3, 10))),
    Fault("usage: 10 times too large", _changed(lambda part, _: part * 10), _LONG),
    Fault("usage: 10 times too small", _changed(lambda part, _: part / 10), _LONG),
    Fault("usage: 1,000 times too small", _changed(lambda part, _: part / 1000), _LONG),
    Fault("usage: wrong sign", _changed(lambda part, _: -part), _LONG),
    Fault("usage: zeros", _changed(lambda *_: 0), _LONG),
    Fault("usage: stuck", _held, _LONG),
)
