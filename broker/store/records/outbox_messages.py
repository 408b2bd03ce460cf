"""What can be said to a site, in no protocol's terms. The site's protocol renders a message when it is sent."""

import secrets
from dataclasses import dataclass, field
from datetime import datetime
from typing import ClassVar

import msgspec

from broker.policy.metering.requests import ReadingsRequest

# The keys are stored, and the API lists them as what a site is `waiting` for.
EVENTS = "events"
REREGISTER = "re-register"
UNREGISTER = "unregister"


class _Content(msgspec.Struct, frozen=True, tag_field="kind"):
    pass


class EventList(_Content, frozen=True, tag="events"):
    """The site's dispatches. They are read when it is sent, so that their status is current."""

    key: ClassVar[str] = EVENTS
    priority: ClassVar[int] = 5


class RegisterAgain(_Content, frozen=True, tag="re-register"):
    """Asks the site to register."""

    key: ClassVar[str] = REREGISTER
    priority: ClassVar[int] = 5


class Unregister(_Content, frozen=True, tag="unregister"):
    """Asks the site to confirm the end of its registration."""

    registration_id: str
    key: ClassVar[str] = UNREGISTER
    priority: ClassVar[int] = 5


class AskForReadings(_Content, frozen=True, tag="ask-for-readings"):
    """Asks for readings. It goes by the ID of its first request."""

    requests: tuple[ReadingsRequest, ...]
    priority: ClassVar[int] = 6

    @property
    def id(self) -> str:
        return self.requests[0].id

    @property
    def key(self) -> str:
        return f"report request {self.id}"


class AskForOffer(_Content, frozen=True, tag="ask-for-offer"):
    """Asks the site to say, once, what it can report."""

    id: str
    asked_at: datetime
    priority: ClassVar[int] = 6

    @property
    def key(self) -> str:
        return f"report request {self.id}"


class OwnOffer(_Content, frozen=True, tag="own-offer"):
    """Says what the broker can report to the site, which is nothing."""

    subscription_id: str | None = None
    """The site's request that it answers. Without one it follows a registration, and goes before all else."""

    @property
    def key(self) -> str:
        return "introduction" if self.subscription_id is None else f"metadata {self.subscription_id}"

    @property
    def priority(self) -> int:
        return 0 if self.subscription_id is None else 7


class SubscriptionReceipt(_Content, frozen=True, tag="subscription-receipt"):
    """Answers the site's requests for `OwnOffer`, when they came in a message that has no reply to hold the answer."""

    in_reply_to: str
    code: int
    description: str | None
    pending: tuple[str, ...]
    """All of the site's requests that are open."""
    key: ClassVar[str] = "created report"
    priority: ClassVar[int] = 0


Content = EventList | RegisterAgain | Unregister | AskForReadings | AskForOffer | OwnOffer | SubscriptionReceipt


@dataclass(frozen=True, slots=True)
class OutboxMessage:
    """One message to a site, and how far its delivery has got."""

    content: Content
    request_id: str = ""
    """The ID that the site's answer echoes. It is the same at each repeat."""
    tries: int | None = None
    """How often to send it unanswered before giving up."""
    not_before: datetime | None = None
    sent: int = 0
    """How often it has been sent."""
    version: str = field(default_factory=lambda: secrets.token_hex(4))
    """Tells a message from its replacement."""
    address: str = ""
    """Where to push it, if the site has no registration to say so."""

    @property
    def key(self) -> str:
        """A newer message with the same key replaces it."""
        return self.content.key

    @property
    def priority(self) -> int:
        """Lower goes first."""
        return self.content.priority

    def is_due(self, now: datetime) -> bool:
        return not self.not_before or self.not_before <= now
