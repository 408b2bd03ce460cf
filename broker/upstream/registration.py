"""EiRegisterParty, as the VEN."""

import contextlib
import logging
from dataclasses import replace

from broker import wire
from broker.context import Context
from broker.errors import Rejection
from broker.settings import Upstream
from broker.store.utility import Registration
from broker.translate.replies import name_of, new_request_id
from broker.upstream import report
from broker.upstream.link import Declined, Handler, Line, Session, UtilityError

log = logging.getLogger(__name__)


async def establish(context: Context, config: Upstream, line: Line) -> Session | None:
    """Registers, re-registers or leaves, as the stored state says. Returns None once the broker has left."""
    held = await context.store.utility.registration()
    if await context.store.utility.left_at():
        if held:
            with contextlib.suppress(Declined):
                await line.ask(wire.CancelPartyRegistration(new_request_id(), held.id, held.ven_id))
            await erase(context)
        return None
    if held and held.utility.split()[0] != _utility(config).split()[0]:
        await erase(context)
        held = None
    if not held or held.renew or held.utility != _utility(config):
        held = await _register(context, config, line, held)
    return Session(context, config, line, held)


async def erase(context: Context) -> None:
    """Rule 407. Events stay until the utility's next distribution says what became of them."""
    async with context.store.transaction() as tx:
        context.store.utility.erase(tx)
        context.store.opts.told.drop(tx)
        report.forget(context, tx)


async def request_reregistration(session: Session, message: wire.RequestReregistration) -> wire.Message:
    store = session.context.store
    async with store.transaction() as tx:
        if held := await store.utility.registration(tx):
            store.utility.save(tx, replace(held, renew=True))
    return wire.Response(wire.ok(), session.ven_id)


async def cancel_party_registration(session: Session, message: wire.CancelPartyRegistration) -> wire.Message:
    if message.registration_id != session.registration.id:
        reason = f"registrationID is {message.registration_id}, but this VEN's is {session.registration.id}"
        raise Rejection(wire.Code.INVALID_ID, reason)
    log.warning("the utility cancelled the registration")
    await erase(session.context)
    return wire.CanceledPartyRegistration(wire.ok(message.request_id), message.registration_id, session.ven_id)


async def _register(context: Context, config: Upstream, line: Line, held: Registration | None) -> Registration:
    if not held:
        with contextlib.suppress(Declined):  # The query is a courtesy that not every VTN serves.
            await line.ask(wire.QueryRegistration(new_request_id()))
    request = _request(config, held)
    try:
        answer = await line.ask(request)
        registration = _granted(config, request, answer.message if answer else None)
    except Declined:
        if held:
            await erase(context)  # The utility no longer knows this registration: the next try is a new one.
        raise
    async with context.store.transaction() as tx:
        context.store.utility.save(tx, registration)
    log.info("registered", extra={"ven_id": registration.ven_id, "vtn_id": registration.vtn_id})
    return registration


def _request(config: Upstream, held: Registration | None) -> wire.CreatePartyRegistration:
    request = wire.CreatePartyRegistration(
        new_request_id(),
        registration_id=held.id if held else None,
        ven_id=held.ven_id if held else wire.VenId(config.ven_id) if config.ven_id else None,
        xml_signature=config.signatures.sign is not None,
        ven_name=config.ven_name,
    )
    if config.xmpp:
        return replace(request, transport_name=wire.TransportName.XMPP, transport_address=config.xmpp.jid)
    return replace(
        request, http_pull_model=not config.push, transport_address=config.push.address if config.push else None
    )


def _granted(config: Upstream, request: wire.CreatePartyRegistration, answer: wire.Message | None) -> Registration:
    ven_id = getattr(answer, "ven_id", None) or request.ven_id
    if not isinstance(answer, wire.CreatedPartyRegistration) or not answer.registration_id or not ven_id:
        response = getattr(answer, "response", None) or wire.EiResponse()
        said = f"{name_of(answer)} ({response.code} {response.description or ''})" if answer else "an empty answer"
        raise Declined(f"the utility gave no registrationID and venID: it sent {said}", response.code)
    if config.vtn_id and answer.vtn_id != config.vtn_id:
        raise UtilityError(f"the utility's vtnID is {answer.vtn_id}, but upstream.vtn_id is {config.vtn_id}")
    return Registration(_utility(config), answer.registration_id, ven_id, answer.vtn_id, answer.poll_every)


def _utility(config: Upstream) -> str:
    if config.xmpp:
        return f"{config.xmpp.vtn_jid} {config.xmpp.jid}"
    return f"{config.url} {config.push.address if config.push else 'pull'}"


HANDLERS: dict[type, Handler] = {
    wire.RequestReregistration: request_reregistration,
    wire.CancelPartyRegistration: cancel_party_registration,
}
