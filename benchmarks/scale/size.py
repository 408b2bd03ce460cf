"""How large a run is."""

from dataclasses import dataclass

GROWTH = 10
"""The large portfolio has this many times the schools."""
IN_FLIGHT = (1, 32)
"""One request at a time, and the crowd that follows a quarter hour or an event."""


@dataclass(frozen=True, slots=True)
class Size:
    schools: int = 3500
    days: int = 45
    rounds: int = 3
    poll_every_s: int = 60
