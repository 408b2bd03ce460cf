"""The settings that bound what peers may send."""

from datetime import timedelta
from typing import Annotated

from pydantic import Field, PositiveInt

from broker import bounds
from broker.settings.values import PositiveDuration, Section


class Limits(Section):
    body_bytes: PositiveInt = 4 * 1024 * 1024
    """The largest message as sent."""
    inflated_bytes: PositiveInt = 8 * 1024 * 1024
    """The largest message after gzip is undone."""
    nesting: PositiveInt = bounds.NESTING
    """The deepest XML."""
    intervals: PositiveInt = bounds.INTERVALS
    """Intervals in one message."""
    events: PositiveInt = bounds.EVENTS
    """Events in one message."""
    id_length: PositiveInt = bounds.ID_LENGTH
    """Characters in an ID."""
    opt_schedules: PositiveInt = 200
    """Opt schedules in force for one school."""
    opt_windows: PositiveInt = 1000
    """Windows in all of one school's opt schedules."""
    reports: PositiveInt = 100
    """Reports that one school offers, and report requests that one peer has open."""
    data_points: PositiveInt = 2000
    """Data points that one school offers."""
    requests_per_second: Annotated[float, Field(gt=0)] = 10
    """Requests from one school to one process, sustained."""
    request_burst: PositiveInt = 100
    """Requests from one school to one process, at once."""
    slow_request: PositiveDuration = timedelta(seconds=20)
    """How long a handshake, or the sending of one request, may take."""
    idle_connection: PositiveDuration = timedelta(minutes=5)
    """How long an idle connection is kept; schools keep theirs for at least two polls."""
    upload_bytes: PositiveInt = 16 * 1024 * 1024
    """The largest roster uploaded to the API."""
    meter_upload_bytes: PositiveInt = 256 * 1024 * 1024
    """The largest file of meter history uploaded to the API. It must arrive within `slow_request`."""
