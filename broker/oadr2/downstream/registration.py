"""EiRegisterParty, as the VTN.

A VEN that speaks unregistered is asked to register, up to ten minutes apart. If it polls, and answers that with an
error, it is registered from the roster. A registrationID that the broker has lost is taken over, and the VEN is asked
for its metadata.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

from msgspec import structs

from broker.context import Context
from broker.errors import BrokerError, OadrError
from broker.oadr2 import wire
from broker.oadr2.downstream import event, report
from broker.oadr2.downstream.handler import SiteHandler, acknowledgement
from broker.policy.site import Site
from broker.services import registrations
from broker.services.ids import new_id
from broker.services.metering import report_requests
from broker.store.records.outbox import DeliveryMode
from broker.store.records.outbox_messages import REREGISTER, UNREGISTER
from broker.store.records.registrations import FROM_ROSTER, Registration, capabilities
from broker.store.records.sites import SiteSnapshot
from broker.transport.exchange import bare_jid
from broker.transport.http import push_address


class _Delivery(NamedTuple):
    mode: DeliveryMode
    address: str = ""


def offer(
    context: Context, request_id: wire.RequestId, snapshot: SiteSnapshot | None = None
) -> wire.CreatedPartyRegistration:
    """Returns what the VTN offers: every profile and transport, and IDs once the VEN has them (rules 403 and 404)."""
    config = context.settings.downstream
    http = (wire.TransportName.SIMPLE_HTTP,)
    transports = (*http, wire.TransportName.XMPP) if config.xmpp else http
    reply = wire.CreatedPartyRegistration(
        wire.ok(request_id),
        wire.VtnId(config.vtn_id),
        profiles=(wire.Profile(wire.ProfileName.B, transports), wire.Profile(wire.ProfileName.A, http)),
        poll_every=config.poll_every,
    )
    if not (snapshot and snapshot.registration):
        return reply
    registration_id = wire.RegistrationId(snapshot.registration.id)
    return replace(reply, registration_id=registration_id, ven_id=wire.VenId(snapshot.site.ven_id))


async def query_registration(context: Context, snapshot: SiteSnapshot, message: wire.QueryRegistration) -> wire.Message:
    return offer(context, message.request_id, snapshot)


async def create_party_registration(
    context: Context, snapshot: SiteSnapshot, message: wire.CreatePartyRegistration
) -> wire.Message:
    site = snapshot.site
    store = context.store
    current = snapshot.registration
    # If the broker has none, it has lost the one that the VEN names, and takes that ID over.
    if current and message.registration_id:
        _check_id(snapshot, message.registration_id)
    mode, address = _route(context, snapshot, message)
    profile: Literal["2.0a", "2.0b"] = message.profile_name.value
    # Rule 406: only a VEN that gives neither ID starts from nothing.
    kept = current if current and current.profile == profile and (message.registration_id or message.ven_id) else None
    registration_id = kept.id if kept else message.registration_id or new_id("reg")
    registration = Registration(registration_id, mode, address, profile, message.report_only)
    reports = capabilities(site, registration).reports
    async with store.transaction() as tx:
        if not kept:
            registrations.unregister(context, tx, site)
        registrations.register(context, tx, site, registration)
        store.outbox.withdraw(tx, site.id, REREGISTER)
        if not message.registration_id:
            store.outbox.withdraw(tx, site.id, UNREGISTER)
        if reports and not (kept and message.registration_id):
            report.introduce(context, tx, site)
        if reports and not kept:
            # A VEN that believes it only re-registered must be asked.
            report_requests.expect_offer(context, tx, site, unprompted=not message.registration_id)
    return offer(context, message.request_id, structs.replace(snapshot, registration=registration))


async def cancel_party_registration(
    context: Context, snapshot: SiteSnapshot, message: wire.CancelPartyRegistration
) -> wire.Message:
    """Ends the registration at the VEN's request (rule 407)."""
    _check_id(snapshot, message.registration_id)
    async with context.store.transaction() as tx:
        registrations.unregister(context, tx, snapshot.site)
    ven_id = wire.VenId(snapshot.site.ven_id)
    return wire.CanceledPartyRegistration(wire.ok(message.request_id), message.registration_id, ven_id)


async def canceled_party_registration(
    context: Context, snapshot: SiteSnapshot, message: wire.CanceledPartyRegistration
) -> wire.Message:
    if not snapshot.message(UNREGISTER):
        raise OadrError(wire.Code.OUT_OF_SEQUENCE, "no cancellation of this registration was asked for")
    async with context.store.transaction() as tx:
        registrations.unregister(context, tx, snapshot.site)
    return acknowledgement(snapshot, message.response.request_id)


async def response(context: Context, snapshot: SiteSnapshot, message: wire.Response) -> wire.Message:
    """A bare oadrResponse, with which a VEN answers a request to re-register, or refuses what it was sent."""
    request = snapshot.message(REREGISTER)
    if not snapshot.registration:
        if not (request and (request.sent or message.response.ok)):
            raise not_registered(snapshot)
        if not message.response.ok and _roster_route(snapshot).mode is DeliveryMode.PULL:
            await _register_out_of_band(context, snapshot.site)
        return acknowledgement(snapshot, message.response.request_id)
    if not message.response.ok:
        await event.record_refusal(context, snapshot, message.response)
    if request and request.sent:
        async with context.store.transaction() as tx:
            context.store.outbox.withdraw(tx, snapshot.site.id, REREGISTER)
    return acknowledgement(snapshot, message.response.request_id)


async def ask_to_register(context: Context, snapshot: SiteSnapshot) -> SiteSnapshot:
    """Asks a school that acts as if it were registered, and is not, to register. Returns its new snapshot."""
    if snapshot.message(REREGISTER):
        return snapshot
    await registrations.ask_to_register(context, snapshot.site, *_roster_route(snapshot))
    return await context.store.sites.snapshot_of(snapshot.site) or snapshot


def not_registered(snapshot: SiteSnapshot) -> OadrError:
    return OadrError(wire.Code.NOT_AUTHORIZED, f"{snapshot.site.ven_id} is not registered")


async def admit_2a(context: Context, snapshot: SiteSnapshot, message: wire.Message) -> SiteSnapshot:
    """Registers a school on the roster that speaks 2.0a, which has no registration of its own.

    Only a request for events ends a 2.0b registration; a stray answer in the older namespace does not.
    """
    current = snapshot.registration
    # The roster's guess that it listens on XMPP gives way to a request over HTTP.
    guessed = current and current.id == FROM_ROSTER and current.mode is DeliveryMode.XMPP and not snapshot.xmpp_address
    if current and not (isinstance(message, wire.RequestEvent) and (current.profile != "2.0a" or guessed)):
        return snapshot
    registration = Registration(new_id("reg"), profile="2.0a")
    async with context.store.transaction() as tx:
        registrations.unregister(context, tx, snapshot.site)
        registrations.register(context, tx, snapshot.site, registration)
    return structs.replace(snapshot, registration=registration, outbox=(), stored_outbox=())


async def _register_out_of_band(context: Context, site: Site) -> None:
    """Registers by rule 405 a VEN that polls but does not know oadrRequestReregistration."""
    async with context.store.transaction() as tx:
        registrations.unregister(context, tx, site)
        registrations.register(context, tx, site, Registration(new_id("reg")))
        report_requests.expect_offer(context, tx, site, unprompted=True)


def _roster_route(snapshot: SiteSnapshot) -> _Delivery:
    """Returns the mode and address by which to reach a school that has not said how."""
    if snapshot.xmpp_address:
        return _Delivery(DeliveryMode.XMPP, snapshot.xmpp_address)
    push_url = snapshot.site.push_url
    return _Delivery(DeliveryMode.PUSH, push_url) if push_url else _Delivery(DeliveryMode.PULL)


def _route(context: Context, snapshot: SiteSnapshot, message: wire.CreatePartyRegistration) -> _Delivery:
    address = message.transport_address or ""
    if message.transport_name is wire.TransportName.XMPP:
        if not snapshot.xmpp_address:
            raise OadrError(wire.Code.DEPLOYMENT_ERROR, "register over XMPP to be served over XMPP")
        if address and bare_jid(address) != snapshot.xmpp_address:
            reason = f"oadrTransportAddress must be the sender's own address, {snapshot.xmpp_address}"
            raise OadrError(wire.Code.NOT_AUTHORIZED, reason)
        # Rule 402 asks for an address only over HTTP.
        return _Delivery(DeliveryMode.XMPP, address or snapshot.xmpp_address)
    if message.http_pull_model is not False:
        return _Delivery(DeliveryMode.PULL)
    if not address:
        raise OadrError(wire.Code.COMPLIANCE_ERROR, "a push VEN must give its oadrTransportAddress")
    try:
        base_url = push_address.service_base_url(address, message.profile_name)
    except BrokerError as error:
        raise OadrError(wire.Code.INVALID_DATA, str(error)) from None
    if not push_address.is_allowed(base_url, snapshot.site.push_url, context.settings.downstream.push_allow):
        raise OadrError(wire.Code.NOT_AUTHORIZED, f"pushing to {address} is allowed by neither roster nor settings")
    return _Delivery(DeliveryMode.PUSH, address)


def _check_id(snapshot: SiteSnapshot, registration_id: str) -> None:
    if not snapshot.registration or snapshot.registration.id != registration_id:
        raise OadrError(wire.Code.INVALID_ID, f"registrationID {registration_id} is not this VEN's; register anew")


HANDLERS: dict[type, SiteHandler] = {
    wire.QueryRegistration: query_registration,
    wire.CreatePartyRegistration: create_party_registration,
    wire.CancelPartyRegistration: cancel_party_registration,
    wire.CanceledPartyRegistration: canceled_party_registration,
    wire.Response: response,
}
