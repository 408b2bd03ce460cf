"""Renders a message of a site's outbox as OpenADR 2.0."""

from typing import assert_never

from broker.context import Context
from broker.oadr2 import wire
from broker.oadr2.downstream import event
from broker.oadr2.mapping.report_offers import metadata_request, report_request
from broker.policy.site import Site
from broker.services.outbox import Outgoing
from broker.store.records import outbox_messages as messages


def render(context: Context, site: Site, outgoing: Outgoing, *, polled: bool = False) -> wire.Message:
    ven_id = wire.VenId(site.ven_id)
    request_id = wire.RequestId(outgoing.message.request_id)
    match content := outgoing.message.content:
        case messages.EventList():
            assert outgoing.listing, "an event list is chosen with its listing"
            # Rule 40: events sent in answer to a poll carry an eiResponse.
            return event.distribution(context, outgoing.listing, wire.ok() if polled else None)
        case messages.RegisterAgain():
            return wire.RequestReregistration(ven_id)
        case messages.Unregister():
            return wire.CancelPartyRegistration(request_id, wire.RegistrationId(content.registration_id), ven_id)
        case messages.AskForReadings():
            return wire.CreateReport(request_id, tuple(map(report_request, content.requests)), ven_id)
        case messages.AskForOffer():
            return wire.CreateReport(request_id, (metadata_request(content.id, content.asked_at),), ven_id)
        case messages.OwnOffer():
            # Rule 311: it names a request only when it answers one.
            answers = None if content.subscription_id is None else wire.ReportRequestId(content.subscription_id)
            return wire.RegisterReport(request_id, (), ven_id, answers)
        case messages.SubscriptionReceipt():
            response = wire.EiResponse(content.code, content.description, wire.RequestId(content.in_reply_to))
            return wire.CreatedReport(response, tuple(map(wire.ReportRequestId, content.pending)), ven_id)
    assert_never(content)
