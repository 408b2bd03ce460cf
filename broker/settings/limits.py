"""The settings that bound what peers may send."""

from datetime import timedelta
from typing import Annotated

from pydantic import Field

from broker import bounds
from broker.settings.values import Count, Duration, Section


class Limits(Section):
    body_bytes: Count = 4 * 1024 * 1024
    """The largest message as sent."""
    inflated_bytes: Count = 8 * 1024 * 1024
    """The largest message after gzip is undone."""
    nesting: Count = bounds.NESTING
    """The deepest XML."""
    intervals: Count = bounds.INTERVALS
    """Intervals in one message."""
    events: Count = bounds.EVENTS
    """Events in one message."""
    id_length: Count = bounds.ID_LENGTH
    """Characters in an ID."""
    opt_schedules: Count = 200
    """Opt schedules in force for one school."""
    opt_windows: Count = 1000
    """Windows in all of one school's opt schedules."""
    reports: Count = 100
    """Reports that one school offers, and report requests that one peer has open."""
    data_points: Count = 2000
    """Data points that one school offers."""
    requests_per_second: Annotated[float, Field(gt=0)] = 10
    """Requests from one school to one process, sustained."""
    request_burst: Count = 100
    """Requests from one school to one process, at once."""
    slow_request: Duration = timedelta(seconds=20)
    """How long a handshake, or the sending of one request, may take."""
    idle_connection: Duration = timedelta(minutes=5)
    """How long an idle connection is kept; schools keep theirs for at least two polls."""
    upload_bytes: Count = 16 * 1024 * 1024
    """The largest roster uploaded to the API."""
    meter_upload_bytes: Count = 256 * 1024 * 1024
    """The largest file of meter history uploaded to the API. It must arrive within `slow_request`."""
