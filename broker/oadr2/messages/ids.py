"""Each kind of identifier as its own type: all are opaque strings, never numbers."""

from typing import NewType

EventId = NewType("EventId", str)
OptId = NewType("OptId", str)
RegistrationId = NewType("RegistrationId", str)
ReportRequestId = NewType("ReportRequestId", str)
ReportSpecifierId = NewType("ReportSpecifierId", str)
RequestId = NewType("RequestId", str)
RId = NewType("RId", str)
VenId = NewType("VenId", str)
VtnId = NewType("VtnId", str)

NO_REQUEST = RequestId("")
"""The requestID of a reply to a message that has none, such as a poll."""
