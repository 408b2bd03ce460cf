"""Turns the messages that wait in outboxes from OpenADR 2.0b XML into neutral values."""

from datetime import datetime

import msgspec

from broker.errors import BrokerError
from broker.oadr2 import wire
from broker.policy.metering.requests import ReadingsRequest
from broker.policy.site import SiteId
from broker.store.records import outbox_messages as messages
from broker.store.records.outbox import Outbox
from broker.store.redis.database import Database, batches
from broker.store.redis.table import encode

_SITES_A_TRANSACTION = 100


class _Format1Message(msgspec.Struct, frozen=True):
    slot: str
    payload: str | None = None
    request_id: str = ""
    tries: int | None = None
    not_before: datetime | None = None
    sent: int = 0
    stamp: str = ""
    address: str = ""


async def convert(db: Database) -> None:
    """Converts each message in place. It keeps its key, its IDs and its count of attempts."""
    for outboxes in batches(await db.keys(Outbox.key_of(SiteId("*"))), _SITES_A_TRANSACTION):
        async with db.transaction() as tx:
            for outbox in outboxes:
                for stored in await db.call("HVALS", outbox):
                    if "slot" in msgspec.json.decode(stored):
                        old = msgspec.json.decode(stored, type=_Format1Message)
                        tx.add("HSET", outbox, old.slot, encode(_converted(old)))


def _converted(old: _Format1Message) -> messages.OutboxMessage:
    content = _content(wire.decode(old.payload.encode()).message) if old.payload else messages.EventList()
    return messages.OutboxMessage(content, old.request_id, old.tries, old.not_before, old.sent, old.stamp, old.address)


def _content(message: wire.Message) -> messages.Content:
    match message:
        case wire.RequestReregistration():
            return messages.RegisterAgain()
        case wire.CancelPartyRegistration():
            return messages.Unregister(message.registration_id)
        case wire.RegisterReport():
            return messages.OwnOffer(message.report_request_id)
        case wire.CreatedReport(response=response):
            return messages.SubscriptionReceipt(
                response.request_id, int(response.code), response.description, message.pending
            )
        case wire.CreateReport():
            first, *others = map(_request, message.requests)
            if first.specifier_id == "METADATA":
                return messages.AskForOffer(first.id, first.start)
            return messages.AskForReadings((first, *others))
    raise BrokerError(f"an outbox holds an {wire.name_of(message)}, which no release puts there")


def _request(request: wire.ReportRequest) -> ReadingsRequest:
    assert request.window, "format 1 gave every request a window"
    return ReadingsRequest(
        request.report_request_id,
        request.report_specifier_id,
        tuple(payload.r_id for payload in request.payloads),
        request.window.start,
        request.window.duration,
        int(request.granularity.total_seconds()),
        int(request.report_back_duration.total_seconds()),
    )
