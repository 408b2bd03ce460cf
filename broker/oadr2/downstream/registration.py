"""EiRegisterParty, as the VTN."""

from dataclasses import replace
from typing import Literal

from broker.context import Context
from broker.errors import BrokerError, OadrError
from broker.oadr2 import wire
from broker.oadr2.downstream import event, report
from broker.oadr2.downstream.handler import Handler, acknowledgement
from broker.oadr2.mapping.replies import new_id
from broker.policy.site import Site
from broker.store import Conflict, Transaction
from broker.store.queue.work import Kind, Task
from broker.store.records.outbox import EVENTS, REREGISTER, UNREGISTER, DeliveryMode, OutboxMessage
from broker.store.records.registrations import Registration
from broker.store.records.sites import SiteSnapshot, by_ven_id
from broker.transport.exchange import bare_jid
from broker.transport.http import push_address

FROM_ROSTER = "roster"
"""The ID of a 2.0a registration that the roster stands in for."""


def offer(
    context: Context, request_id: wire.RequestId, snapshot: SiteSnapshot | None = None
) -> wire.CreatedPartyRegistration:
    """Rules 403 and 404: every profile and transport, and the IDs only once the VEN is registered."""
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
    site, store, held = snapshot.site, context.store, snapshot.registration
    # If the broker holds none, it has lost the one that the VEN names, and takes that ID over.
    if held and message.registration_id:
        _check_id(snapshot, message.registration_id)
    mode, address = _route(context, snapshot, message)
    profile: Literal["2.0a", "2.0b"] = message.profile_name.value
    # Rule 406: only a VEN that gives neither ID starts from nothing.
    kept = held if held and held.profile == profile and (message.registration_id or message.ven_id) else None
    registration_id = kept.id if kept else message.registration_id or new_id("reg")
    registration = Registration(registration_id, mode, address, profile, message.report_only)
    async with store.transaction() as tx:
        if not kept:
            _erase(context, tx, site)
        save(context, tx, site, registration)
        store.outbox.withdraw(tx, site.id, REREGISTER)
        if not message.registration_id:
            store.outbox.withdraw(tx, site.id, UNREGISTER)
        if profile == "2.0b" and not (kept and message.registration_id):
            report.introduce(context, tx, site)
        if profile == "2.0b" and not kept:
            report.expect_offer(context, tx, site, unprompted=not message.registration_id)
    return offer(context, message.request_id, replace(snapshot, registration=registration))


async def cancel_party_registration(
    context: Context, snapshot: SiteSnapshot, message: wire.CancelPartyRegistration
) -> wire.Message:
    _check_id(snapshot, message.registration_id)
    async with context.store.transaction() as tx:
        _erase(context, tx, snapshot.site)
    ven_id = wire.VenId(snapshot.site.ven_id)
    return wire.CanceledPartyRegistration(wire.ok(message.request_id), message.registration_id, ven_id)


async def canceled_party_registration(
    context: Context, snapshot: SiteSnapshot, message: wire.CanceledPartyRegistration
) -> wire.Message:
    if not any(letter.slot == UNREGISTER for letter in snapshot.letters):
        raise OadrError(wire.Code.OUT_OF_SEQUENCE, "no cancellation of this registration was asked for")
    async with context.store.transaction() as tx:
        _erase(context, tx, snapshot.site)
    return acknowledgement(snapshot, message.response.request_id)


async def response(context: Context, snapshot: SiteSnapshot, message: wire.Response) -> wire.Message:
    """A bare oadrResponse, with which a VEN answers a request to re-register, or refuses what it was sent."""
    asked = any(letter.slot == REREGISTER and letter.sent for letter in snapshot.letters)
    if not snapshot.registration:
        if not any(letter.slot == REREGISTER and (letter.sent or message.response.ok) for letter in snapshot.letters):
            raise not_registered(snapshot)
        if not message.response.ok and _roster_route(snapshot)[0] is DeliveryMode.PULL:
            await _register_out_of_band(context, snapshot.site)
        return acknowledgement(snapshot, message.response.request_id)
    if not message.response.ok:
        await event.record_refusal(context, snapshot, message.response)
    if asked:
        async with context.store.transaction() as tx:
            context.store.outbox.withdraw(tx, snapshot.site.id, REREGISTER)
    return acknowledgement(snapshot, message.response.request_id)


async def ask_to_register(context: Context, snapshot: SiteSnapshot) -> SiteSnapshot:
    """Posts oadrRequestReregistration to a school that acts as if it were registered, and is not.

    The request stays in the outbox until the school registers, so that its back-off outlasts an acknowledgement.
    """
    if any(letter.slot == REREGISTER for letter in snapshot.letters):
        return snapshot
    store, site, (mode, address) = context.store, snapshot.site, _roster_route(snapshot)
    payload = wire.encode(wire.RequestReregistration(wire.VenId(site.ven_id))).decode()
    async with store.transaction() as tx:
        if await store.registrations.table.get(site.id, tx):
            raise Conflict
        store.outbox.post(tx, [site.id], OutboxMessage(REREGISTER, payload, address=address))
        store.outbox.deliver_by(tx, site.id, mode)
    return await store.sites.snapshot(by_ven_id(site.ven_id)) or snapshot


def not_registered(snapshot: SiteSnapshot) -> OadrError:
    return OadrError(wire.Code.NOT_AUTHORIZED, f"{snapshot.site.ven_id} is not registered")


async def admit_2a(context: Context, snapshot: SiteSnapshot, message: wire.Message) -> SiteSnapshot:
    """2.0a has no registration: a school on the roster is registered by speaking it.

    Only a request for events ends a 2.0b registration; a stray answer in the older namespace does not.
    """
    held = snapshot.registration
    # The roster's guess that it listens on XMPP gives way to a request over HTTP.
    guessed = held and held.id == FROM_ROSTER and held.mode is DeliveryMode.XMPP and not snapshot.xmpp_address
    if held and not (isinstance(message, wire.RequestEvent) and (held.profile != "2.0a" or guessed)):
        return snapshot
    registration = Registration(new_id("reg"), profile="2.0a")
    async with context.store.transaction() as tx:
        _erase(context, tx, snapshot.site)
        save(context, tx, snapshot.site, registration)
    return replace(snapshot, registration=registration, letters=(), stored_letters=())


async def _register_out_of_band(context: Context, site: Site) -> None:
    """Rule 405, for a VEN that polls but does not know oadrRequestReregistration."""
    async with context.store.transaction() as tx:
        _erase(context, tx, site)
        save(context, tx, site, Registration(new_id("reg")))
        report.expect_offer(context, tx, site, unprompted=True)


def _roster_route(snapshot: SiteSnapshot) -> tuple[DeliveryMode, str]:
    """How to reach a school that has not said how."""
    if snapshot.xmpp_address:
        return DeliveryMode.XMPP, snapshot.xmpp_address
    return (DeliveryMode.PUSH, snapshot.site.push_url) if snapshot.site.push_url else (DeliveryMode.PULL, "")


def _route(context: Context, snapshot: SiteSnapshot, message: wire.CreatePartyRegistration) -> tuple[DeliveryMode, str]:
    address = message.transport_address or ""
    if message.transport_name is wire.TransportName.XMPP:
        if not snapshot.xmpp_address:
            raise OadrError(wire.Code.DEPLOYMENT_ERROR, "register over XMPP to be served over XMPP")
        if address and bare_jid(address) != snapshot.xmpp_address:
            reason = f"oadrTransportAddress must be the sender's own address, {snapshot.xmpp_address}"
            raise OadrError(wire.Code.NOT_AUTHORIZED, reason)
        return DeliveryMode.XMPP, address or snapshot.xmpp_address  # Rule 402 asks for an address only over HTTP.
    if message.http_pull_model is not False:
        return DeliveryMode.PULL, ""
    if not address:
        raise OadrError(wire.Code.COMPLIANCE_ERROR, "a push VEN must give its oadrTransportAddress")
    try:
        base_url = push_address.service_base_url(address, message.profile_name)
    except BrokerError as error:
        raise OadrError(wire.Code.INVALID_DATA, str(error)) from None
    if not push_address.is_allowed(base_url, snapshot.site.push_url, context.settings.downstream.push_allow):
        raise OadrError(wire.Code.NOT_AUTHORIZED, f"pushing to {address} is allowed by neither roster nor settings")
    return DeliveryMode.PUSH, address


def _check_id(snapshot: SiteSnapshot, registration_id: str) -> None:
    if not snapshot.registration or snapshot.registration.id != registration_id:
        raise OadrError(wire.Code.INVALID_ID, f"registrationID {registration_id} is not this VEN's; register anew")


def save(context: Context, tx: Transaction, site: Site, registration: Registration) -> None:
    store = context.store
    store.registrations.save(tx, site.id, registration)
    store.outbox.post(tx, [site.id], OutboxMessage(EVENTS))
    store.work.schedule(tx, Task(Kind.REVIEW, site.program), context.clock.now())


def _erase(context: Context, tx: Transaction, site: Site) -> None:
    """Rule 407. Opt-outs, answers and readings stay: they decide what the school is paid."""
    context.store.registrations.erase(tx, site.id)
    report.forget(context, tx, site)
    context.store.work.schedule(tx, Task(Kind.REVIEW, site.program), context.clock.now())


HANDLERS: dict[type, Handler] = {
    wire.QueryRegistration: query_registration,
    wire.CreatePartyRegistration: create_party_registration,
    wire.CancelPartyRegistration: cancel_party_registration,
    wire.CanceledPartyRegistration: canceled_party_registration,
    wire.Response: response,
}
