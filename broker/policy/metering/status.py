"""The state that a school reports of one of its devices."""

from dataclasses import dataclass
from datetime import datetime


@dataclass(frozen=True, slots=True)
class ControlState:
    current: float
    min: float | None = None
    max: float | None = None
    normal: float | None = None


@dataclass(frozen=True, slots=True)
class DeviceState:
    online: bool
    manual_override: bool = False
    capacity: ControlState | None = None
    level_offset: ControlState | None = None
    percent_offset: ControlState | None = None
    set_point: ControlState | None = None


@dataclass(frozen=True, slots=True)
class Status:
    at: datetime
    resource: DeviceState
